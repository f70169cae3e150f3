"""What the readers of named arrays share: a listing, a size limit, and the report of damage."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torchtwr._util.errors import InputError


class Variables(NamedTuple):
    """A file's variables, listed before any is loaded. The file must stay open for `load`."""

    shapes: dict[str, tuple[int, ...] | None]  # None for what is no array of numbers
    load: Callable[[Sequence[str]], dict[str, Any]]


def require_bytes(where: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{where}: the content is past the limit of {limit >> 20:,} MiB")


@contextmanager
def reporting_damage(where: str, kind: str) -> Iterator[None]:
    """For calls into libraries, whose readers fail on a damaged file with exceptions of any type."""
    try:
        yield
    except (InputError, Warning, ImportError):  # a Warning is raised where the caller's filter says so
        raise
    except MemoryError:
        raise InputError(f"{where}: the content does not fit the memory") from None
    except Exception as error:
        raise InputError(f"{where}: the {kind} file is truncated or damaged ({error!s:.120})") from error
