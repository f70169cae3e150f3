"""What all formats share: size limits, and orientation."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from torchtwr._util.errors import InputError

MAX_SIZE = 1_000_000  # rows or columns
MAX_ONES = 20_000_000
MAX_BYTES = 512 << 20  # of a file, or of what it unpacks to


class StoredCode(NamedTuple):
    """A reader gives the matrix as the file has it; `parse_matrix` makes that H, the right way round."""

    parity_checks: scipy.sparse.csr_array
    punctured: Sequence[int] = ()
    remedy: str | None = None  # how to keep a tall matrix as it is; None where the file already does
    variable: str = ""
    may_be_transposed: bool = False  # if so, a tall matrix without a remedy stays as it is, with a warning


def require_size(where: str, shape: Sequence[int], ones: int = 0) -> None:
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(
            f"{where}: expected a matrix of at least one row and column, got shape {list(shape)}"
        )
    if max(shape) > MAX_SIZE:
        raise InputError(
            f"{where}: the size {max(shape):,} is past the limit of {MAX_SIZE:,} rows or columns"
        )
    if ones > MAX_ONES:
        raise InputError(f"{where}: {ones:,} entries are past the limit of {MAX_ONES:,} ones")


def ones_at(rows: ArrayLike, columns: ArrayLike, shape: Sequence[int]) -> scipy.sparse.csr_array:
    edges = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
    return scipy.sparse.csr_array((np.ones(len(edges[0]), np.int32), edges), shape=(shape[0], shape[1]))


def nonzero_entries(array: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values, of a dense or sparse array."""
    if isinstance(array, np.ndarray):
        rows, columns = np.nonzero(array)
        return rows, columns, array[rows, columns]
    entries = array.tocoo(copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries.row, entries.col, entries.data


def from_array(array: Any, where: str) -> scipy.sparse.csr_array:
    """The ones in a dense or sparse array from a binary file."""
    require_size(where, array.shape)
    if hasattr(array, "indptr"):  # scipy's conversions trust the indices
        array.check_format(full_check=True)
        if (np.diff(array.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
    count = int(np.count_nonzero(array)) if isinstance(array, np.ndarray) else array.nnz
    require_size(where, array.shape, count)
    rows, columns, values = nonzero_entries(array)
    if (wrong := np.flatnonzero(values != 1)).size:
        first = wrong[0]
        raise InputError(
            f"{where}: row {rows[first] + 1}, column {columns[first] + 1} (counted from 1) holds "
            f"{values[first]}; {why_not_a_bit(values[first])}"
        )
    return ones_at(rows, columns, array.shape)


def why_not_a_bit(value: complex | None) -> str:
    """value: None for a word that is no number."""
    if value is None:
        return "expected 0 or 1"
    return (
        "the entries must be 0 or 1. A base matrix of shifts needs block_size (--block-size), "
        "and a non-binary code cannot be read"
    )


def upright(stored: StoredCode, where: str) -> scipy.sparse.csr_array:
    """Warns of a tall matrix, and turns it round if its format leaves the orientation open."""
    rows, columns = stored.parity_checks.shape
    if rows > columns and stored.remedy:
        warnings.warn(
            f"{where}: rows and columns are swapped, since it has more checks than columns; reading it "
            f"transposed, as {columns} checks on {rows} bits. If it does have more checks than bits, "
            f"give transpose = false (--no-transpose), or {stored.remedy}.",
            stacklevel=2,
        )
        return stored.parity_checks.T.tocsr()
    if rows > columns and stored.may_be_transposed:
        warnings.warn(
            f"{where}: read as {rows} checks on {columns} bits, which is more checks than columns. If it is "
            "transposed, give transpose = true (--transpose), and if it is right, transpose = false "
            "(--no-transpose).",
            stacklevel=2,
        )
    return stored.parity_checks


def oriented(stored: StoredCode, where: str, transpose: bool) -> StoredCode:
    """As the user says, which leaves nothing to guess."""
    if transpose and stored.punctured and not stored.remedy:
        raise InputError(f"{where}: the file punctures its columns, so those are the bits; drop transpose")
    matrix = stored.parity_checks.T.tocsr() if transpose else stored.parity_checks
    return stored._replace(parity_checks=matrix, remedy=None, may_be_transposed=False)
