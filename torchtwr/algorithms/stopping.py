"""Takes frames out of a loop as they converge."""

import math

import torch
from torch import Tensor

# A frame without parity checks has converged when no bit is likelier than this to be wrong.
SURE_LLR = -math.log(1e-7)

# Or when a pass moves no bit's probability by more than this: the loop is at its fixed point.
SETTLED_CHANGE = 1e-3

# Asking which frames have stopped makes an accelerator wait, so it is asked only this often.
ACCELERATOR_LOOK_EVERY = 4


def may_look(values: Tensor, iteration: int) -> bool:
    """Whether to read values on the host after this iteration."""
    return values.device.type == "cpu" or (
        not values.is_meta and (iteration + 1) % ACCELERATOR_LOOK_EVERY == 0
    )


def is_sure(llr: Tensor) -> Tensor:
    """[frames, ...] to bool [frames]."""
    return llr.detach().abs().flatten(1).amin(1) > SURE_LLR


def has_settled(before: Tensor, after: Tensor) -> Tensor:
    """LLRs [frames, ...] of two passes to bool [frames]."""
    return (before.detach().sigmoid() - after.detach().sigmoid()).abs().flatten(1).amax(1) < SETTLED_CHANGE


class EarlyStop:
    """The results of all frames, while only those that have not converged are worked on.

    history: the caller keeps the values of earlier updates, so they must not be overwritten.
    """

    def __init__(self, history: bool) -> None:
        self._may_overwrite, self._owns_values = not history and not torch.is_grad_enabled(), False
        self.values: list[Tensor] = []
        self._active: Tensor | None = None
        self._done: Tensor | None = None  # of the active frames, those that converged since the last look

    def update(self, values: list[Tensor], converged: Tensor | None = None) -> None:
        """Takes values [active frames, ...]. A frame keeps those with which it first converged."""
        if self._done is not None:
            kept = [old if self._active is None else old[self._active] for old in self.values]
            values = [where(self._done, old, new) for old, new in zip(kept, values, strict=True)]
        if self._active is not None:
            merge = Tensor.index_copy_ if self._owns_values else Tensor.index_copy
            values = [merge(old, 0, self._active, new) for old, new in zip(self.values, values, strict=True)]
            self._owns_values = self._may_overwrite
        self.values = values
        if converged is not None:
            self._done = converged if self._done is None else self._done | converged

    def remaining(self, iteration: int) -> Tensor | None:
        """Which of the active frames go on, or None if the batch stays as it is."""
        if self._done is None or not may_look(self._done, iteration):
            return None
        remaining, frames, self._done = (~self._done).nonzero()[:, 0], len(self._done), None
        if len(remaining) == frames:
            return None
        self._active = remaining if self._active is None else self._active[remaining]
        return remaining


def where(frames: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Picks by a mask on the first axis."""
    return torch.where(frames.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
