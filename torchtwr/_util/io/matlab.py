"""MATLAB's .mat files of every version.

scipy reads the values up to version 7. It has no size limit, and can crash or loop on a damaged
header, so it is handed one variable at a time, unpacked and with its sizes and tags checked.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

import scipy.io

from torchtwr._util.io.hdf5 import hdf5_variables
from torchtwr._util.io.variables import Variables, reporting_damage, require_bytes

HEADER_BYTES = 128
_HDF5_STARTS = (b"MATLAB 7.3", b"\x89HDF")
_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TAGS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_TEXT_CLASS, _SPARSE_CLASS, _OBJECT_CLASS, _NUMERIC_CLASSES = 4, 5, 17, range(5, 16)
_VERSION_4_BYTES = (8, 4, 4, 2, 2, 1)  # by the tens of a variable's type


def is_matlab(start: bytes) -> bool:
    """start: a file's first HEADER_BYTES, or more."""
    has_header = start.startswith((b"MATLAB 5.0", *_HDF5_STARTS)) or start[124:HEADER_BYTES] in _ORDERS
    return has_header or _version_4_order(start) is not None


def matlab_variables(file: IO[bytes], source: str, limit: int) -> Variables:
    """Numbers load as dense or sparse arrays, text as strings, and anything else as a bare object."""
    with reporting_damage(source, "MATLAB"):
        size = file.seek(0, io.SEEK_END)
        header = _read(file, 0, HEADER_BYTES)
        if header.startswith(_HDF5_STARTS) or header[124:] == b"\0\2IM":
            return hdf5_variables(file, source, limit)
        if order := _ORDERS.get(header[124:]):
            listing = list(_list_version_5(file, size, order))
        elif old_order := _version_4_order(header):
            listing = list(_list_version_4(file, size, old_order))
        else:
            raise ValueError("it has no whole header")
    places = {name: (start, length) for name, _, start, length in listing}

    def load(names: Sequence[str]) -> dict[str, Any]:
        values = {}
        with reporting_damage(source, "MATLAB"):
            for name in names:
                where = f"{source}, variable {name}"
                require_bytes(where, places[name][1], limit)
                stored = _read(file, *places[name])
                data = _checked(header, stored, order, where, limit) if order else stored
                values[name] = scipy.io.loadmat(io.BytesIO(data))[name] if data else object()
        return values

    return Variables({name: shape for name, shape, _, _ in listing}, load)


_Entry = tuple[str, tuple[int, ...] | None, int, int]  # name, shape, first byte, bytes


def _read(file: IO[bytes], start: int, length: int) -> bytes:
    file.seek(start)
    return file.read(length)


def _version_4_order(start: bytes) -> str | None:
    """It has no signature: a header holds a type, two sizes, a complex flag and the name's length."""
    for order, first in (("<", 0), (">", 1000)) if len(start) >= 20 else ():
        kind, _, _, is_complex, name_length = struct.unpack_from(f"{order}5I", start)
        if 0 <= kind - first < 60 and kind % 10 < 3 and is_complex < 2 and 1 < name_length <= 64:
            return order
    return None


def _list_version_4(file: IO[bytes], size: int, order: str) -> Iterator[_Entry]:
    start = 0
    while start < size:
        header = _read(file, start, 20)
        if _version_4_order(header) != order:
            raise ValueError("a variable starts without its header")
        kind, rows, columns, is_complex, name_length = struct.unpack(f"{order}5I", header)
        parts = 2 if is_complex and kind % 10 != 2 else 1
        length = 20 + name_length + parts * rows * columns * _VERSION_4_BYTES[kind // 10 % 10]
        if start + length > size or max(rows, columns) > size:
            raise ValueError("it ends within a variable")
        [(name, shape, form)] = scipy.io.whosmat(io.BytesIO(_read(file, start, length)))
        yield name, None if form == "char" else shape, start, length
        start += length


def _list_version_5(file: IO[bytes], size: int, order: str) -> Iterator[_Entry]:
    start = HEADER_BYTES
    while start < size:
        tag, length = struct.unpack(f"{order}II", _read(file, start, 8))
        if tag not in (_MATRIX, _COMPRESSED):
            raise ValueError("a variable has an unknown type")
        if start + 8 + length > size:
            raise ValueError("it ends within a variable")
        opening = file.read(min(length, 4096))
        if tag == _COMPRESSED:
            opening = zlib.decompressobj().decompress(opening, 1024)[8:]
        name, kind, shape = _describe(memoryview(opening), order)
        if name:  # the one without a name holds the insides of objects
            yield name, shape if kind in _NUMERIC_CLASSES else None, start, 8 + length
        start += 8 + length


def _checked(header: bytes, stored: bytes, order: str, where: str, limit: int) -> bytes | None:
    """A file of this variable alone, or None if it holds neither numbers nor text."""
    content = memoryview(stored)[8:]
    if struct.unpack_from(f"{order}I", stored)[0] == _COMPRESSED:
        stream = zlib.decompressobj()
        _, length = struct.unpack(f"{order}II", stream.decompress(content, 8))
        require_bytes(where, length, limit)
        content = memoryview(stream.decompress(stream.unconsumed_tail, length + 1))
        if len(content) != length or not stream.eof:
            raise ValueError("a variable has another length than it states")
    _, kind, shape = _describe(content, order)
    if kind != _TEXT_CLASS and kind not in _NUMERIC_CLASSES:
        return None
    if min(shape) < 0 or (kind != _SPARSE_CLASS and math.prod(shape) > len(content)):
        raise ValueError(f"a variable is too short for its shape, {list(shape)}")
    tags = [tag for tag, _ in _elements(content, order)]
    if not set(tags) <= _VALUE_TAGS:
        raise ValueError("a part has an unknown type")
    is_complex = bool(struct.unpack_from(f"{order}I", content, 8)[0] & 0x800)
    if len(tags) != (6 if kind == _SPARSE_CLASS else 4) + is_complex:
        raise ValueError("a variable has other parts than its flags say")
    return b"".join(
        [b"MATLAB 5.0".ljust(124), header[124:], struct.pack(f"{order}II", _MATRIX, len(content)), content]
    )


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        tag, length = struct.unpack_from(f"{order}II", data, position)
        if tag >> 16:  # up to four bytes are packed into the tag
            yield tag & 0xFFFF, data[position + 4 : position + 4 + (tag >> 16)]
            position += 8
            continue
        if position + 8 + length > len(data):
            raise ValueError("it ends within a variable")
        yield tag, data[position + 8 : position + 8 + length]
        position += 8 + length + -length % 8


def _describe(variable: memoryview, order: str) -> tuple[str, int, tuple[int, ...]]:
    """Its name, class and shape."""
    tag, length, flags = struct.unpack_from(f"{order}III", variable)
    if (tag, length) != (6, 8):
        raise ValueError("a variable starts without its flags")
    parts = (content for _, content in _elements(variable[16:], order))
    sizes = b"" if flags & 0xFF == _OBJECT_CLASS else next(parts)
    return str(next(parts), "latin-1"), flags & 0xFF, struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
