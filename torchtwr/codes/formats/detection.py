"""Tells a matrix file's format from its content."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from typing import Any

from torchtwr._util.errors import InputError, require_choice, require_count
from torchtwr._util.io.matlab import is_matlab
from torchtwr._util.io.numpy_files import NPY_START, ZIP_STARTS
from torchtwr._util.io.text import decode_text
from torchtwr._util.io.variables import reporting_damage, require_bytes
from torchtwr.codes.formats import (
    alist,
    arrays,
    dense,
    generators,
    indexed_rows,
    indices,
    literals,
    market,
    matrices,
    names,
    neal,
    octave,
    qc,
    source_text,
)
from torchtwr.codes.formats.lines import Lines, number_in
from torchtwr.codes.formats.matrices import StoredCode

FORMATS = ("pairs", "rows", "generator", "parity-check")
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_NOT_READ = {
    rb"\x80[\x02-\x05]": "pickles are never loaded; save the matrix with numpy.save",
    rb"\x80G\0\0": "Radford Neal's .gen format is not read; give the .pchk that it was made from",
    rb"Octave-1-[LB]": "Octave's binary format is not read; use save -v7 code.mat H",
    rb"IT\+\+[\0-\4]": "a binary file of IT++; write the matrix with its save_alist",
    rb"\xd0\xcf\x11\xe0": "an Excel or other Office file; save the matrix as CSV",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a PDF file or a picture; save the matrix as text",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|(?s:.{257})ustar[\0 ]": "a 7z, rar, zstd or tar archive; unpack it",
    rb"(?i)\s*<(!doctype html|html)": "a web page; download the raw file",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
    rb'\s*\{\s*"\w+"\s*:': "a JSON object; save the matrix alone, as a list of rows",
}


def parse_matrix(
    data: bytes,
    source: str,
    format: str | None = None,
    block_size: int | None = None,
    transpose: bool | None = None,
) -> StoredCode:
    require_choice("transpose", transpose, (None, True, False))
    if format is not None:
        require_choice("format", format, FORMATS)
    if block_size is not None:
        require_count("block_size", block_size)
        block_size = int(block_size)
        if format in indices.READERS:
            raise InputError(
                f"block_size is for a base matrix of shifts, so it cannot go with format {format!r}."
            )
    stored, headings = _parse(_decompressed(data, source), source, format, block_size)
    if not stored.parity_checks.nnz:
        raise InputError(f"{source}: the matrix is all zeros")
    if transpose is not None:
        stored = matrices.oriented(stored, source, transpose)
    if reason := names.why_generator(source, stored, headings, format):
        return StoredCode(generators.parity_checks_of(stored, source, reason), stored.punctured)
    return StoredCode(matrices.upright(stored, source), stored.punctured)


def _parse(
    data: bytes, source: str, format: str | None, block_size: int | None
) -> tuple[StoredCode, names.Headings]:
    needs_table = format in indices.READERS or block_size is not None
    wanted = "G" if format == "generator" else "H"
    if data.startswith(neal.START):
        if needs_table:
            raise InputError(f"{source}: Radford Neal's .pchk format is read without format or block_size")
        return neal.read_pchk(data, source), names.Headings([], [], is_h_format=True)
    if data.startswith((NPY_START, *ZIP_STARTS)) or is_matlab(data):
        name, array = arrays.read_array(data, source, wanted)
        where = f"{source}, variable {name}" if name else source
        if needs_table:
            stored = _parse_text(arrays.as_lines(array, where, format), format, block_size)
        else:
            stored = arrays.as_bits(array, where)
        return stored._replace(variable=name), names.Headings([], [])
    for signature, cause in _NOT_READ.items():
        if re.match(signature, data):
            raise InputError(f"{source}: {cause}")
    lines = Lines(source_text.plain_lines(decode_text(data, source), source), source)
    if saved := octave.keep_variable(lines, wanted):
        if needs_table and saved.is_sparse and format != "pairs":
            raise lines.error("a sparse matrix holds bits, and is read without format or block_size")
        headings = names.headings_of(lines)
        if needs_table and not saved.is_sparse:
            stored = _parse_text(lines, format, block_size)
        else:
            stored = octave.read_bits(lines, saved)
        return stored._replace(variable=saved.name), headings
    names.keep_section(lines, wanted)
    variable = literals.unwrap(lines, wanted)
    headings = names.headings_of(lines)
    stored = _parse_text(lines, format, block_size, is_literal=variable is not None)
    return stored._replace(variable=variable or names.variable_above(headings)), headings


def _decompressed(data: bytes, source: str) -> bytes:
    for signature, open_stream in _COMPRESSIONS.items():
        if data.startswith(signature):
            with reporting_damage(source, "compressed"), open_stream(io.BytesIO(data)) as stream:
                # Seeking measures the content without keeping it.
                require_bytes(source, stream.seek(matrices.MAX_BYTES + 1), matrices.MAX_BYTES)
                stream.seek(0)
                return stream.read()
    return data


def _parse_text(
    lines: Lines, format: str | None, block_size: int | None, is_literal: bool = False
) -> StoredCode:
    if any(market.is_banner(comment) for _, comment in lines.comments):
        if format == "rows" or block_size is not None:
            raise lines.error("a MatrixMarket file is read without format or block_size")
        return market.read_market(lines)
    if not lines.peek():
        raise lines.error("the file is empty or truncated: it holds no numbers")
    if block_size is not None:
        return qc.read_base_matrix(lines, block_size)
    if format in indices.READERS:
        return indices.READERS[format](lines)
    table = lines.ahead.copy()
    try:
        return dense.read_dense(lines) if is_literal else _parse_plain(lines)
    except InputError:
        lines.ahead = table
        if rows := indexed_rows.find_rows(lines, is_declared=False):
            return indices.read_indexed_rows(lines, rows)
        indices.refuse_known_form(lines.source, [line for _, line in table])
        raise


def _parse_plain(lines: Lines) -> StoredCode:
    first, second = lines.peek(), lines.peek(1)
    if len(first) not in (2, 3) or all(number_in(word) in (0, 1) for word in first):
        return dense.read_dense(lines)
    # The second line of an alist file always holds two numbers, and at least three lines follow it.
    if len(first) == 3 and second and (len(second) != 2 or (first[0] == "2" and len(lines.ahead) < 5)):
        return qc.read_qc(lines)
    is_row = all(number_in(word) in (0, 1) or set(word) <= {"0", "1"} for word in second)
    if second and len(second) != 2 and is_row:
        return dense.read_dense(lines, has_header=True)
    return alist.read_alist(lines)
