"""Finds the compiled kernels that this processor can run, and decides when to use them."""

import functools
import os
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.errors import InputError, require_choice
from torchtwr.ops.op import NOT_FLOAT32, Implementation, needs_gradient

BACKENDS = ("auto", "native", "triton", "torch")
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


def instruction_sets() -> list[str]:
    """Those that were built and that this processor has, narrowest first."""
    try:
        baseline = import_module(f"{__name__}._baseline")
    except ImportError:
        return []
    return ["baseline", *(name for name in INSTRUCTION_SETS[1:] if getattr(baseline, f"has_{name}")())]


@functools.cache
def kernels() -> ModuleType | None:
    """The widest kernels, or those that TORCHTWR_SIMD names; None if none were built."""
    usable = instruction_sets()
    if not usable:
        return None
    name = os.environ.get("TORCHTWR_SIMD") or usable[-1]
    require_choice("TORCHTWR_SIMD on this processor", name, usable)
    return import_module(f"{__name__}._{name}")


@functools.cache
def _say_missing() -> None:
    warnings.warn(
        "torchtwr's native module is not built, so everything runs on torch, which is slower on a CPU. "
        "To get it, install GCC 8 or later, or Clang, and reinstall torchtwr. `pip install -v` shows why a "
        "build fails.",
        stacklevel=2,
    )


def _say_float64() -> None:
    warnings.warn(
        "torch's default dtype is float64, and a float64 tensor or module has reached torchtwr. It "
        "computes on torch, which is far slower than the native kernels. Call .float() on it for those, or "
        "pass backend='torch'.",
        stacklevel=1,
    )


class Kernel(Implementation):
    """An operation in C++. Backend "native" refuses a call that it cannot take, and "auto" passes it on."""

    def takes(self, call: Any, backend: str, reference: object = None) -> bool:
        if backend in ("triton", "torch"):
            return False
        obstacle = self.obstacle(call)
        if obstacle is None and kernels() is not None:
            return True
        if backend == "native":
            raise InputError(
                f"The native back end {obstacle or 'is not built'}. Use backend 'auto' or 'torch'."
            )
        if obstacle is None:
            _say_missing()
        elif (
            torch.get_default_dtype() == torch.float64
            and obstacle.startswith(NOT_FLOAT32)
            and not needs_gradient(call)
        ):
            _say_float64()  # under that default nobody may have meant it
        return False

    def unfit(self, values: Sequence[Tensor]) -> str | None:
        for tensor in values:
            if not tensor.is_cpu:
                return f"runs on the CPU, but got a tensor on {tensor.device}"
        return super().unfit(values)


def select(backend: str, like: Tensor) -> ModuleType | None:
    """The kernels, if under this back end they would take such a tensor."""
    return kernels() if Kernel(lambda call: call).takes((like,), backend) else None


def launch(name: str, *arguments: object) -> None:
    """Runs a kernel on torch's number of threads. It writes into the arguments that `empty` made."""
    getattr(kernels(), name)(*map(_buffer, arguments), torch.get_num_threads())


def _buffer(argument: object) -> object:
    """A contiguous array on a tensor's data; a complex number becomes two floats on a last axis."""
    if not isinstance(argument, Tensor):
        return argument
    if argument.is_complex():
        argument = torch.view_as_real(argument.resolve_conj())
    return argument.contiguous().numpy(force=True)


def empty(*shape: int, dtype: type = np.float32) -> Tensor:
    """An output tensor. NumPy asks for huge pages, which saves most page faults on a large one."""
    array: np.ndarray = np.empty(shape, dtype)
    # NumPy gives an array without elements strides that some of torch's views refuse.
    return torch.from_numpy(array) if array.size else torch.from_numpy(array).new_empty(shape)
