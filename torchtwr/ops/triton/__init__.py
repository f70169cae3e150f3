"""Decides when a Triton kernel runs, and on a GPU first compares it with the torch back end.

Only the `*_kernels.py` files import Triton, so the launches can be counted without it.
"""

import functools
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchtwr._util.errors import InputError
from torchtwr.ops.op import Implementation, floats_in

# What selects a kernel's code. Names in capitals are compiled in, and the others are flags.
Variant = dict[str, int]

# The largest difference in a probability that rounding explains.
TOLERANCE = 2e-3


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


@dataclass(frozen=True, kw_only=True)
class Kernel(Implementation):
    """An operation in Triton. A call that it cannot take is passed on, under backend "triton" too.

    variant: that of a call.
    sample: a small random call of the same variant, from a function that draws tensors and the call.
    """

    name: str
    variant: Callable[[Any], Variant]
    sample: Callable[[Callable[..., Tensor], Any], Any]

    def takes(self, call: Any, backend: str, reference: Callable[[Any], Any]) -> bool:
        like = floats_in(call)[0]
        if not is_wanted(backend, like) or self.obstacle(call):
            return False
        return not is_on_gpu(like) or self._passes_check(call, reference, like.device)

    def unfit(self, values: Sequence[Tensor]) -> str | None:
        if any(tensor.numel() == 0 for tensor in values):
            return "takes no empty tensors"
        return super().unfit(values)

    def _passes_check(self, call: Any, reference: Callable[[Any], Any], device: torch.device) -> bool:
        described = " ".join(f"{name.lower()}={int(value)}" for name, value in self.variant(call).items())
        key = self.name, described, device
        if key not in checks:
            generator = torch.Generator().manual_seed(0)

            def draw(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
                return torch.randn(shape, generator=generator, dtype=dtype, device="cpu").to(device)

            sample = self.sample(draw, call)
            checks[key] = _compared(functools.partial(self.run, sample), reference(sample))
            if problem := checks[key].problem:
                warnings.warn(
                    f"The Triton kernel {self.name} ({described}) {problem}. The torch back end runs in its "
                    "place, which is right but slower. Please send us the output of "
                    "`torchtwr bench --device cuda`.",
                    stacklevel=2,
                )
        return checks[key].problem is None


def _compared(run: Callable[[], Any], expected: Any) -> Check:
    try:
        pairs = zip(tree_leaves(run()), tree_leaves(expected), strict=True)
        gaps = [(_probabilities(a) - _probabilities(b)).abs().flatten() for a, b in pairs if b is not None]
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
