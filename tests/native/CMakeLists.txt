add_executable(check_cpu check_cpu.cpp)
target_link_libraries(check_cpu PRIVATE se2cuda_cpu)
add_test(NAME cpu COMMAND check_cpu)
