"""AFF3CT's .qc format: a header, a base matrix of circulant shifts, and perhaps a puncturing line."""

import warnings

import numpy as np

from torchtwr.codes.formats.lines import Lines
from torchtwr.codes.formats.matrices import StoredCode, ones_at, require_size

_EMPTY_BLOCK = ("-", "\N{EN DASH}", "\N{MINUS SIGN}1")  # as standards print it


def read_qc(lines: Lines) -> StoredCode:
    columns, rows, size = lines.read("the header")
    header, header_line = lines.where, lines.number
    if size < 1:
        raise lines.error(f"the block size of a .qc file must be at least 1, got {size}")
    require_size(header, (rows * size, columns * size))
    swapped = len(lines.peek()) == rows > columns
    if swapped:
        rows, columns = columns, rows
    shifts = np.array([_read_shifts(lines, f"block row {row + 1} of {rows}", columns) for row in range(rows)])
    punctured = _read_puncturing(lines, columns) if lines.ahead else []
    lines.require_end("the puncturing line")
    if size > 1 and np.isin(shifts, (0, 1)).all():
        raise lines.error(
            "zeros and ones under three header numbers may be shifts or bits; "
            "for a plain matrix, remove the header",
            header_line,
        )
    block_rows, block_columns = np.nonzero(shifts >= 0)
    require_size(header, (rows * size, columns * size), len(block_rows) * size)
    if not len(block_rows):
        raise lines.error("every block is empty")
    if swapped:
        warnings.warn(f"{header}: rows and columns are swapped; reading {rows} block rows.", stacklevel=2)
    if shifts.max() >= size:
        warnings.warn(
            f"{header}: shifts reach {shifts.max()}, and are taken modulo the block size {size} as in AFF3CT "
            "and 5G. If the table is meant to be scaled, as most of WiMAX's are, scale it first.",
            stacklevel=2,
        )
    steps = np.arange(size)
    matrix = ones_at(
        (block_rows[:, None] * size + steps).ravel(),
        (block_columns[:, None] * size + (shifts[block_rows, block_columns, None] + steps) % size).ravel(),
        (rows * size, columns * size),
    )
    return StoredCode(matrix, [block * size + step for block in punctured for step in range(size)])


def _read_shifts(lines: Lines, what: str, columns: int) -> list[int]:
    shifts = [-1 if word in _EMPTY_BLOCK else lines.whole(word, what) for word in lines.words(what)]
    if len(shifts) < columns and not lines.ahead:
        raise lines.error(f"the file is truncated: it ends within {what}")
    if len(shifts) != columns:
        raise lines.error(
            f"{what} has {len(shifts)} shifts, but the header of this .qc file says {columns} "
            "(if its third number is a field size: a non-binary code cannot be read)"
        )
    for shift in shifts:
        if not -1 <= shift < 2**31:
            raise lines.error(f"the shift {shift} is out of range; -1 marks an empty block")
    return shifts


def _read_puncturing(lines: Lines, columns: int) -> list[int]:
    pattern = lines.read("the puncturing line")
    if len(pattern) != columns or not {1} <= set(pattern) <= {0, 1}:
        raise lines.error(
            f"after the block rows that the header counts, only a puncturing line may follow: {columns} "
            "times 1 (sent) or 0 (not sent), with at least one 1"
        )
    return [block for block, is_sent in enumerate(pattern) if not is_sent]
