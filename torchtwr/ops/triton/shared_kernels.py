"""What the kernels share."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from torchtwr._util import labels

LOG_ZERO = tl.constexpr(labels.LOG_ZERO)
INFINITY = tl.constexpr(float("inf"))


def kernel(function: Callable[..., None]) -> Any:
    """Triton would compile anew for sizes and addresses that divide by 16, and those would go unchecked."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.constexpr_function
def log2(size: int) -> int:
    return size.bit_length() - 1


@triton.jit
def log_sum(values, AXIS: tl.constexpr, EXACT: tl.constexpr):
    top = tl.max(values, AXIS)
    if EXACT and values.shape[AXIS] > 1:
        top = tl.where(tl.abs(top) == INFINITY, 0.0, top)
        top += tl.log(tl.sum(tl.exp(values - tl.expand_dims(top, AXIS)), AXIS))
    return top


@triton.jit
def take(values, places):
    """result[row, i] = values[row, places[0, i]]. Only a flat gather compiles where a row spans warps."""
    ROWS: tl.constexpr = values.shape[0]
    flat = tl.arange(0, ROWS)[:, None] * values.shape[1] + places
    return tl.reshape(tl.gather(tl.ravel(values), tl.ravel(flat), 0), flat.shape)


@triton.jit
def max_normalised(values, AXIS: tl.constexpr):
    return values - tl.max(values, AXIS, keep_dims=True)


@triton.jit
def from_llr(llr, bits):
    """The log-probability of these bits, where that of the likelier one is 0."""
    return tl.minimum(tl.where(bits == 0, llr, -llr), 0.0)


@triton.jit
def store_beliefs(rows, values, is_row, ARE_LLRS: tl.constexpr):
    """Writes [rows, labels] at the pointers [rows, 1], or only the LLRs."""
    label = tl.arange(0, values.shape[1])[None, :]
    if ARE_LLRS:
        tl.store(rows, tl.sum(tl.where(label == 0, values, -values), 1, keep_dims=True), is_row)
    else:
        tl.store(rows + label, values, is_row)
