"""Starts a kernel, and tells whoever counts."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# A program holds a tile of values in its registers. Larger ones take minutes to compile, and run on torch.
LARGEST_TILE = 1 << 14
MAX_WARPS = 16
REGISTERS_PER_THREAD, REGISTERS_PER_PROGRAM = 255, 1 << 16


class Launch(NamedTuple):
    name: str  # folder.function, of that folder's triton_kernels.py
    programs: int
    warps: int
    moved: int  # bytes that it loads and stores if no frame stops early; an address once in each instruction
    arguments: dict[str, Any]

    @property
    def function(self) -> Any:
        module, function = self.name.split(".")
        return getattr(import_module(f"torchtwr.ops.{module}.triton_kernels"), function)

    @property
    def options(self) -> dict[str, int]:
        """Unless it is told that it may take all registers, the assembler spills some for occupancy."""
        registers = min(REGISTERS_PER_THREAD, REGISTERS_PER_PROGRAM // (32 * self.warps))
        return {"num_warps": self.warps, "maxnreg": registers}


_record: ContextVar[list[Launch] | None] = ContextVar("record", default=None)


@contextmanager
def recorded() -> Iterator[list[Launch]]:
    """The launches within it, in this thread."""
    launches: list[Launch] = []
    token = _record.set(launches)
    try:
        yield launches
    finally:
        _record.reset(token)


def launch(name: str, programs: int, warps: int, moved: int, /, **arguments: Any) -> None:
    """Tensors that the kernel writes must be contiguous. On the meta device nothing runs."""
    each = Launch(name, programs, warps, moved, {key: _plain(value) for key, value in arguments.items()})
    if (record := _record.get()) is not None:
        record.append(each)
    like = next(value for value in arguments.values() if isinstance(value, Tensor))
    if not like.is_meta:
        # The interpreter computes in NumPy, which would warn of every infinite belief.
        with torch.cuda.device_of(like), np.errstate(all="ignore"):
            each.function[(programs,)](**each.arguments, **each.options)


def _plain(value: Any) -> Any:
    """A complex number becomes two floats on a last axis."""
    if not isinstance(value, Tensor):
        return int(value) if isinstance(value, bool) else value
    value = value.detach().resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(value) if value.is_complex() else value


def padded(size: int) -> int:
    """Each side of a tile is a power of two."""
    return 1 << (size - 1).bit_length()


def warps_for(tile: int, per_warp: int) -> int:
    return min(max(1, tile // per_warp), MAX_WARPS)
