cmake_minimum_required(VERSION 3.24)
project(se2cuda LANGUAGES CXX)

option(SE2CUDA_PYTHON "Build the Python modules" ON)
option(SE2CUDA_TESTS "Build the native tests" OFF)
option(SE2CUDA_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

# Never -ffast-math: it breaks -inf. Contraction is what turns a * b + c into one instruction.
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-psabi;-ffp-contract=fast>")
if(SE2CUDA_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()
include_directories(csrc csrc/include)
find_package(Threads REQUIRED)

add_library(se2cuda_common STATIC csrc/common/status.cpp)

file(GLOB cpu_drivers CONFIGURE_DEPENDS csrc/cpu/*.cpp)
add_library(se2cuda_cpu STATIC ${cpu_drivers})
target_link_libraries(se2cuda_cpu PUBLIC se2cuda_common Threads::Threads)

function(add_instruction_set name)
  add_library(se2cuda_${name} OBJECT csrc/cpu/kernels/instruction_set.cpp)
  target_compile_definitions(se2cuda_${name} PRIVATE SE2_ISA=${name})
  # The kernels are vectorised by hand, and the vectoriser of GCC 12 crashes on them.
  target_compile_options(se2cuda_${name} PRIVATE -fno-tree-vectorize ${ARGN})
  # This pass would undo the interleaving that hides latencies.
  target_compile_options(se2cuda_${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-ter>)
  target_sources(se2cuda_cpu PRIVATE $<TARGET_OBJECTS:se2cuda_${name}>)
endfunction()

add_instruction_set(baseline)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" SE2CUDA_X86)
if(SE2CUDA_X86)
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
  target_compile_definitions(se2cuda_cpu PRIVATE SE2_X86_BUILDS)
endif()

if(SE2CUDA_PYTHON)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_cpu NO_EXTRAS csrc/bindings/cpu_module.cpp)
  target_link_libraries(_cpu PRIVATE se2cuda_cpu ${CMAKE_DL_LIBS})
endif()

if(SE2CUDA_TESTS)
  enable_testing()
  add_subdirectory(tests/native)
endif()
