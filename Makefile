SHELL := bash
.SHELLFLAGS := -o pipefail -c
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --constraint constraints.txt
# Of all that pip prints: the downloads, each step of compiling, a missing or failed compiler, and the end.
PROGRESS := ^ *(Downloading .*MB|\[ *[0-9]+(/[0-9]+|%)\] |Found no GCC|The kernels did not|Installing collected|Successfully built)
NATIVE := CMakeLists.txt $(wildcard torchtwr/ops/native/*.?pp torchtwr/ops/native/bindings/*.?pp)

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
	$(INSTALL) --quiet build
	tests/check_wheel.sh $(BIN)/python

sanitize: install
	tests/check_sanitizers.sh $(BIN)/python

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt $(NATIVE)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo "Installing the dependencies, and compiling the kernels for a minute or two. The log is $(VENV)/install.log"
	@$(INSTALL) --verbose --editable ".[dev]" 2>&1 | tee $(VENV)/install.log | grep --line-buffered -oE '$(PROGRESS).{0,90}' \
		|| { tail -n 40 $(VENV)/install.log; exit 1; }
	touch $@
