# The target aoisched::ns3, and the example cell. For an ns-3 of your own, set CMAKE_PREFIX_PATH.
cmake_minimum_required(VERSION 3.21)
project(aoisched-ns3 LANGUAGES CXX)

find_package(aoisched QUIET)
if(NOT aoisched_FOUND)
  add_subdirectory(../cpp driver)
endif()

# Debian's pkg-config and CMake files for ns-3 need packages that its libraries do not.
find_path(NS3_INCLUDE ns3/multi-user-scheduler.h)
if(NOT NS3_INCLUDE)
  message(FATAL_ERROR "There is no ns-3. Install libns3-dev, or name its folder in CMAKE_PREFIX_PATH.")
endif()
foreach(module wifi spectrum propagation mobility network core)
  file(GLOB versioned "${NS3_INCLUDE}/../lib*/libns3.*-${module}.so" "${NS3_INCLUDE}/../lib*/libns3.*-${module}-*.so")
  find_library(NS3_${module} ns3-${module} HINTS ${NS3_INCLUDE}/../lib64 ${NS3_INCLUDE}/../lib)
  if(versioned)
    list(GET versioned 0 NS3_${module})
  endif()
  list(APPEND ns3_libraries ${NS3_${module}})
endforeach()

# Objects, since a linker would drop a scheduler that is only ever named in a string.
add_library(aoisched_ns3 OBJECT aoi-scheduler.cc)
add_library(aoisched::ns3 ALIAS aoisched_ns3)
# The headers of 3.37 do not compile as C++20, and those of 3.44 need it.
if(EXISTS ${NS3_INCLUDE}/ns3/wifi-units.h)
  target_compile_features(aoisched_ns3 PUBLIC cxx_std_20)
  target_compile_definitions(aoisched_ns3 PRIVATE AOISCHED_NS3_44)
endif()
target_include_directories(aoisched_ns3 PUBLIC .)
target_include_directories(aoisched_ns3 SYSTEM PUBLIC ${NS3_INCLUDE})
target_link_libraries(aoisched_ns3 PUBLIC aoisched::driver ${ns3_libraries})

if(PROJECT_IS_TOP_LEVEL)
  add_executable(cell cell.cc)
  target_link_libraries(cell PRIVATE aoisched::ns3)
endif()
