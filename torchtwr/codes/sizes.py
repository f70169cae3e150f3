"""Refuses a size that a standard does not have, and names the nearest that it has."""

from bisect import bisect_left
from collections.abc import Sequence

from torchtwr._util.errors import InputError


def require_size(name: str, value: int | None, valid: Sequence[int], rule: str) -> int:
    """valid: ascending. rule: a sentence that says which values those are."""
    if value is None:
        raise InputError(f"{name} is needed. {rule}")
    if value not in valid:
        above = bisect_left(valid, value)
        nearest = " or ".join(map(str, valid[max(above - 1, 0) : above + 1]))
        raise InputError(f"there is no {name} = {value}; the nearest is {nearest}. {rule}")
    return value
