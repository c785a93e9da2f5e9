cmake_minimum_required(VERSION 3.24)
project(blur LANGUAGES C)

find_package(se2cuda REQUIRED)
add_executable(blur blur.c)
target_link_libraries(blur PRIVATE se2cuda::se2cuda m)
