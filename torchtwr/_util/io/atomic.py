"""Writing a file so that it is either whole or untouched."""

import errno
import os
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

# What Windows and SMB shares say of a file that another program holds open.
_HELD = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the path's place once it is whole. Any thread or machine may write beside it."""
    # The draft's name leaves out the target's, or TensorBoard would take it for an event file.
    draft = path.with_name(f".torchtwr-{uuid.uuid4().hex}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


@contextmanager
def unless_held(path: Path, held: dict[Path, str]) -> Iterator[None]:
    """Gives up the work on a file that a spreadsheet or viewer holds, and notes the reason in `held`."""
    try:
        yield
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno not in _HELD:
            raise
        held[path] = error.strerror or "Access is denied"


def warn_of_held(held: Mapping[Path, str]) -> None:
    if held:
        files = ", ".join(f"{path} ({reason})" for path, reason in held.items())
        warnings.warn(
            f"Out of date, since it cannot be replaced: {files}. Close the program that holds it. No count "
            "is lost, and the next run writes it.",
            stacklevel=2,
        )
