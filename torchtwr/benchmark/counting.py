"""Counts the kernel launches and bytes of a block on CUDA, without a GPU, and the ceiling that they set.

The block runs on the meta device, which has no values, so no frame stops early or is decoded again.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchtwr.experiments.building import build_runner
from torchtwr.experiments.loading import load_experiment
from torchtwr.measure.curve_runner import CUDA_BLOCK_FACTOR
from torchtwr.ops.triton.launching import recorded
from torchtwr.receivers.convergence import unread
from torchtwr.receivers.slices import frames_that_fit

# An A100.
SECONDS_PER_LAUNCH, BYTES_PER_SECOND = 5e-6, 1.5e12

# By name: the preset, the curve and the changes to it.
CURVES: dict[str, tuple[str, ...]] = {
    "wuebben-fig2 g-jcnc": ("wuebben-fig2", "g-jcnc"),
    "the same, layered": ("wuebben-fig2", "g-jcnc", "curves.g-jcnc.schedule=layered"),
    "bhat-fig4 joint": ("bhat-fig4", "joint"),
    "bhat-fig7 viterbi": ("bhat-fig7", "viterbi"),
    "chen-fig4 msew": ("chen-fig4", "msew"),
    "bicm-joint joint-gray": ("bicm-joint", "joint-gray"),
    "wu-fig3 4x5": ("wu-fig3", "4x5"),
}

_NO_KERNEL = {"empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view", "lift_fresh"}
_READ_ONLY_WHAT_THEY_WRITE = {"index_select", "gather", "index"}
_OVERWRITE = {"copy_", "fill_", "zero_", "normal_", "uniform_"}


class Cost(NamedTuple):
    frames: int
    launches: int
    link_launches: int  # those of them that encode and draw the frames
    moved: int  # bytes

    @property
    def by_launches(self) -> float:
        return self.frames / (self.launches * SECONDS_PER_LAUNCH)

    @property
    def by_bytes(self) -> float:
        return self.frames / (self.moved / BYTES_PER_SECOND)

    @property
    def ceiling(self) -> float:
        """Frames a second, if arithmetic cost nothing and there were no cache."""
        return min(self.by_launches, self.by_bytes)


def cost_of_block(backend: str, preset: str, curve: str, *changes: str, frames: int | None = None) -> Cost:
    """Of drawing and decoding so many frames as a sweep does, by default one block."""
    runner = build_runner(load_experiment(preset, changes), curve, "meta", backend)
    frames = frames or runner.block_frames * CUDA_BLOCK_FACTOR
    size = frames_that_fit(runner.receiver, runner.link.device)
    with torch.no_grad(), unread(), recorded() as fused, TorchCounter() as counter:
        heard = runner.link(frames, 5.0, torch.Generator()).observation
        link_launches = counter.launches
        for start in range(0, frames, size):
            runner.receiver(heard.select(slice(start, start + size)), codeword=runner.count == "codeword")
    moved = counter.moved + sum(launch.moved for launch in fused)
    return Cost(frames, counter.launches + len(fused), link_launches, moved)


class TorchCounter(TorchDispatchMode):
    """An operation that is no view is one launch, and reads its inputs and writes its outputs once."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.moved = 0
        self._known: dict[Any, tuple[list[Any], int]] = {}

    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        keywords, name = keywords or {}, operation.overloadpacket.__name__
        if operation.is_view or name in _NO_KERNEL:
            return operation(*arguments, **keywords)
        # Finding a result's shape is slow, and the steps of a loop are alike.
        if (key := (operation, _form(arguments), _form(list(keywords.items())))) in self._known:
            forms, moved = self._known[key]
            fresh = [torch.empty_strided(*form[:2], dtype=form[2], device="meta") for form in forms]
            result = fresh[0] if len(fresh) == 1 else tuple(fresh)
            if name.endswith("_"):  # in place
                result = arguments[0]
        else:
            result = operation(*arguments, **keywords)
            outputs = _tensors(result)
            moved = _moved(name, [*map(_bytes, _tensors(arguments))], sum(map(_bytes, outputs)))
            if outputs and all(each.is_meta for each in outputs):
                self._known[key] = [*map(_form, outputs)], moved
        if moved:
            self.launches += 9 if name == "logsumexp" else 1
        self.moved += moved
        return result


def _moved(name: str, read: list[int], written: int) -> int:
    if name == "logsumexp":  # of its nine kernels, four pass over the input or its like
        return 6 * read[0] + 12 * written
    if name in _READ_ONLY_WHAT_THEY_WRITE:
        read[0] = min(read[0], written)
    elif name in _OVERWRITE or name.startswith("new_") or name.endswith("_like"):
        read[0] = 0
    return sum(read) + written


def _tensors(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def _bytes(tensor: Tensor) -> int:
    """A broadcast axis counts once."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    sizes = [size if stride else min(size, 1) for size, stride in axes]
    return torch.Size(sizes).numel() * tensor.element_size()


def _form(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.shape, value.stride(), value.dtype, value.is_meta
    return tuple(map(_form, value)) if isinstance(value, list | tuple) else (type(value), value)
