"""The script behind hdf5.py: `hdf5_worker.py FILE ARRAYS LIMIT`, with a JSON list of names as its input.

It writes those variables to ARRAYS, and prints a line of JSON.
"""

import contextlib
import faulthandler
import json
import math
import sys
from pathlib import Path
from typing import IO, Any

import numpy as np

_NUMERIC = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_SECONDS, _BYTES_PER_SECOND = 5, 2 << 20


class Refusal(Exception):
    """The file is sound, but cannot be used."""


def _allow(count: int) -> None:
    """Ends the process if the next step takes more time or memory than this many bytes can need."""
    faulthandler.dump_traceback_later(_SECONDS + count / _BYTES_PER_SECOND, exit=True)
    if sys.platform == "linux":
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_DATA)
        with contextlib.suppress(ValueError):  # the user's own limit is lower
            resource.setrlimit(resource.RLIMIT_DATA, ((512 << 20) + 6 * count, hard))


def _member(group: Any, name: str) -> Any:
    """None for a link, which may lead to another file."""
    is_stored = isinstance(group.get(name, getlink=True), h5py.HardLink)
    return group[name] if is_stored else None


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _kind(node: Any) -> str:
    if node is None or _class_of(node) not in {*_NUMERIC, "char", ""}:
        return "other"
    if not isinstance(node, h5py.Dataset):
        return "sparse" if "MATLAB_sparse" in node.attrs else "other"
    if node.dtype.kind not in "biufc" and node.dtype.names != ("real", "imag"):
        return "other"
    return "text" if _class_of(node) == "char" else "dense"


def _shape(node: Any) -> list[int] | None:
    if _kind(node) == "sparse":
        return [int(np.ravel(node.attrs["MATLAB_sparse"])[0]), _member(node, "jc").size - 1]
    if _kind(node) == "dense":
        return [0, 0] if node.attrs.get("MATLAB_empty") else list(node.shape[::-1])
    return None


def _values(dataset: Any, name: str, limit: int) -> np.ndarray:
    if dataset is None or dataset.external or dataset.is_virtual:
        raise Refusal(f"variable {name} is a link or lies in another file, and links are not followed")
    if dataset.attrs.get("MATLAB_empty"):  # it holds its sizes in place of values
        return np.zeros((0, 0))
    count = math.prod(dataset.shape) * dataset.dtype.itemsize
    if count > limit:
        raise Refusal(f"variable {name} is past the limit of {limit >> 20:,} MiB")
    # HDF5 would fill what is missing with zeros.
    if dataset.chunks:
        chunks = math.prod(-(-size // step) for size, step in zip(dataset.shape, dataset.chunks, strict=True))
        is_whole = dataset.id.get_num_chunks() == chunks
    else:
        is_whole = count == dataset.id.get_storage_size() <= dataset.file.id.get_filesize()
    if not is_whole:
        raise ValueError(f"the stored values of {name} do not fill its shape")
    _allow(count)
    values = np.asarray(dataset[()])
    if values.dtype.names:
        parts, values = values, np.empty(values.shape, np.result_type(values.dtype["real"], np.complex64))
        values.real, values.imag = parts["real"], parts["imag"]
    return values.T  # MATLAB's first axis is HDF5's last


def _write(node: Any, name: str, limit: int, out: IO[bytes]) -> str:
    kind = _kind(node)
    if kind == "sparse":
        for part in ("data", "ir", "jc"):  # a matrix of zeros has only the last
            values = _values(_member(node, part), name, limit) if part in node else np.zeros(0)
            np.save(out, values.ravel() if part == "data" else values.ravel().astype(np.int64))
    elif kind == "text":
        rows = np.atleast_2d(_values(node, name, limit)).astype("<u2")
        np.save(out, np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows], str))
    elif kind == "dense" or node is None:
        np.save(out, _values(node, name, limit))
    return kind


def _answer(path: str, out: IO[bytes], limit: int, names: list[str]) -> dict[str, Any]:
    _allow(0)
    with h5py.File(path, "r", locking=False) as file:
        if names:
            return {"kinds": {name: _write(_member(file, name), name, limit, out) for name in names}}
        shapes, is_matlab = {}, file.userblock_size > 0
        for name in file:
            if not name.startswith("#"):  # those hold the insides of cells and objects
                _allow(0)
                node = _member(file, name)
                shapes[name] = _shape(node)
                is_matlab = is_matlab or (node is not None and bool(_class_of(node)))
        if not is_matlab:
            raise Refusal(
                "an HDF5 file that is not MATLAB's format 7.3, so the order of its axes is unknown; "
                "save it with numpy.savez, or in Octave with save -v7"
            )
        return {"shapes": shapes, "kinds": {}}


if __name__ == "__main__":
    try:
        import h5py

        with Path(sys.argv[2]).open("wb") as arrays:
            answer = _answer(sys.argv[1], arrays, int(sys.argv[3]), json.load(sys.stdin))
    except (Refusal, ImportError) as error:
        answer = {"refusal": str(error)}
    except Exception as error:
        answer = {"damage": str(error) or type(error).__name__}
    print(json.dumps(answer))
