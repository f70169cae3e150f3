"""Radford Neal's binary .pchk: int32 magic, rows, columns, then each -row and its columns from 1, and 0."""

import numpy as np

from torchtwr._util.errors import InputError
from torchtwr.codes.formats.matrices import StoredCode, ones_at, require_size

START = b"\x80P\0\0"


def read_pchk(data: bytes, source: str) -> StoredCode:
    numbers = np.frombuffer(data, "<i4", len(data) // 4)
    if len(data) % 4 or len(numbers) < 4 or numbers[-1]:
        raise InputError(f"{source}: the .pchk file is truncated: it does not end in 0")
    shape, body = numbers[1:3].tolist(), numbers[3:-1].astype(np.int64)
    require_size(source, shape, int((body > 0).sum()))
    if (wrong := (body == 0) | (body < -shape[0]) | (body > shape[1])).any() or (body[:1] > 0).any():
        raise InputError(
            f"{source}: the .pchk file is damaged: {body[wrong.argmax()]} at byte {12 + 4 * wrong.argmax()} "
            f"has no place in a matrix of {shape[0]} x {shape[1]}"
        )
    rows = -body[body < 0][np.cumsum(body < 0) - 1]
    matrix = ones_at(rows[body > 0] - 1, body[body > 0] - 1, shape)
    if (matrix.data > 1).any():
        raise InputError(f"{source}: the .pchk file is damaged: a row lists a column twice")
    return StoredCode(matrix, may_be_transposed=True)
