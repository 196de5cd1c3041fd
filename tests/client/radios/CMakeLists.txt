# Another project, which links the installed library.
cmake_minimum_required(VERSION 3.21)
project(radio LANGUAGES CXX)
find_package(aoisched REQUIRED)
add_executable(radio radio.cc)
target_link_libraries(radio PRIVATE aoisched::driver)
