# One shared library with the C interface alone, and its package for find_package(se2cuda).
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

file(GENERATE OUTPUT empty.cpp CONTENT "")
add_library(se2cuda SHARED ${CMAKE_CURRENT_BINARY_DIR}/empty.cpp)
set_target_properties(se2cuda PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR})
target_include_directories(se2cuda INTERFACE $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(se2cuda PRIVATE $<LINK_LIBRARY:WHOLE_ARCHIVE,se2cuda_cpu>)
if(cuda_architectures)
  target_link_libraries(se2cuda PRIVATE $<LINK_LIBRARY:WHOLE_ARCHIVE,se2cuda_cuda>)
  target_compile_definitions(se2cuda INTERFACE SE2CUDA_WITH_CUDA)
  # The static CUDA runtime must not be confused with that of the program.
  target_link_options(se2cuda PRIVATE LINKER:--exclude-libs,libcudart_static.a)
endif()

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/se2cuda)
write_basic_package_version_file(se2cudaConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(TARGETS se2cuda EXPORT se2cuda)
install(FILES csrc/include/se2cuda.h TYPE INCLUDE)
install(EXPORT se2cuda NAMESPACE se2cuda:: FILE se2cudaConfig.cmake DESTINATION ${package_folder})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/se2cudaConfigVersion.cmake DESTINATION ${package_folder})
