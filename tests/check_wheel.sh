#!/usr/bin/env bash
# Builds the sdist and from it the wheel, installs that outside the checkout, and runs two presets on the
# native path. It also asks TensorBoard for the plugin's files.
# Then it does the same on torch: with no compiler, with one that fails on the kernels, and with no build tool, as on
# Windows without Visual Studio. The argument is a Python that has the dependencies.
set -euo pipefail
source "$(dirname "$0")/scratch_environment.sh"

check() {
  env/bin/pip install --quiet --no-deps --no-cache-dir --ignore-installed "$1"
  env/bin/python -c "import sys, torchtwr; sys.exit(not torchtwr.__file__.startswith(sys.prefix))"
  for preset in quickstart learned-gspa4; do
    env/bin/torchtwr run "$preset" --db 4 --frames 32 --out "$2/$preset" > log
    grep "runs on *cpu, $2" log
  done
  env/bin/python "$source/tests/check_plugin.py"
  env/bin/pip uninstall --quiet --yes torchtwr
  rm -r "$2"
}

"$python" -m build --outdir dist "$source" > log || { cat log; exit 1; }
check dist/*.whl native
CXX=/no/compiler check dist/*.tar.gz torch
CXXFLAGS=-Dtwr=0 check dist/*.tar.gz torch
CMAKE_ARGS=-DCMAKE_MAKE_PROGRAM=/no/make check dist/*.tar.gz torch
