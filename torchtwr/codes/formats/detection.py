"""Tells a matrix file's format from its content."""

import bz2
import gzip
import io
import lzma
import os
from collections.abc import Callable
from typing import Any

from torchtwr.codes.formats import alist, arrays, dense, market, matlab, matrices, qc
from torchtwr.codes.formats.lines import Lines, number_in
from torchtwr.codes.formats.matrices import StoredCode
from torchtwr.errors import InputError
from torchtwr.io.text import decode_text, read_bytes

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def read_matrix(path: str | os.PathLike[str]) -> StoredCode:
    return parse_matrix(read_bytes(path, matrices.MAX_BYTES), os.fspath(path))


def parse_matrix(data: bytes, source: str) -> StoredCode:
    data = _decompressed(data, source)
    if data.startswith(b"\x93NUMPY"):
        return StoredCode(arrays.read_npy(data, source))
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return StoredCode(arrays.read_npz(data, source))
    if data.startswith((b"MATLAB 5.0", b"MATLAB 7.3", b"\x89HDF")) or data[124:128] in (b"\0\1IM", b"\1\0MI"):
        return StoredCode(matlab.read_mat(data, source))
    if matlab.is_version_4(data):
        return StoredCode(matlab.read_version_4(data, source))
    if data.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise InputError(f"{source}: pickles are never loaded; save the matrix with numpy.save")
    return _parse_text(Lines(decode_text(data, source), source))


def _decompressed(data: bytes, source: str) -> bytes:
    for signature, open_stream in _COMPRESSIONS.items():
        if data.startswith(signature):
            with matrices.reporting_damage(source, "compressed"), open_stream(io.BytesIO(data)) as stream:
                # Seeking measures the content without keeping it.
                matrices.require_bytes(source, stream.seek(matrices.MAX_BYTES + 1))
                stream.seek(0)
                return stream.read()
    return data


def _parse_text(lines: Lines) -> StoredCode:
    if any(market.is_banner(comment) for _, comment in lines.comments):
        return StoredCode(market.read_market(lines))
    octave_types = [comment for _, comment in lines.comments if comment.startswith("type: ")]
    if len(octave_types) > 1 or any(kind.startswith("type: sparse") for kind in octave_types):
        raise lines.error("Octave's text format is read only for one full matrix; use save -v7 code.mat H")
    if dense.unwrap_literal(lines):
        return StoredCode(dense.read_dense(lines))
    first, second = lines.peek(), lines.peek(1)
    if not first:
        raise lines.error("the file is empty or truncated: it holds no numbers")
    if len(first) not in (2, 3) or all(number_in(word) in (0, 1) for word in first):
        return StoredCode(dense.read_dense(lines))
    # The second line of an alist file always holds two numbers, and at least three lines follow it.
    if len(first) == 3 and second and (len(second) != 2 or (first[0] == "2" and len(lines.ahead) < 5)):
        return qc.read_qc(lines)
    is_row = all(number_in(word) in (0, 1) or set(word) <= {"0", "1"} for word in second)
    if second and len(second) != 2 and is_row:
        return StoredCode(dense.read_dense(lines, has_header=True))
    return alist.read_alist(lines)
