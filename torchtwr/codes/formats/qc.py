"""Base matrices of circulant shifts: bare, or in AFF3CT's .qc format with a header and perhaps puncturing."""

import numpy as np
import scipy.sparse

from torchtwr.codes.formats.lines import Lines
from torchtwr.codes.formats.matrices import StoredCode, ones_at, require_size

EMPTY_BLOCK = (
    "-",
    "\N{EN DASH}",
    "\N{EM DASH}",
    "\N{MINUS SIGN}",
    "\N{EN DASH}1",
    "\N{MINUS SIGN}1",
)  # as standards print it


def read_qc(lines: Lines) -> StoredCode:
    columns, rows, size = lines.read("the header")
    header_line = lines.number
    if size < 1:
        raise lines.error(f"the block size of a .qc file must be at least 1, got {size}")
    if len(lines.peek()) in (rows, columns) or min(rows, columns) < 1:  # else the first row shows the cause
        require_size(lines.where, (rows * size, columns * size))
    swapped = len(lines.peek()) == rows > columns
    if swapped:
        rows, columns = columns, rows
    basis = (
        f"the header of this .qc file says {columns} "
        "(if its third number is a field size: a non-binary code cannot be read)"
    )
    shifts = np.array(
        [_read_shifts(lines, f"block row {row + 1} of {rows}", columns, basis) for row in range(rows)]
    )
    punctured = _read_puncturing(lines, columns) if lines.ahead else []
    lines.require_end("the puncturing line")
    if size > 1 and np.isin(shifts, (0, 1)).all():
        raise lines.error(
            "zeros and ones under three header numbers may be shifts or bits; "
            "for a plain matrix, remove the header",
            header_line,
        )
    if swapped:
        lines.warn(f"rows and columns are swapped; reading {rows} block rows.")
    unsent = [block * size + step for block in punctured for step in range(size)]
    return StoredCode(
        _expanded(lines, shifts, size), unsent, may_be_transposed=lines.remedy_if_tall is not None
    )


def read_base_matrix(lines: Lines, size: int) -> StoredCode:
    first, columns, rows = lines.peek(), len(lines.peek(1) or lines.peek()), len(lines.ahead)
    if len(first) == 3 and (columns != 3 or first == ["3", str(rows - 1), str(size)]):
        if lines.whole(first[2], "the header") != size:
            raise lines.error(
                f"this header gives the block size {first[2]}, but block_size is {size}", lines.ahead[0][0]
            )
        return read_qc(lines)
    if len(first) == 2 != columns and sorted(first) == sorted([str(rows - 1), str(columns)]):
        lines.words("the sizes")
        rows -= 1
    columns = len(lines.peek())
    require_size(lines.where, (rows * size, columns * size))
    basis = f"the first has {columns}; block_size is for a base matrix of shifts"
    shifts = np.array([_read_shifts(lines, f"block row {row + 1}", columns, basis) for row in range(rows)])
    if size > 2 and np.isin(shifts, (0, 1)).all():
        lines.warn(
            "its zeros and ones are read as shifts, so no block is empty. If they are bits, drop block_size."
        )
    elif shifts.max() > 3 and set(shifts[-1]) == {0, 1}:
        lines.warn(
            "the last line is read as shifts. A puncturing line needs the header 'COLUMNS ROWS BLOCK_SIZE'."
        )
    elif (
        shifts.min() < 0 and columns > 3 and any((shifts[0] == np.arange(columns) + a).all() for a in (0, 1))
    ):
        lines.warn("the first line is read as shifts. If it numbers the columns, remove it.")
    return StoredCode(_expanded(lines, shifts, size), may_be_transposed=lines.remedy_if_tall is not None)


def _expanded(lines: Lines, shifts: np.ndarray, size: int) -> scipy.sparse.csr_array:
    shape = shifts.shape[0] * size, shifts.shape[1] * size
    block_rows, block_columns = np.nonzero(shifts >= 0)
    require_size(lines.source, shape, len(block_rows) * size)
    if not len(block_rows):
        raise lines.error("every block is empty")
    if shifts.max() >= size:
        lines.warn(
            f"shifts reach {shifts.max()}, and are taken modulo the block size {size} as in AFF3CT "
            "and 5G. If the table is meant to be scaled, as most of WiMAX's are, scale it first."
        )
    steps = np.arange(size)
    return ones_at(
        (block_rows[:, None] * size + steps).ravel(),
        (block_columns[:, None] * size + (shifts[block_rows, block_columns, None] + steps) % size).ravel(),
        shape,
    )


def _read_shifts(lines: Lines, what: str, columns: int, basis: str) -> list[int]:
    shifts = [-1 if word in EMPTY_BLOCK else lines.whole(word, what) for word in lines.words(what)]
    if len(shifts) < columns and not lines.ahead:
        raise lines.error(f"the file is truncated: it ends within {what}")
    if len(shifts) != columns:
        raise lines.error(f"{what} has {len(shifts)} shifts, but {basis}")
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
