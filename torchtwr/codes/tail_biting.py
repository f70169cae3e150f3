"""Whether a tail-biting code can be decoded, from its silent paths: those that send only zeros."""

import functools
from collections.abc import Sequence

import numpy as np

from torchtwr.codes.gf2 import row_reduce

# A basis of paths. Each has its first state in the high `memory` bits, and its last in the low ones.
_Paths = tuple[int, ...]


def is_one_to_one(masks: Sequence[int], memory: int, sent: np.ndarray) -> bool:
    """Whether no silent path but that of all zeros ends where it began.

    masks: of each output, on the register. sent: bool [steps, outputs], the bits that are not punctured.
    """
    paths = _silent_paths(masks, memory, sent)
    return paths is not None and len(row_reduce(start ^ end for start, end in paths)) == len(paths)


def is_catastrophic(masks: Sequence[int], memory: int, sent: np.ndarray) -> bool:
    """Whether a silent path avoids state 0 throughout, so that only its ends tell it from all zeros."""
    paths = _silent_paths(masks, memory, sent)
    if paths is None:
        return True
    starts = row_reduce(start for start, _ in paths)
    ends = row_reduce(end for _, end in paths)
    # The ranks add up to the dimension if each path is the sum of one from state 0 and one into it.
    return len(starts) + len(ends) > len(paths)


def _silent_paths(masks: Sequence[int], memory: int, sent: np.ndarray) -> list[tuple[int, int]] | None:
    """The first and last states of a basis, by elimination along the trellis. None if those do not tell the
    paths apart, since one leaves state 0 and returns to it."""
    last_state = (1 << memory) - 1

    @functools.cache  # the same few spaces recur, so a long frame costs a look-up per step
    def step(paths: _Paths, is_sent: bytes) -> _Paths | None:
        # The input goes between the two states, so that the low bits are the register.
        rows = [(path >> memory) << memory + 1 | path & last_state for path in paths] + [1 << memory]
        for mask, is_heard in zip(masks, is_sent, strict=True):
            if is_heard:
                rows = _of_even_parity(rows, mask)
        basis = row_reduce(row >> 1 for row in rows)
        return tuple(basis.values()) if len(basis) == len(rows) else None

    paths: _Paths = tuple((1 << memory | 1) << bit for bit in range(memory))
    flags = sent.tobytes()
    for start in range(0, len(flags), len(masks)):
        following = step(paths, flags[start : start + len(masks)])
        if following is None:
            return None
        paths = following
    return [(path >> memory, path & last_state) for path in paths]


def _of_even_parity(rows: list[int], mask: int) -> list[int]:
    """A basis of those sums of the rows that have an even number of ones under the mask."""
    even = [row for row in rows if (row & mask).bit_count() % 2 == 0]
    odd = [row for row in rows if (row & mask).bit_count() % 2 == 1]
    return even + [row ^ odd[0] for row in odd[1:]]
