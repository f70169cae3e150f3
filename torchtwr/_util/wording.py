"""Messages name an argument in Python, and its flag on the command line."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_names_flags = ContextVar("names_flags", default=False)


@contextmanager
def naming_flags() -> Iterator[None]:
    token = _names_flags.set(True)
    try:
        yield
    finally:
        _names_flags.reset(token)


def worded(in_python: str, on_command_line: str) -> str:
    return on_command_line if _names_flags.get() else in_python


def another_folder() -> str:
    """The argument is `out` in one function and `folder` in another."""
    return worded("another folder", "another folder with --out")
