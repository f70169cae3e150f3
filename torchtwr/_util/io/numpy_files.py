"""numpy's .npy and .npz. Sizes are checked before an array is allocated, and nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Sequence
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchtwr._util.errors import InputError
from torchtwr._util.io.variables import Variables, reporting_damage, require_bytes

NPY_START, ZIP_STARTS = b"\x93NUMPY", (b"PK\x03\x04", b"PK\x05\x06")


def read_npy(file: IO[bytes], size: int, where: str, limit: int) -> np.ndarray:
    """size: of the file, in bytes."""
    with reporting_damage(where, "numpy"):
        shape, dtype = _read_header(file)
        if dtype.hasobject:
            raise InputError(
                f"{where}: found Python objects, which are never unpickled. "
                "Save a numeric array, or a sparse one with scipy.sparse.save_npz."
            )
        count = math.prod(shape) * max(1, dtype.itemsize)
        require_bytes(where, count, limit)
        if not 0 <= count <= size:
            raise ValueError(f"it is too short for an array of shape {list(shape)}")
        file.seek(0)
        array = npy.read_array(file, allow_pickle=False)
        if file.read(1):
            raise InputError(f"{where}: more data follows the array; save one array alone")
        return array


def npz_variables(file: IO[bytes], source: str, limit: int) -> Variables:
    shapes, members = {}, {}
    with reporting_damage(source, ".npz"), zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            # Opening compares the two copies of the name, so damage cannot hide a variable.
            with archive.open(member) as content:
                if member.filename.endswith(".npy"):
                    name, (shape, dtype) = member.filename.removesuffix(".npy"), _read_header(content)
                    shapes[name], members[name] = shape if dtype.kind in "biufc" else None, member
            if b"PK\x01\x02" in member.comment:
                raise ValueError("an entry of its directory runs into the next")
    if not shapes:
        raise InputError(
            f"{source}: a zip archive without numpy arrays. Unpack an archive, save a spreadsheet as "
            "CSV, or save a tensor with numpy.save: pickles are never loaded."
        )

    def load(names: Sequence[str]) -> dict[str, np.ndarray]:
        arrays = {}
        with reporting_damage(source, ".npz"), zipfile.ZipFile(file) as archive:
            for name in names:
                with archive.open(members[name]) as content:
                    arrays[name] = read_npy(content, members[name].file_size, f"{source}: {name}", limit)
        return arrays

    return Variables(shapes, load)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    # The header's own length is not trusted either.
    start = io.BytesIO(file.read(1 << 14))
    read = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(start)
    return shape, dtype
