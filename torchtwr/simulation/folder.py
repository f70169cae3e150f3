"""A run's folder: its lock, its stored counts and its resolved experiments."""

import hashlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchtwr.errors import InputError
from torchtwr.io.atomic import write_atomically
from torchtwr.simulation.store import StoreWriter

COUNTS = "counts.jsonl"
EXPERIMENT = "experiment.toml"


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
    with lock, closing(StoreWriter(folder / COUNTS)) as store:
        yield store


def keep_experiment(folder: Path, text: str) -> str:
    """Keep a resolved experiment for good, and as experiment.toml. Gives its path within the folder."""
    content = text.encode()
    kept = _kept_name(content)
    if not (folder / kept).exists():
        (folder / kept).parent.mkdir(exist_ok=True)
        write_atomically(folder / kept, content)
    latest = folder / EXPERIMENT
    # A file with no twin among the kept ones was written or edited by the user.
    if latest.exists() and not (folder / _kept_name(latest.read_bytes())).exists():
        warnings.warn(
            f"{latest} is your own and stays as it is; the resolved experiment is {folder / kept}.",
            stacklevel=1,
        )
    else:
        write_atomically(latest, content)
    return kept


def _kept_name(content: bytes) -> str:
    return f"resolved/{hashlib.sha256(content).hexdigest()[:12]}.toml"
