PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
KERNEL_TESTS := native sum_product demapping trellis_decoders
NATIVE := CMakeLists.txt $(wildcard torchtwr/inference/native/*.?pp)

.PHONY: demo test lint bench wheel-check sanitize install

demo: install
	$(BIN)/torchtwr run quickstart

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 8

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(INSTALL) "sionna-no-rt>=2,<3"
	$(BIN)/python benchmarks/against_sionna.py

wheel-check: install
	$(INSTALL) build
	tests/check_wheel.sh $(BIN)/python

# One run of the kernels' tests on a copy of the package that is built with ASan and UBSan.
sanitize: install
	rm -rf build/sanitize
	CXXFLAGS="-fsanitize=address,undefined -fno-sanitize-recover=all" $(BIN)/pip install --quiet --no-deps \
		--target build/sanitize -C cmake.build-type=MinSizeRel .
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$$($(abspath $(BIN))/python -c \
		"import sysconfig; print(sysconfig.get_path('purelib'))") \
		LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -S -m pytest -k "native or baseline or avx" $(KERNEL_TESTS:%=../../tests/test_%.py)

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt $(NATIVE)
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@echo "Installing and compiling the kernels, which takes a few minutes"
	$(INSTALL) --editable ".[dev]"
	touch $@
