# The target aoisched::ns3, and the examples. For an ns-3 of your own, set CMAKE_PREFIX_PATH.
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
set(needed applications internet wifi spectrum propagation mobility network core)
# What else a Wi-Fi simulation is likely to use, so far as this ns-3 has it.
set(usual antenna bridge buildings config-store csma energy flow-monitor internet-apps netanim
          point-to-point stats traffic-control)
foreach(module ${usual} ${needed})
  file(GLOB versioned "${NS3_INCLUDE}/../lib*/libns3*.so")
  list(FILTER versioned INCLUDE REGEX
       "/libns3[.-][^-/]+-${module}(-(debug|default|optimized|release|relwithdebinfo))?[.]so$")
  find_library(NS3_${module} ns3-${module} HINTS ${NS3_INCLUDE}/../lib64 ${NS3_INCLUDE}/../lib)
  if(versioned)
    list(GET versioned 0 NS3_${module})
  elseif(EXISTS ${NS3_INCLUDE}/ns3/wifi-units.h AND NOT module IN_LIST needed)
    continue()  # What was found may belong to the system's older ns-3.
  endif()
  if(NS3_${module})
    list(APPEND ns3_libraries ${NS3_${module}})
  elseif(module IN_LIST needed)
    message(FATAL_ERROR "The ns-3 at ${NS3_INCLUDE} was built without its module ${module}.")
  endif()
endforeach()

# Objects, since a linker would drop a scheduler that is only ever named in a string.
add_library(aoisched_ns3 OBJECT
  aoi-airtime.cc aoi-helper.cc aoi-messages.cc aoi-newest-queue.cc aoi-probe.cc aoi-scheduler.cc
  aoi-station.cc aoi-units.cc aoi-uplink.cc)
add_library(aoisched::ns3 ALIAS aoisched_ns3)
# As one unit it reads ns-3's headers once, which is most of the time.
set_target_properties(aoisched_ns3 PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
# A release is known by its headers. Those of 3.37 do not compile as C++20, those of 3.44 need it,
# and those from 3.46.1 on need C++23.
set(tested "The aoisched module is tested with ns-3.37 and ns-3.44")
if(EXISTS ${NS3_INCLUDE}/ns3/wifi-ru.h)
  message(WARNING "${tested}. The ns-3 at ${NS3_INCLUDE} is 3.45 or later. The module follows "
                  "the known changes of those releases, but has never been built with one.")
  if(cxx_std_23 IN_LIST CMAKE_CXX_COMPILE_FEATURES)
    target_compile_features(aoisched_ns3 PUBLIC cxx_std_23)
  endif()
  target_compile_definitions(aoisched_ns3 PRIVATE AOISCHED_NS3_45)
else()
  message(STATUS "${tested}. It does not support the releases between them.")
endif()
if(EXISTS ${NS3_INCLUDE}/ns3/wifi-units.h)
  target_compile_features(aoisched_ns3 PUBLIC cxx_std_20)
  target_compile_definitions(aoisched_ns3 PRIVATE AOISCHED_NS3_44)
endif()
target_include_directories(aoisched_ns3 PUBLIC .)
target_include_directories(aoisched_ns3 SYSTEM PUBLIC ${NS3_INCLUDE})
target_link_libraries(aoisched_ns3 PUBLIC aoisched::driver ${ns3_libraries})

if(PROJECT_IS_TOP_LEVEL)
  foreach(example cell udp)
    add_executable(${example} ${example}.cc)
    target_link_libraries(${example} PRIVATE aoisched::ns3)
  endforeach()
endif()
