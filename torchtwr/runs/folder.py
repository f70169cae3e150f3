"""A run's folder: its lock and its stored counts."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchtwr._util.errors import InputError
from torchtwr.runs.store import StoreWriter

COUNTS = "counts.jsonl"


@contextmanager
def claim_folder(folder: Path, outputs: Iterable[str]) -> Iterator[StoreWriter]:
    """Lock the folder and open its counts. `outputs` names what the run will replace in it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. Choose another with --out.")
    in_the_way = [name for name in outputs if (folder / name).exists()]
    if in_the_way and not (folder / COUNTS).exists():
        raise InputError(
            f"{folder} is no run's folder (it has no {COUNTS}), and a run would replace its "
            f"{', '.join(in_the_way)}. Choose another folder with --out."
        )
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".torchtwr.lock").acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is using {folder}. Wait for it, or choose another folder with --out."
        ) from None
    except NotImplementedError:
        raise InputError(
            f"The file system of {folder} has no flock, which keeps two runs apart. Choose a folder on "
            "another with --out."
        ) from None
    with lock, closing(StoreWriter(folder / COUNTS)) as store:
        yield store
