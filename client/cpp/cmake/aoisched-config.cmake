include(${CMAKE_CURRENT_LIST_DIR}/aoisched-dependencies.cmake)
include(${CMAKE_CURRENT_LIST_DIR}/aoisched-targets.cmake)
