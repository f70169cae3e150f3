"""Named arrays from numpy, MATLAB, SigMF and raw files. Nothing is unpickled."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchtwr._util.errors import InputError
from torchtwr._util.io.matlab import HEADER_BYTES, is_matlab, matlab_variables
from torchtwr._util.io.numpy_files import NPY_START, ZIP_STARTS, npz_variables, read_npy
from torchtwr._util.io.text import is_file, read_bytes
from torchtwr._util.io.variables import reporting_damage
from torchtwr.recordings import sigmf
from torchtwr.recordings.stream import SampleStream, size_of
from torchtwr.runs.saved_frames import FRAMES_FORMAT, FRAMES_VERSION, SAVED_NAME

KEYS = (
    "samples", "gains", "noise_variance", "gain_error_variance", "permutation", "true_bits", "axes",
    "format", "version", "samples_per_symbol", "rolloff", "conjugate",
)  # fmt: skip
SAVED_KEYS = ("frame", "bits", "content", "curve", "link", "fingerprint", "seed", "db")
_ARRAY_ENDINGS = (".npz", ".npy", ".mat")
_UNTYPED_ENDINGS = (".iq", ".raw", ".bin", ".dat")
_RAW_TYPES = {
    ending: datatype
    for datatype, endings in {
        "cf32_le": (".cfile", ".cf32", ".fc32", ".32fc", ".c64", ".complex", ".complex64", *_UNTYPED_ENDINGS),
        "cf64_le": (".cf64", ".fc64"),
        "ci16_le": (".cs16", ".sc16", ".ci16"),
        "ci8": (".cs8", ".sc8", ".ci8"),
        "cu8": (".cu8",),
    }.items()
    for ending in endings
}


@dataclass(frozen=True)
class Contents:
    source: str
    values: dict[str, Any]  # by key in lower case; None for a key that is of no use here

    def problem(self, key: str, text: str) -> InputError:
        return InputError(f"{self.source}: {key}: {text}")

    def has(self, key: str) -> bool:
        return self.values.get(key) is not None

    def text(self, key: str) -> str:
        return "".join(map(str, np.ravel(self.values[key]))) if self.has(key) else ""

    def numbers(self, key: str, needed: str) -> np.ndarray:
        """needed: what the key must hold, for messages."""
        if not self.has(key):
            found = ", ".join(self.values) or "none"
            raise InputError(f"{self.source}: no key {key!r} (its keys: {found}). Needed: {needed}.")
        value = self.values[key]
        value = value[:] if isinstance(value, SampleStream) else value
        try:
            array = value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)
            if array.dtype.kind == "U":  # complex numbers, as JSON has to spell them
                array = np.char.replace(np.char.replace(array, " ", ""), "i", "j").astype(complex)
        except (ValueError, TypeError):
            raise self.problem(key, f"found text or rows of unequal length. Needed: {needed}.") from None
        if array.dtype.kind not in "biufc":
            raise self.problem(key, f"found a cell, struct, sparse matrix or other object. Needed: {needed}.")
        if array.size == 0:
            raise self.problem(key, f"it is empty. Needed: {needed}.")
        if not (finite := np.isfinite(array)).all():
            where = np.unravel_index(finite.argmin(), array.shape)
            place = f" at index {list(map(int, where))}, counted from 0" if where else ""
            raise self.problem(key, f"found {array[where]}{place}. Every value must be finite.")
        return array

    def flag(self, key: str) -> bool | None:
        if not self.has(key):
            return None
        values = self.numbers(key, "true or false").ravel().tolist()
        if values not in ([0], [1]):
            raise self.problem(key, f"found {self.values[key]!r:.40}. Needed: true or false.")
        return values == [1]

    @property
    def is_saved(self) -> bool:
        """Whether a run wrote it."""
        return self.text("format") == FRAMES_FORMAT


def files_of(path: Path) -> list[Path]:
    """The file itself, or those in a point's folder of saved frames, in order."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder.")
    if not path.is_dir():
        return [path]
    pieces = sorted(each for each in path.iterdir() if SAVED_NAME.fullmatch(each.name))
    if files := [each for each in pieces if each.suffix == ".npz"]:
        return files
    if pieces:
        raise InputError(f"{path}: no frame failed at this point, so none was saved.")
    below = sorted(each for each in path.rglob("*.npz") if SAVED_NAME.fullmatch(each.name))
    hint = f"the folder of one point, such as {below[0].parent}" if below else "one file"
    raise InputError(f"{path}: this folder holds no saved frames itself. Give {hint}.")


def from_mapping(source: str, values: Mapping[str, Any]) -> Contents:
    contents = Contents(source, {str(key).lower(): value for key, value in values.items()})
    if len(contents.values) < len(values):
        for key in set(KEYS) & {each.lower() for each in values}:
            if len(spellings := [each for each in values if each.lower() == key]) > 1:
                raise contents.problem(key, f"found both {' and '.join(spellings)}. Keep one.")
    if contents.is_saved and contents.text("version") != str(FRAMES_VERSION):
        found = contents.text("version") or "none"
        raise contents.problem(
            "version", f"found {found}, but this torchtwr reads {FRAMES_VERSION}. Upgrade it."
        )
    return contents


def read_contents(path: Path) -> Contents:
    with path.open("rb") as file:
        start = file.read(HEADER_BYTES)
    ending, limit = path.suffix.lower(), _memory_bytes()
    # Samples can look like the header of MATLAB's version 4, which has no signature.
    has_signature = start.startswith((NPY_START, *ZIP_STARTS, b"MATLAB ", b"\x89HDF"))
    with reporting_damage(str(path), ending or "samples'"):
        if path.name.lower().endswith((sigmf.META, sigmf.DATA, *sigmf.ARCHIVES)):
            values = sigmf.read_sigmf(path, limit)
        elif ending not in _ARRAY_ENDINGS and (meta := sigmf.metadata_of(path)):
            values = sigmf.read_sigmf(meta, limit)
        elif ending in _ARRAY_ENDINGS or has_signature:
            values = _read_arrays(path, start, limit)
        else:
            values = {"samples": _read_raw(path, start, limit)}
        return from_mapping(str(path), values)


def _memory_bytes() -> int:
    if not hasattr(os, "sysconf"):  # Windows refuses an allocation that it cannot serve
        return 1 << 40
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _read_arrays(path: Path, start: bytes, limit: int) -> dict[str, Any]:
    with path.open("rb") as file:
        if start.startswith(NPY_START):
            return {"samples": read_npy(file, path.stat().st_size, str(path), limit)}
        if start.startswith(ZIP_STARTS):
            variables, keys = npz_variables(file, str(path), limit), {*KEYS, *SAVED_KEYS}
        elif is_matlab(start) or path.suffix.lower() == ".mat":
            variables, keys = matlab_variables(file, str(path), limit), {*KEYS}
        else:
            raise ValueError("it has no header")
        names = list(variables.shapes)
        return dict.fromkeys(names) | variables.load([name for name in names if name.lower() in keys])


def _read_raw(path: Path, start: bytes, limit: int) -> SampleStream:
    ending = path.suffix.lower()
    is_text = len(start) == HEADER_BYTES and all(32 <= byte < 127 or byte in b"\t\r\n" for byte in start)
    if ending not in _RAW_TYPES or (is_text and ending in _UNTYPED_ENDINGS):
        raise InputError(
            f"{path}: {'this is text, but ' if is_text else ''}samples are read from .npz, .npy, .mat, "
            "SigMF (.sigmf-meta, .sigmf) or raw files (.cfile for complex64; .cf64, .cs16, .cs8, .cu8)."
        )
    if ending in _UNTYPED_ENDINGS:
        warnings.warn(
            f"{path}: read as raw complex64, though {ending} names no type. "
            "End the name in .cfile to confirm that, or in .cf64, .cs16, .cs8 or .cu8.",
            stacklevel=2,
        )
    data = path if is_file(path) else read_bytes(path, limit)
    return SampleStream(str(path), data, [range(size_of(data))], _RAW_TYPES[ending], 1, limit)
