"""Whether this platform rounds as the one on which release 0.2.0 was recorded."""

import re
from pathlib import Path

import torch


def rounds_as_recorded(kernels):
    """The compiler decides which products and sums are fused, and torch how the noise is rounded."""
    has_compiler = re.search(rb"GCC: \([^)]*\) 12\.2\.0", Path(kernels.__file__).read_bytes())
    has_vectors = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    return bool(has_compiler) and has_vectors and torch.__version__.startswith("2.13.0")
