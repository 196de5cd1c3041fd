PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
STUBS ?= proto

.PHONY: demo test lint stubs bench

demo: $(VENV)/.with-lab
	$(BIN)/aoisched demo

test: $(VENV)/.with-dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against tests/released/api.binpb
	rm -rf build/stubs && mkdir -p build/stubs && $(MAKE) stubs STUBS=build/stubs
	for stub in build/stubs/aoisched/v1/*; do diff -u proto/aoisched/v1/$${stub##*/} $$stub || exit 1; done

stubs: $(VENV)/.with-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m grpc_tools.protoc -I proto \
		--python_out=$(STUBS) --grpc_python_out=$(STUBS) --mypy_out=$(STUBS) --mypy_grpc_out=$(STUBS) \
		proto/aoisched/v1/scheduler.proto

bench: $(VENV)/.with-dev $(VENV)/.with-bench
	$(BIN)/python -m tests.benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the project with one extra, again whenever its dependencies change.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
