PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOORS := build/floors
STUBS ?= proto
PIP := -m pip install --quiet --disable-pip-version-check

.PHONY: demo dashboard test floors lint stubs bench ns3

demo: $(VENV)/.with-lab
	$(BIN)/aoisched demo

dashboard: $(VENV)/.with-dashboard
	$(BIN)/aoisched dashboard --demo

test: $(VENV)/.with-test
	$(BIN)/pytest -n 4 --maxschedchunk 1 -m "not ns3"

# The kernels are compiled again for it in any case, so it also has their bounds checked.
floors: $(FLOORS)/.installed
	NUMBA_BOUNDSCHECK=1 $(FLOORS)/bin/pytest -n 2 --dist worksteal -m floors

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against tests/released/api.binpb
	rm -rf build/stubs && mkdir -p build/stubs && $(MAKE) stubs STUBS=build/stubs
	for stub in build/stubs/aoisched/v1/*; do diff -u proto/aoisched/v1/$${stub##*/} $$stub || exit 1; done

# Code from the oldest generator runs on every later protobuf and gRPC, but not the other way round.
stubs: $(VENV)/.with-dev $(FLOORS)/.installed
	$(FLOORS)/bin/python -m grpc_tools.protoc -I proto \
		--python_out=$(STUBS) --grpc_python_out=$(STUBS) proto/aoisched/v1/scheduler.proto
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m grpc_tools.protoc -I proto \
		--mypy_out=$(STUBS) --mypy_grpc_out=$(STUBS) proto/aoisched/v1/scheduler.proto

bench: $(VENV)/.with-dev $(VENV)/.with-bench
	$(BIN)/python -m tests.benchmarks $(ONLY)

ns3: $(VENV)/.with-lab
	cmake -S client/ns3 -B build/ns3
	cmake --build build/ns3 --parallel 2 -- --no-print-directory
	$(BIN)/python client/ns3/compare.py build/ns3/cell $(ARGS)

$(FLOORS)/.installed: pyproject.toml
	$(PYTHON) -m venv $(FLOORS)
	$(PYTHON) tests/support/floors.py > $(FLOORS)/pins.txt
	$(FLOORS)/bin/python $(PIP) --constraint $(FLOORS)/pins.txt --editable ".[test-floors]" grpcio-tools==1.62.0 setuptools
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the project with one extra, again whenever its dependencies change.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) --editable ".[$*]"
	touch $@
