"""Decisions as .npz, .mat or .csv files."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from torchtwr._util.errors import InputError
from torchtwr._util.io.atomic import replacing
from torchtwr.measure.decisions import Decisions
from torchtwr.recordings.reading import read_contents

DECISIONS_FORMAT, DECISIONS_VERSION = "torchtwr-decisions", 1
_CSV_START = "version,content,frame,status,"


def require_free(path: Path) -> None:
    """Only earlier decisions are ever replaced, so no recording is lost to a slip in --out."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"{path}: the output's name must end in {', '.join(_WRITERS)}.")
    if path.exists() and not _holds_decisions(path):
        raise InputError(f"{path} exists and is no output of decode, so it stays. Choose another with --out.")


def _holds_decisions(path: Path) -> bool:
    if path.suffix.lower() == ".csv":
        with path.open("rb") as file:
            return file.read(len(_CSV_START)) == _CSV_START.encode()
    return has_format(path, DECISIONS_FORMAT)


def has_format(path: Path, name: str) -> bool:
    """Whether the file is in that format of ours, and no recording was added to it."""
    try:
        contents = read_contents(path)
    except (InputError, OSError):
        return False
    return contents.text("format") == name and not contents.has("samples")


def write_decisions(path: Path, decisions: Decisions) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        _WRITERS[path.suffix.lower()](file, decisions)


def _named(decisions: Decisions) -> dict[str, Any]:
    header = {"format": DECISIONS_FORMAT, "version": DECISIONS_VERSION}
    return header | {"curve": decisions.curve, "content": decisions.content} | decisions.arrays


def _write_npz(file: BinaryIO, decisions: Decisions) -> None:
    np.savez(file, **_named(decisions))


def _write_mat(file: BinaryIO, decisions: Decisions) -> None:
    if decisions.llr.nbytes >= 1 << 31:
        raise InputError("A .mat file cannot hold 2 GB of LLRs. Give --out a name that ends in .npz.")
    # Objects become a cell array; strings would be padded with blanks.
    named = _named(decisions) | {"status": decisions.status.astype(object)}
    scipy.io.savemat(file, named, oned_as="column")  # type: ignore[arg-type, unused-ignore]


def channel_columns(decisions: Decisions) -> dict[str, np.ndarray]:
    """What an estimator found, as one real number a frame under each name."""
    if decisions.gains is None:
        return {}
    quantities = {
        "gain": np.abs(decisions.gains),
        "phase_deg": np.angle(decisions.gains, deg=True),
        **{name: decisions.arrays[name] for name in ("frequency_offset", "snr_db")},
    }
    return {
        f"{name}_{user}": column
        for name, values in quantities.items()
        for user, column in zip("ab", values.T, strict=False)
    }


def _write_csv(file: BinaryIO, decisions: Decisions) -> None:
    """A row per bit: a frame's bits in one cell would be a number to a spreadsheet."""
    arrays = decisions.arrays | channel_columns(decisions)
    extras = [
        name for name in ("offset", "bit_errors", "start", *channel_columns(decisions)) if name in arrays
    ]
    file.write((_CSV_START + ",".join([*extras, "position", "bit", "llr"]) + "\n").encode())
    for at, (bits, llr) in enumerate(zip(decisions.bits, decisions.llr, strict=True)):
        cells = [arrays[name][at] for name in ("frame", "status", *extras)]
        start = ",".join(map(str, [DECISIONS_VERSION, decisions.content, *cells]))
        pairs = enumerate(zip(bits.tolist(), llr.tolist(), strict=True))
        file.write("".join(f"{start},{place},{bit},{value:.9g}\n" for place, (bit, value) in pairs).encode())


_WRITERS = {".npz": _write_npz, ".mat": _write_mat, ".csv": _write_csv}
