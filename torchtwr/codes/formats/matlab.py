"""MATLAB's .mat files, up to version 7.

scipy reads the values. It has no size limit and can crash on a damaged tag, so it is handed
only the chosen variable, unpacked and with its tags checked.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator

import scipy.io
import scipy.sparse

from torchtwr.codes.formats.matrices import choose, from_array, reporting_damage, require_bytes, require_size
from torchtwr.errors import InputError

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_NUMERIC_TAGS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS, _OBJECT_CLASS, _NUMERIC_CLASSES = 5, 17, range(5, 16)


def is_version_4(data: bytes) -> bool:
    """It has no signature: a header holds a type, two sizes, a complex flag and the name's length."""
    if len(data) < 20:
        return False
    kind, _, _, is_complex, name_length = struct.unpack_from("<5I", data)
    return kind < 60 and kind % 10 < 3 and is_complex < 2 and 1 < name_length <= 64


def read_version_4(data: bytes, source: str) -> scipy.sparse.csr_array:
    with reporting_damage(source, "MATLAB"):
        listing = scipy.io.whosmat(io.BytesIO(data))
        shapes = {name: None if kind == "char" else shape for name, shape, kind in listing}
        name = choose(shapes, source)
        require_size(f"{source}, variable {name}", shapes[name] or ())
        return _load(data, name, source)


def read_mat(data: bytes, source: str) -> scipy.sparse.csr_array:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(
            f"{source}: MATLAB v7.3 and other HDF5 files cannot be read; "
            "save it again with save('code.mat', 'H', '-v7')"
        )
    with reporting_damage(source, "MATLAB"):
        if data[126:_HEADER_BYTES] not in (b"IM", b"MI"):
            raise ValueError("its header is incomplete")
        order = "<" if data[126:_HEADER_BYTES] == b"IM" else ">"
        shapes: dict[str, tuple[int, ...] | None] = {}
        stored = {}
        for tag, content in _elements(data[_HEADER_BYTES:], order, is_padded=False):
            start = content[:1024]
            if tag == _COMPRESSED:
                start = zlib.decompressobj().decompress(content, 1024)[8:]
            name, shape = _describe(start, order)
            if name:  # the one without a name holds the insides of objects
                shapes[name], stored[name] = shape, (tag, content)
        name = choose(shapes, source)
        where, shape = f"{source}, variable {name}", shapes[name] or ()
        require_size(where, shape)
        tag, content = stored[name]
        if tag == _COMPRESSED:
            content = _unpacked(content, order, where)
        if _array_class(content, order) != _SPARSE_CLASS:
            require_bytes(where, math.prod(shape))
        if not {tag for tag, _ in _elements(content, order)} <= _NUMERIC_TAGS | {_UTF8}:
            raise ValueError("a part has an unknown type")
        variable = struct.pack(f"{order}II", _MATRIX, len(content)) + content
        return _load(data[:_HEADER_BYTES] + variable, name, source)


def _load(data: bytes, name: str, source: str) -> scipy.sparse.csr_array:
    array = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
    return from_array(array, f"{source}, variable {name}")


def _elements(data: bytes, order: str, is_padded: bool = True) -> Iterator[tuple[int, bytes]]:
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
        position += 8 + length + (-length % 8 if is_padded else 0)


def _array_class(variable: bytes, order: str) -> int:
    tag, length, flags = struct.unpack_from(f"{order}III", variable)
    if (tag, length) != (6, 8):
        raise ValueError("a variable starts without its flags")
    return flags & 0xFF


def _describe(variable: bytes, order: str) -> tuple[str, tuple[int, ...] | None]:
    kind = _array_class(variable, order)
    parts = (content for _, content in _elements(variable[16:], order))
    sizes = b"" if kind == _OBJECT_CLASS else next(parts)
    shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
    return next(parts).decode("latin-1"), shape if kind in _NUMERIC_CLASSES else None


def _unpacked(content: bytes, order: str, where: str) -> bytes:
    stream = zlib.decompressobj()
    _, length = struct.unpack(f"{order}II", stream.decompress(content, 8))
    require_bytes(where, length)
    variable = stream.decompress(stream.unconsumed_tail, length + 1)
    if len(variable) != length or not stream.eof:
        raise ValueError("a variable has another length than it states")
    return variable
