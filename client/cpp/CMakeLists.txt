# The target aoisched::driver. Install it and use find_package(aoisched), or use add_subdirectory.
cmake_minimum_required(VERSION 3.21)
project(aoisched VERSION 0.1.0 LANGUAGES CXX)
include(GNUInstallDirs)
include(cmake/aoisched-dependencies.cmake)

find_program(PROTOC protoc REQUIRED)
find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)
get_filename_component(protos ../../proto ABSOLUTE)
set(generated ${PROJECT_BINARY_DIR}/generated)
set(stubs ${generated}/aoisched/v1/scheduler.pb.cc ${generated}/aoisched/v1/scheduler.grpc.pb.cc)
file(MAKE_DIRECTORY ${generated})
add_custom_command(
  OUTPUT ${stubs}
  COMMAND ${PROTOC} -I ${protos} --cpp_out=${generated} --grpc_out=${generated}
          --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} aoisched/v1/scheduler.proto
  DEPENDS ${protos}/aoisched/v1/scheduler.proto)

file(GLOB sources CONFIGURE_DEPENDS src/*.cc)
add_library(aoisched_driver ${sources} ${stubs})
add_library(aoisched::driver ALIAS aoisched_driver)
# As one unit it reads gRPC's headers once, which is most of the time.
set_target_properties(aoisched_driver PROPERTIES
  EXPORT_NAME driver POSITION_INDEPENDENT_CODE ON UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_features(aoisched_driver PUBLIC cxx_std_17)
target_include_directories(aoisched_driver PUBLIC
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_include_directories(aoisched_driver SYSTEM PRIVATE ${generated})
target_link_libraries(aoisched_driver PRIVATE PkgConfig::AOISCHED_GRPC Threads::Threads)

if(PROJECT_IS_TOP_LEVEL)
  add_executable(access_point access_point.cc)
  target_link_libraries(access_point PRIVATE aoisched::driver)
endif()

set(package ${CMAKE_INSTALL_LIBDIR}/cmake/aoisched)
install(TARGETS aoisched_driver EXPORT aoisched-targets)
install(DIRECTORY include/ DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(EXPORT aoisched-targets NAMESPACE aoisched:: DESTINATION ${package})
install(DIRECTORY cmake/ DESTINATION ${package})
