# The CUDA sources, built by the host compiler against the emulator.
function(add_emulated name)
  add_library(${name} OBJECT EXCLUDE_FROM_ALL ${ARGN})
  set_source_files_properties(${ARGN} PROPERTIES LANGUAGE CXX)
  target_compile_options(${name} PRIVATE -x c++ -Wno-unknown-pragmas)
  target_compile_definitions(${name} PRIVATE SE2_BACKEND=cuda)
  if(APPLE)  # for ucontext, whose layout must be settled before any system header
    target_compile_definitions(${name} PRIVATE _XOPEN_SOURCE=700 _DARWIN_C_SOURCE)
  endif()
  target_include_directories(${name} BEFORE PUBLIC emulator)
  target_link_libraries(${name} PUBLIC se2cuda_common)
endfunction()

set(stencil ${PROJECT_SOURCE_DIR}/csrc/cuda/stencil.cu)
list(REMOVE_ITEM cuda_sources ${stencil})
add_emulated(emulated_stencil ${stencil})
add_emulated(emulated_rest ${cuda_sources} emulator/emulator.cpp emulator/tensor_cores.cpp)

if(SE2CUDA_PYTHON)
  pybind11_add_module(emulated_module NO_EXTRAS EXCLUDE_FROM_ALL
                      ${PROJECT_SOURCE_DIR}/csrc/bindings/cuda_module.cpp emulator/controls.cpp)
  set_target_properties(emulated_module PROPERTIES OUTPUT_NAME _cuda)
  target_compile_definitions(emulated_module PRIVATE SE2_CUDA_BUILD="the emulator")
  target_link_libraries(emulated_module PRIVATE emulated_stencil emulated_rest)

  add_library(ptx_machine MODULE EXCLUDE_FROM_ALL ${PROJECT_SOURCE_DIR}/tools/ptx/machine.cpp)
  # Each instruction rounds by itself.
  target_compile_options(ptx_machine PRIVATE -O2 -ftree-vectorize -ffp-contract=off
                         "$<$<BOOL:${SE2CUDA_X86}>:-mavx2;-mfma>")
  add_dependencies(emulated_module ptx_machine)
  return()
endif()

add_executable(check_cpu check_cpu.cpp)
target_link_libraries(check_cpu PRIVATE se2cuda_cpu)
add_test(NAME cpu COMMAND check_cpu)

add_emulated(cuda_checks check_cuda.cpp)
add_executable(check_cuda)
target_link_libraries(check_cuda PRIVATE cuda_checks emulated_stencil emulated_rest)
foreach(order forward backward shuffled)
  add_test(NAME cuda_${order} COMMAND check_cuda ${order})
endforeach()

# Shows that the emulator has teeth: a copy of a stencil with one fault must be caught.
function(add_mutant name header right wrong complaint)
  set(original ${PROJECT_SOURCE_DIR}/csrc/cuda/${header})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${original})
  file(READ ${original} source)
  string(REPLACE "${right}" "${wrong}" mutated "${source}")
  if(mutated STREQUAL source)
    message(FATAL_ERROR "The text that the mutant ${name} changes is gone: ${right}")
  endif()
  set(folder ${CMAKE_CURRENT_BINARY_DIR}/${name}_source)
  file(GENERATE OUTPUT ${folder}/cuda/${header} CONTENT "${mutated}")
  add_emulated(${name}_stencil ${stencil})
  target_include_directories(${name}_stencil BEFORE PRIVATE ${folder})
  add_executable(${name})
  target_link_libraries(${name} PRIVATE cuda_checks ${name}_stencil emulated_rest)
  add_test(NAME catches_${name} COMMAND ${name} forward once)
  set_tests_properties(catches_${name} PROPERTIES PASS_REGULAR_EXPRESSION "${complaint}")
endfunction()

if(SE2CUDA_SANITIZE)
  # Unstaged weights give a wrong sum, and unstaged bits of live slots a wild address.
  add_mutant(removed_barrier stencil.cuh "__syncthreads();  // this chunk has been staged" ""
             "FAILED|AddressSanitizer")
  add_mutant(index_out_of_range stencil.cuh "&& row < inside)" "&& row <= inside)"
             "heap-buffer-overflow")
  add_mutant(dropped_product tensor_stencil.cuh
             "multiply_add(small_[row], tails, weight[0], weight[1]);" "" "FAILED rough stencil")
endif()
