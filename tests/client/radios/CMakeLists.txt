# Another project, which links the installed library.
cmake_minimum_required(VERSION 3.21)
project(radio LANGUAGES CXX)
find_package(aoisched REQUIRED)
# released_example.cc is the example as it was released. It must build as it is, so never edit it.
foreach(program radio puppet released_example bindings)
  add_executable(${program} ${program}.cc)
  target_link_libraries(${program} PRIVATE aoisched::driver)
endforeach()

# This one reaches past the public headers, to the session and the stubs that it was built with.
add_executable(session session.cc)
target_include_directories(session PRIVATE ../../../client/cpp/src)
target_include_directories(session SYSTEM PRIVATE ${PROJECT_BINARY_DIR}/../driver/generated)
target_link_libraries(session PRIVATE aoisched::driver)
