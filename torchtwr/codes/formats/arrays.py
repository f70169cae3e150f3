"""The matrix in a .npy, .npz or .mat file."""

import io
from typing import Any

import numpy as np
import scipy.sparse

from torchtwr._util.errors import InputError
from torchtwr._util.io.matlab import matlab_variables
from torchtwr._util.io.numpy_files import NPY_START, ZIP_STARTS, npz_variables, read_npy
from torchtwr._util.io.variables import reporting_damage
from torchtwr.codes.formats import matrices
from torchtwr.codes.formats.indices import refuse_known_form
from torchtwr.codes.formats.lines import Lines
from torchtwr.codes.formats.matrices import StoredCode, from_array, require_size
from torchtwr.codes.formats.names import choose


def read_array(data: bytes, source: str, wanted: str) -> tuple[str, Any]:
    """A variable's name, if it has one, and its dense or sparse array. wanted: "H" or "G"."""
    file, limit = io.BytesIO(data), matrices.MAX_BYTES
    if data.startswith(NPY_START):
        name, array = "", read_npy(file, len(data), source, limit)
    else:
        is_zip = data.startswith(ZIP_STARTS)
        shapes, load = (npz_variables if is_zip else matlab_variables)(file, source, limit)
        if is_zip and {"format", "shape", "data"} <= shapes.keys():
            with reporting_damage(source, ".npz"):
                require_size(source, load(list(shapes))["shape"].tolist())  # loading all checks their sizes
                return "", scipy.sparse.load_npz(io.BytesIO(data))
        name = choose(shapes, source, wanted)
        if (shape := shapes[name]) is not None:
            _require_shape(f"{source}, variable {name}", shape)
        array = load([name])[name]
    where = f"{source}, variable {name}" if name else source
    if not hasattr(array, "dtype") or array.dtype.kind not in "biufc":
        raise InputError(f"{where}: expected numbers, got text, a cell, a struct or another object")
    _require_shape(where, array.shape)
    return name, array


def _require_shape(where: str, shape: tuple[int, ...]) -> None:
    is_pairs = len(shape) == 2 and min(shape) in (2, 3) and max(shape) <= matrices.MAX_ONES
    if not is_pairs:  # those have a line per one
        require_size(where, shape)


def as_bits(array: Any, where: str) -> StoredCode:
    try:
        with reporting_damage(where, "matrix"):
            return StoredCode(from_array(array, where), remedy="pass the array to torchtwr.LDPCCode")
    except InputError:
        if isinstance(array, np.ndarray) and array.size <= 1 << 20:
            refuse_known_form(where, _text_rows(array))
        raise


def as_lines(array: Any, where: str, format: str | None) -> Lines:
    """Indices or shifts, for the readers of text."""
    if not isinstance(array, np.ndarray):
        raise InputError(f"{where}: a sparse matrix holds bits, and is read without format or block_size")
    require_size(where, (1, 1), array.size // 3)
    if array.dtype.kind == "c" or not np.isfinite(array).all():
        raise InputError(f"{where}: expected whole numbers, got complex, infinite or missing values")
    is_turned = format == "pairs" and len(array) <= 3 < array.shape[1]
    return Lines("\n".join(_text_rows(array.T if is_turned else array)), where)


def _text_rows(array: np.ndarray) -> list[str]:
    return [" ".join(map(str, row)) for row in (array * 1).tolist()]
