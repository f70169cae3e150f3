"""Whether a folder's reports are those of its counts, so that a finished run need not draw them again."""

import hashlib
from contextlib import suppress
from pathlib import Path

from torchtwr import __version__
from torchtwr._util.io.atomic import unless_held, write_atomically
from torchtwr.reports.contents import REPORTS

_STAMP = ".torchtwr.reports"


def are_fresh(counts: Path) -> bool:
    with suppress(OSError):
        return (counts.parent / _STAMP).read_bytes() == _state(counts)
    return False


def mark_fresh(counts: Path) -> None:
    with unless_held(counts.parent / _STAMP, {}):  # the next run then only draws again
        write_atomically(counts.parent / _STAMP, _state(counts))


def _state(counts: Path) -> bytes:
    """It changes with the counts, with any report, and with the code that draws them."""
    reports = [counts.parent / name for name in REPORTS]
    files = [*reports, *(each for path in reports for each in path.rglob("*"))]
    files += Path(__file__).parent.glob("*.py")
    found = sorted(
        (path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files if path.is_file()
    )
    with counts.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(repr((__version__, found)).encode())
    return digest.hexdigest().encode()
