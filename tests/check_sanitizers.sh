#!/usr/bin/env bash
# Runs the kernels' tests, on each instruction set, under GCC's AddressSanitizer and UBSan. The first finding ends
# the run. The argument is a Python that has the dependencies.
set -euo pipefail
source "$(dirname "$0")/scratch_environment.sh"

env/bin/pip install --quiet --no-deps --ignore-installed --config-settings cmake.define.SANITIZE=ON \
  --config-settings install.strip=false "$source"
cp -r "$source"/{tests,training,pyproject.toml} .

# Python is not built with the sanitizers, so their library must come first. It leaks by design.
export LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
export ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=print_stacktrace=1
env/bin/python -c '
from pathlib import Path
from torchtwr.ops import native
raise SystemExit(0 if b"__asan_" in Path(native.kernels().__file__).read_bytes() else "The kernels are not sanitized.")'
env/bin/python -m pytest --quiet --capture=sys -k "not torch or test_cpu" --ignore tests/ops/test_triton.py \
  tests/{ops,decoders,detectors,estimators} tests/receivers/test_weights.py
