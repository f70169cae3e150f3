"""Takes frames out of a loop as they converge."""

import math

import torch
from torch import Tensor

from torchtwr._util.transforms import may_branch

# A frame without parity checks stops when no bit is likelier than this to be wrong.
SURE_LLR = -math.log(1e-7)

# Or when a pass moves no bit's probability by more than this: the loop is at its fixed point.
SETTLED_CHANGE = 1e-3


def is_sure(llr: Tensor) -> Tensor:
    """[frames, ...] to bool [frames]."""
    return llr.detach().abs().flatten(1).amin(1) > SURE_LLR


def has_settled(before: Tensor, after: Tensor) -> Tensor:
    """LLRs [frames, ...] of two passes to bool [frames]."""
    return (before.detach().sigmoid() - after.detach().sigmoid()).abs().flatten(1).amax(1) < SETTLED_CHANGE


class EarlyStop:
    """The results of all frames, while only those that have not converged are worked on.

    history: the caller keeps the values of earlier updates, so they must not be overwritten.
    axis: of the frames.
    """

    def __init__(self, history: bool, axis: int = 0) -> None:
        self._may_overwrite = not history and not torch.is_grad_enabled()
        self._owns_values = False
        self.values: list[Tensor] = []
        self._axis = axis
        self._active: Tensor | None = None
        self._converged: Tensor | None = None

    def update(self, values: list[Tensor], converged: Tensor | None = None) -> None:
        """Takes the values of the active frames, and which of those have converged."""
        if self._active is not None:
            merge = Tensor.index_copy_ if self._owns_values else Tensor.index_copy
            pairs = zip(self.values, values, strict=True)
            values = [merge(old, self._axis, self._active, new) for old, new in pairs]
            self._owns_values = self._may_overwrite
        elif self._converged is not None and not may_branch():
            stopped = self._converged
            choose = where if self._axis == 0 else torch.where
            values = [choose(stopped, old, new) for old, new in zip(self.values, values, strict=True)]
            converged = stopped if converged is None else stopped | converged
        self.values, self._converged = values, converged

    def remaining(self) -> Tensor | None:
        """Which of the active frames go on, or None if all do. The host waits for the device here."""
        if not may_branch():  # all go on, and `update` keeps the values of those that have stopped
            return None
        converged, self._converged = self._converged, None
        if converged is None or converged.is_meta:
            return None
        remaining = (~converged).nonzero()[:, 0]
        if len(remaining) == len(converged):
            return None
        self._active = remaining if self._active is None else self._active[remaining]
        return remaining


def where(frames: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Picks by a mask on the first axis."""
    return torch.where(frames.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
