"""The error that marks a user's mistake, and the checks that every part shares."""

import difflib
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any

# Of lengths and iterations, and of a list of paths.
MAX_COUNT, MAX_PATHS = 1_000_000, 10_000


class InputError(ValueError):
    """A file, setting or argument that cannot be used. The command line prints it and exits with 2.

    >>> from torchtwr import Constellation
    >>> Constellation("qpsk", "grey")
    Traceback (most recent call last):
    torchtwr.InputError: The labeling of qpsk must be one of 'gray', 'natural', 'sp', but got 'grey'.
    """

    __module__ = "torchtwr"  # tracebacks show the name to catch it by


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type."""


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Says where an InputError arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def nearest(word: str, known: Iterable[str]) -> str:
    """A hint for a word that is not known: the nearest known one, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    return f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}."


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if getattr(value, "ndim", 0) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def whole(value: Any) -> Any:
    """1e6 as an int. Anything else stays as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def require_count(name: str, value: Any, least: int = 1, most: int = MAX_COUNT) -> int:
    value = whole(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, but got {value!r}.")
    return int(value)


def require_size(name: str, value: int | None, valid: Sequence[int], rule: str) -> int:
    """One of a standard's sizes. valid: ascending. rule: a sentence that says which values those are."""
    if value is None:
        raise InputError(f"{name} is needed. {rule}")
    if value not in valid:
        above = bisect_left(valid, value)
        closest = " or ".join(map(str, valid[max(above - 1, 0) : above + 1]))
        raise InputError(f"there is no {name} = {value}; the nearest is {closest}. {rule}")
    return value


def require_type(name: str, value: object, kind: type, hint: str = "") -> None:
    if not isinstance(value, kind):
        raise InputTypeError(
            f"{name} must be of type {kind.__name__}, but got {type(value).__name__}. {hint}".strip()
        )
