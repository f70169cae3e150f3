"""Compares counts with those of release 0.2.0: exactly, wherever the platform rounds as the records' did."""

import functools
import re
import warnings
from pathlib import Path

import pytest
import torch

from torchtwr.ops import native

INSTRUCTION_SETS = native.instruction_sets()
# On another platform rounding tips bits within the frames that fail. The more of those, the smaller a share.
MANY_FRAME_ERRORS = 100
SHARE_OF_MANY = 0.01
SHARE_OF_FEW = 0.035


def kernels_in_use():
    """The instruction set, or "torch" if no kernels are built."""
    kernels = native.kernels()
    return kernels.__name__.rpartition("_")[2] if kernels else "torch"


def record_name(backend):
    """Torch's instruction set changes no count of the native back end, so only its own records name it."""
    if backend == "native":
        return kernels_in_use()
    return f"torch-{torch.backends.cpu.get_cpu_capability().lower()}"


@functools.cache
def other_rounding(name):
    """Why this platform may round otherwise than the one that made the record of this name, or None."""
    if not torch.__version__.startswith("2.13.0"):
        return "torch is not 2.13.0"
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return "torch draws its noise without AVX2"
    processor = Path("/proc/cpuinfo")
    if not processor.exists() or "AuthenticAMD" not in processor.read_text():
        return "this is not Linux on an AMD processor, and MKL chooses its exp and log by the vendor"
    if name in INSTRUCTION_SETS and not _is_from_gcc_12(native.kernels()):
        return "the kernels are not from GCC 12.2, and a compiler chooses which products and sums to fuse"
    return None


def _is_from_gcc_12(kernels):
    return re.search(rb"GCC: \([^)]*\) 12\.2\.0", Path(kernels.__file__).read_bytes()) is not None


def by_name(records):
    """Records that agree share an entry, under all their names."""
    return {name: counts for names, counts in records.items() for name in names.split()}


def errors_by_series(counts):
    return {"": counts["errors"]} | counts.get("stages", {})


def assert_as_recorded(counts, records, backend="native", leeway=(0, 0)):
    """leeway: as for `assert_near`. It has no effect where the platform has a record."""
    name = record_name(backend)
    if reason := other_rounding(name):
        warnings.warn(f"Counts are compared with the release's only roughly: {reason}.", stacklevel=1)
        assert_near(counts, list(records.values()), leeway)
    else:
        assert counts == by_name(records)[name]


def assert_near(counts, records, leeway=(0, 0)):
    """The counts lie among the records, but for the bits that rounding tips.

    leeway: by how many frames, and by what share of the bits, a curve that amplifies rounding may stray.
    """
    more_frames, more_bits = leeway
    assert counts["frames"] == records[0]["frames"]
    assert errors_by_series(counts).keys() == errors_by_series(records[0]).keys()
    for series, (frames, bits, *_) in errors_by_series(counts).items():
        recorded = [errors_by_series(each)[series] for each in records]
        share = SHARE_OF_MANY if frames >= MANY_FRAME_ERRORS else SHARE_OF_FEW
        _assert_among(frames, [each[0] for each in recorded], abs=more_frames)
        _assert_among(bits, [each[1] for each in recorded], rel=max(share, more_bits))
    assert counts.get("events", {}).keys() == records[0].get("events", {}).keys()
    for event, frames in counts.get("events", {}).items():
        _assert_among(frames, [each["events"][event] for each in records], abs=more_frames)


def _assert_among(value, recorded, **tolerance):
    nearest = min(max(value, min(recorded)), max(recorded))
    assert value == pytest.approx(nearest, **tolerance)
