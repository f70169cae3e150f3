"""Named arrays from .npz, .mat and SigMF files. Nothing is unpickled."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from torchtwr.errors import InputError
from torchtwr.simulation.saving import FRAMES_FORMAT, FRAMES_VERSION, SAVED_NAME

KEYS = (
    "samples", "gains", "noise_variance", "gain_error_variance", "permutation", "true_bits", "axes",
    "format", "version",
)  # fmt: skip
SAVED_KEYS = ("frame", "bits", "content", "curve", "link", "fingerprint", "seed", "db")
_SIGMF_ENDINGS = (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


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
        try:
            array = value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)
            if array.dtype.kind == "U":  # complex numbers, as JSON has to spell them
                array = np.char.replace(np.char.replace(array, " ", ""), "i", "j").astype(complex)
        except (ValueError, TypeError):
            raise self.problem(key, f"found text or rows of unequal length. Needed: {needed}.") from None
        if array.dtype.kind not in "biufc":
            raise self.problem(key, f"found a cell, struct or other object. Needed: {needed}.")
        if array.size == 0:
            raise self.problem(key, f"it is empty. Needed: {needed}.")
        if not (finite := np.isfinite(array)).all():
            where = np.unravel_index(finite.argmin(), array.shape)
            place = f" at index {list(map(int, where))}, counted from 0" if where else ""
            raise self.problem(key, f"found {array[where]}{place}. Every value must be finite.")
        return array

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
            if len(twins := [each for each in values if each.lower() == key]) > 1:
                raise contents.problem(key, f"found both {' and '.join(twins)}. Keep one.")
    if contents.is_saved and contents.text("version") != str(FRAMES_VERSION):
        found = contents.text("version") or "none"
        raise contents.problem(
            "version", f"found {found}, but this torchtwr reads {FRAMES_VERSION}. Upgrade it."
        )
    return contents


def read_contents(path: Path) -> Contents:
    name = path.name.lower()
    readers = {".npz": _read_npz, ".mat": _read_mat} | dict.fromkeys(_SIGMF_ENDINGS, _read_sigmf)
    ending = next((each for each in readers if name.endswith(each)), None)
    if ending is None:
        raise InputError(f"{path}: samples are read from .npz, .mat or SigMF (.sigmf-meta, .sigmf) files.")
    try:
        values = readers[ending](path)
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # the libraries raise a dozen kinds for a damaged file
        raise InputError(f"{path}: damaged, or no {ending} file: {error}") from None
    return from_mapping(str(path), values)


def _read_npz(path: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        for key in archive.files:
            try:
                values[key] = archive[key] if key.lower() in KEYS + SAVED_KEYS else None
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                raise InputError(
                    f"{path}: {key}: found Python objects, which are never unpickled. Save a numeric array."
                ) from None
    return values


def _read_mat(path: Path) -> dict[str, Any]:
    file = str(path)
    if scipy.io.matlab.matfile_version(file)[0] == 2:
        raise InputError(f"{path}: this is MATLAB's format 7.3 (HDF5). Save it with save(..., '-v7').")
    names = [name for name, _, _ in scipy.io.whosmat(file)]
    loaded = scipy.io.loadmat(file, variable_names=[name for name in names if name.lower() in KEYS])
    return {name: loaded.get(name) for name in names}


def _read_sigmf(path: Path) -> dict[str, Any]:
    from sigmf import sigmffile

    meta = path.with_suffix(".sigmf-meta")
    if path.suffix == ".sigmf-data" and not meta.exists():
        raise InputError(f"{path}: its metadata, {meta.name}, must lie beside it.")
    recording = sigmffile.fromfile(path)
    if recording.data_file is None and recording.data_buffer is None:
        raise InputError(f"{path}: its samples, {path.stem}.sigmf-data, must lie beside it.")
    captures = recording.get_captures()
    if any(capture.get("core:header_bytes") for capture in captures):  # read_samples would not skip them
        samples = np.concatenate([recording.read_samples_in_capture(at) for at in range(len(captures))])
    else:
        samples = recording.read_samples()
    fields = recording.get_global_info()
    ours = {key.removeprefix("torchtwr:"): fields[key] for key in fields if key.startswith("torchtwr:")}
    return ours | {"samples": samples.T}
