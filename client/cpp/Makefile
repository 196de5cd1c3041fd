# Builds the example without CMake.
# Needs Debian's g++, pkg-config, libgrpc++-dev, libprotobuf-dev and protobuf-compiler-grpc.
BUILD ?= build
PROTO := ../../proto
STUB := $(BUILD)/aoisched/v1/scheduler

$(BUILD)/access_point: access_point.cc $(wildcard src/* include/aoisched/*) $(STUB).pb.cc
	printf '#include "%s"\n' $(abspath $(filter %.cc,$^) $(STUB).grpc.pb.cc) > $(BUILD)/all.cc
	$(CXX) -std=c++17 -Wall -Wextra $(CXXFLAGS) -Iinclude -isystem $(BUILD) -pthread -o $@ \
		$(BUILD)/all.cc $$(pkg-config --cflags --libs grpc++ protobuf)

$(STUB).pb.cc: $(PROTO)/aoisched/v1/scheduler.proto
	mkdir -p $(BUILD)
	protoc -I $(PROTO) --cpp_out=$(BUILD) --grpc_out=$(BUILD) \
		--plugin=protoc-gen-grpc=$$(command -v grpc_cpp_plugin) $<
