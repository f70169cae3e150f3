"""Decides when a Triton kernel runs, and on a GPU first compares it with the torch back end.

Only the `*_kernels.py` files import Triton, so the launches can be counted without it.
"""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchtwr._util.errors import InputError

Result = TypeVar("Result")
# What selects a kernel's code. Names in capitals are compiled in, and the others are flags.
Variant = dict[str, int]

# The largest difference in a probability that rounding explains.
TOLERANCE = 2e-3


@dataclass(frozen=True)
class Kernel:
    """Each function takes the arguments of the torch function that the kernel stands in for."""

    name: str
    variant: Callable[..., Variant | None]  # None where the kernel does not cover the arguments
    run: Callable[..., Any]  # takes the variant first
    sample: Callable[..., tuple[Any, ...]]  # small random arguments of that variant; takes `draw` first


class Check(NamedTuple):
    difference: float | None  # from the torch back end, or None if the kernel did not run
    problem: str | None


# By the kernel's name, its variant and the device.
checks: dict[tuple[str, str, torch.device], Check] = {}


@functools.cache
def is_installed() -> bool:
    return find_spec("triton") is not None


def is_on_gpu(tensor: Tensor) -> bool:
    """On one that Triton supports. For an older one its compiler may abort the process."""
    is_nvidia = tensor.is_cuda and torch.version.cuda is not None
    return is_nvidia and torch.cuda.get_device_capability(tensor.device) >= (8, 0)


def is_wanted(backend: str, like: Tensor) -> bool:
    """Whether this back end means Triton on the tensor's device."""
    if backend != "triton":
        return backend == "auto" and is_on_gpu(like) and is_installed()
    if like.is_meta:
        return True
    if not is_installed():
        raise InputError(
            "The triton back end needs the package triton, which comes with torch's CUDA build for Linux. "
            "Use backend 'auto' or 'torch'."
        )
    if not is_on_gpu(like) and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError(
            "The triton back end runs on an NVIDIA GPU of compute capability 8.0 or more, but got a tensor "
            f"on {like.device}. Use backend 'auto'. With TRITON_INTERPRET=1 it runs anywhere, very slowly."
        )
    return True


def call(backend: str, kernel: Kernel, on_torch: Callable[..., Result], *arguments: Any) -> Result:
    """Runs the kernel if it is wanted, covers the arguments and has passed its check, and else `on_torch`."""
    values = [each for each in _tensors(arguments) if each.is_floating_point() or each.is_complex()]
    if is_wanted(backend, values[0]) and all(map(_suits, values)):
        variant = kernel.variant(*arguments)
        if variant and (not is_on_gpu(values[0]) or _passes(kernel, variant, on_torch, arguments, values[0])):
            return kernel.run(variant, *arguments)
    return on_torch(*arguments)


def _tensors(values: Any) -> Iterator[Tensor]:
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, tuple):
        for each in values:
            yield from _tensors(each)


def _suits(tensor: Tensor) -> bool:
    needs_gradient = tensor.requires_grad and torch.is_grad_enabled()
    return tensor.dtype in (torch.float32, torch.complex64) and tensor.numel() > 0 and not needs_gradient


def _passes(
    kernel: Kernel, variant: Variant, on_torch: Callable[..., Any], arguments: tuple[Any, ...], like: Tensor
) -> bool:
    described = " ".join(f"{name.lower()}={int(value)}" for name, value in variant.items())
    if (key := (kernel.name, described, like.device)) not in checks:
        generator = torch.Generator().manual_seed(0)

        def draw(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=dtype, device="cpu").to(like.device)

        sample = kernel.sample(draw, *arguments)
        checks[key] = _compared(functools.partial(kernel.run, variant, *sample), on_torch(*sample))
        if problem := checks[key].problem:
            warnings.warn(
                f"The Triton kernel {kernel.name} ({described}) {problem}. The torch back end runs in its "
                "place, which is right but slower. Please send us the output of "
                "`torchtwr bench --device cuda`.",
                stacklevel=2,
            )
    return checks[key].problem is None


def _compared(run: Callable[[], Any], expected: Any) -> Check:
    try:
        pairs = zip(_tensors(run()), _tensors(expected), strict=True)
        gaps = [(_probabilities(a) - _probabilities(b)).abs().flatten() for a, b in pairs]
        difference = float(torch.cat(gaps).max())
    except torch.OutOfMemoryError:
        raise  # the caller tries again with fewer frames
    except Exception as error:  # from Triton, its assembler, the C compiler or the driver
        lines = str(error).strip().splitlines() or [""]
        return Check(None, f"failed to compile or start ({type(error).__name__}: {lines[-1]:.200})")
    is_equal = difference <= TOLERANCE  # not so for NaN
    return Check(difference, None if is_equal else f"differs from the torch back end by {difference:.2g}")


def _probabilities(values: Tensor) -> Tensor:
    """Logarithms of small probabilities differ by rounding alone. Counts and flags stay as they are."""
    if not values.is_floating_point():
        return values.float()
    return values.sigmoid() if values.shape[-1] == 1 else values.softmax(-1)
