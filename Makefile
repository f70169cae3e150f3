PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
NATIVE := CMakeLists.txt $(wildcard torchtwr/algorithms/cpu/*.?pp torchtwr/algorithms/cpu/bindings/*.?pp)

.PHONY: demo test lint bench wheel-check sanitize install

demo: install
	$(BIN)/torchtwr run quickstart

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python benchmarks/against_sionna.py

wheel-check: install
	$(INSTALL) build
	tests/check_wheel.sh $(BIN)/python

sanitize: install
	tests/check_sanitizers.sh $(BIN)/python

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt $(NATIVE)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo "Installing and compiling the kernels, which takes a few minutes"
	$(INSTALL) --editable ".[dev]"
	touch $@
