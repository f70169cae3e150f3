"""Checking beliefs, and bringing them into the shape that the operations take."""

import math

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.errors import InputError, InputTypeError
from torchtwr._util.labels import take
from torchtwr._util.transforms import values_to_check, with_fixed_shape
from torchtwr.codes.messages import numeric_tensor


def _floats(name: str, values: object) -> Tensor:
    if isinstance(values, np.ndarray):
        values = numeric_tensor(values, name, "numbers")
    if not isinstance(values, Tensor):
        raise InputTypeError(
            f"{name} must be a torch.Tensor or a NumPy array, but got {type(values).__name__}."
        )
    if not values.is_floating_point():
        hint = "" if values.is_complex() else " If these are hard bits c, pass a multiple of 1.0 - 2 * c."
        raise InputTypeError(f"{name} must be a floating-point tensor, but got {values.dtype}.{hint}")
    values = with_fixed_shape(values)
    # Half precision cannot hold the floor of the messages.
    return values if values.dtype == torch.float64 else values.float()


def _extremes(name: str, values: Tensor) -> tuple[float, float]:
    """The lowest and highest value, or zeros if a sum shows more quickly that all are finite."""
    if math.isfinite(values.sum()):
        return 0, 0
    lowest, highest = torch.stack(values.aminmax()).tolist()
    if math.isnan(highest):
        raise InputError(f"{name} has NaN at index {values.isnan().nonzero()[0].tolist()}.")
    return lowest, highest


def checked_llr(llr: Tensor, n: int, name: str = "llr") -> Tensor:
    """LLRs [..., n] in float32 or float64. An infinity is certainty."""
    llr = _floats(name, llr)
    if llr.shape[-1:] != (n,):
        raise InputError(f"{name} must have shape [..., {n}], but got {list(llr.shape)}.")
    if (values := values_to_check(llr)) is not None:
        _extremes(name, values)
    return llr


def checked_log_probs(log_probs: Tensor, n: int, q: int | None = None, name: str = "log_probs") -> Tensor:
    """Log-probabilities [..., n, q], up to a constant per position. Minus infinity rules a label out."""
    log_probs = _floats(name, log_probs)
    shape = list(log_probs.shape)
    if len(shape) < 2 or shape[-2] != n or (q is not None and shape[-1] != q):
        raise InputError(f"{name} must have shape [..., {n}, {q or 'q'}], but got {shape}.")
    if shape[-1] < 2 or int(shape[-1]).bit_count() != 1:
        raise InputError(
            f"The number of labels q must be a power of two from 2 up, but {name} has shape {shape}."
        )
    if (values := values_to_check(log_probs)) is None:
        return log_probs
    lowest, highest = _extremes(name, values)
    if highest == math.inf:
        raise InputError(f"{name} has +inf. For certainty, give that label 0 and the others -inf.")
    if lowest == -math.inf and (impossible := values.isneginf().all(-1)).any():
        raise InputError(f"{name} is -inf for every label at index {impossible.nonzero()[0].tolist()}.")
    return log_probs


def require_same_device(values: Tensor, table: Tensor) -> None:
    if values.device != table.device:
        raise InputError(
            f"The input is on {values.device} and the module on {table.device}: move it with .to(device)."
        )


def checked_beliefs(beliefs: Tensor, n: int, q: int, name: str | None = None) -> Tensor:
    """Either form as [..., n, q], where q = 1 stands for LLRs [..., n]."""
    if q == 1:
        return checked_llr(beliefs, n, name or "llr").unsqueeze(-1)
    return checked_log_probs(beliefs, n, q, name or "log_probs")


class Shaper:
    """Between a user's [..., positions, q] and the [frames, positions, q] of the algorithms."""

    def __init__(self, beliefs: Tensor) -> None:
        self.batch = beliefs.shape[:-2]

    def flatten(self, beliefs: Tensor, sent: Tensor | None = None, length: int = 0, name: str = "") -> Tensor:
        """With the positions that were sent, the others up to `length` are added as erasures."""
        if beliefs.shape[:-2] != self.batch:
            raise InputError(
                f"{name} has the batch shape {list(beliefs.shape[:-2])}, the input {list(self.batch)}."
            )
        flat = beliefs.reshape(self.batch.numel(), *beliefs.shape[-2:])
        if sent is None:
            return flat
        return flat.new_zeros(len(flat), length, flat.shape[2]).index_copy(1, sent, flat)

    def restore(self, beliefs: Tensor, positions: Tensor | None = None) -> Tensor:
        """Picks the positions, unless the beliefs were left out, and drops the last axis of LLRs."""
        beliefs = beliefs.squeeze(-1)
        beliefs = beliefs if positions is None or beliefs.shape[1] == 0 else take(beliefs, positions)
        return beliefs.reshape((*self.batch, *beliefs.shape[1:]))
