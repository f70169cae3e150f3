"""What every encoder does around its arithmetic: checks, batch shapes, dtypes and puncturing."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchtwr._util.errors import InputError


def encode_batch(
    bits: torch.Tensor | ArrayLike,
    k: int,
    n: int,
    encode_rows: Callable[[torch.Tensor], torch.Tensor],
    sent_positions: torch.Tensor | None,
) -> torch.Tensor:
    """Messages [..., k] to words [..., n], by an encoder of uint8 [frames, k] that does not puncture."""
    bits = numeric_tensor(bits, "the message")
    if bits.ndim == 0 or bits.shape[-1] != k:
        raise InputError(f"the message must have shape [..., {k}], got {list(bits.shape)}")
    if bits.is_complex():
        raise InputError(f"the message must be bool, integer or float, got {bits.dtype}")
    shape = (*bits.shape[:-1], n)
    if bits.numel() == 0:
        return bits.new_empty(shape)
    checked = checked_bits(bits.detach())
    words = encode_rows(checked.reshape(-1, k))
    if sent_positions is not None:
        words = words.index_select(1, sent_positions.to(words.device))
    return words.to(bits.dtype).reshape(shape)


def numeric_array(values: Any, name: str, content: str = "zeros and ones") -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be an array whose rows have equal lengths") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of {content}, got {values!r:.60}")
    return array


def numeric_tensor(values: Any, name: str, content: str = "zeros and ones") -> torch.Tensor:
    """An array is copied, since torch takes none that is reversed or in the other byte order."""
    if isinstance(values, torch.Tensor):
        return values
    array = numeric_array(values, name, content)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def checked_bits(bits: torch.Tensor) -> torch.Tensor:
    """The bits as uint8, or an error if one is neither 0 nor 1."""
    if (
        bits.is_meta
        or bits.numel() == 0
        or bits.dtype == torch.bool
        or (bits.dtype == torch.uint8 and bits.max() <= 1)
    ):
        return bits.to(torch.uint8)
    ones = bits == 1
    wrong = (bits != 0) ^ ones
    if wrong.any():
        first = tuple(wrong.nonzero()[0].tolist())
        raise InputError(f"message bits must be 0 or 1, got {bits[first].item()} at {list(first)}")
    return ones.to(torch.uint8)


def require_rate_of_at_most_one(n: int, k: int) -> None:
    if n < k:
        raise InputError(
            f"The puncturing leaves {n} bits for {k} message bits, a rate of {k / n:.3g}. "
            "Above 1 nothing can be decoded, so send more bits."
        )
