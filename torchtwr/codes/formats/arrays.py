"""numpy's .npy and .npz, and scipy's sparse .npz. Nothing is ever unpickled."""

import io
import math
import zipfile
from typing import IO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from torchtwr.codes.formats.matrices import choose, from_array, reporting_damage, require_bytes, require_size
from torchtwr.errors import InputError

_NUMERIC = "biufc"


def read_npy(data: bytes, source: str) -> scipy.sparse.csr_array:
    with reporting_damage(source, ".npy"):
        return _read_matrix(io.BytesIO(data), source)


def read_npz(data: bytes, source: str) -> scipy.sparse.csr_array:
    with reporting_damage(source, ".npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _read_header(file)
        if not headers:
            raise InputError(
                f"{source}: a zip archive without numpy arrays. Unpack an archive, save a spreadsheet as "
                "CSV, or save a tensor with numpy.save: pickles are never loaded."
            )
        if {"format", "shape", "data"} <= headers.keys():
            require_bytes(source, sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values()))
            with archive.open("shape.npy") as file:
                require_size(source, npy.read_array(file, allow_pickle=False).tolist())
            return from_array(scipy.sparse.load_npz(io.BytesIO(data)), source)
        if "H" in headers and headers["H"][1].hasobject:
            name = "H"  # to be refused, lest another matrix stand in for it
        else:
            shapes = {
                key: shape if dtype.kind in _NUMERIC else None for key, (shape, dtype) in headers.items()
            }
            name = next(iter(headers)) if len(headers) == 1 and "G" not in headers else choose(shapes, source)
        with archive.open(f"{name}.npy") as file:
            return _read_matrix(file, f"{source}, array {name}")


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    # The header's own length is not trusted either.
    start = io.BytesIO(file.read(1 << 14))
    read = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(start)
    return shape, dtype


def _read_matrix(file: IO[bytes], where: str) -> scipy.sparse.csr_array:
    shape, dtype = _read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{where}: it holds Python objects, and pickles are never loaded; "
            "save a sparse matrix with scipy.sparse.save_npz"
        )
    if dtype.kind not in _NUMERIC:
        raise InputError(f"{where}: expected numbers, got the type {dtype!s:.60}")
    require_size(where, shape)
    require_bytes(where, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    if file.read(1):
        raise InputError(f"{where}: more data follows the array; save the parity-check matrix alone")
    return from_array(array, where)
