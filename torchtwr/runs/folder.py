"""A run's folder: its lock and its stored counts."""

import errno
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from filelock import Timeout, UnixFileLock, WindowsFileLock

from torchtwr._util.errors import InputError
from torchtwr._util.wording import another_folder
from torchtwr.runs.store import StoreWriter

COUNTS = "counts.jsonl"
# From NFS without its lock daemon, Lustre without the option flock, and some FUSE and SMB mounts.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


@contextmanager
def claim_folder(folder: Path, outputs: Iterable[str]) -> Iterator[StoreWriter]:
    """Lock the folder and open its counts. `outputs` names what the run will replace in it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Choose {another_folder()}.")
    in_the_way = [name for name in outputs if (folder / name).exists()]
    if in_the_way and not (folder / COUNTS).exists():
        raise InputError(
            f"{folder} is no run's folder (it has no {COUNTS}), and a run would replace its "
            f"{', '.join(in_the_way)}. Choose {another_folder()}."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder), closing(StoreWriter(folder / COUNTS)) as store:
        yield store


def _locked(folder: Path) -> AbstractContextManager[object]:
    kind = WindowsFileLock if sys.platform == "win32" else UnixFileLock
    # Newer filelocks fall back to a marker file, which outlives a killed job and bars it on another node.
    options: dict[str, Any] = {"fallback_to_soft": False} if hasattr(kind, "fallback_to_soft") else {}
    try:
        return kind(folder / ".torchtwr.lock", **options).acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is using {folder}. Wait for it, or choose {another_folder()}."
        ) from None
    except NotImplementedError:
        cause = "flock is not implemented"
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        cause = f"{errno.errorcode[error.errno]}: {error.strerror}"
    warnings.warn(
        f"The file system of {folder} has no locks ({cause}). The run goes on without one, so start no "
        "second run in this folder while it lasts.",
        stacklevel=1,
    )
    return nullcontext()
