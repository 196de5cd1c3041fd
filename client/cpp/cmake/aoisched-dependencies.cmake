find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(AOISCHED_GRPC REQUIRED IMPORTED_TARGET GLOBAL grpc++ protobuf)
