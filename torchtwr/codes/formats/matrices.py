"""What all formats share: size limits, orientation, and the choice among several matrices."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from torchtwr.errors import InputError

MAX_SIZE = 1_000_000  # rows or columns
MAX_ONES = 20_000_000
MAX_BYTES = 512 << 20  # of a file, or of what it unpacks to


class StoredCode(NamedTuple):
    parity_checks: scipy.sparse.csr_array
    punctured: Sequence[int] = ()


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


def require_bytes(where: str, count: int) -> None:
    if count > MAX_BYTES:
        raise InputError(
            f"{where}: the content is past the limit of {MAX_BYTES >> 20} MiB; use a sparse format"
        )


@contextmanager
def reporting_damage(where: str, kind: str) -> Iterator[None]:
    """For calls into libraries, whose readers fail on a damaged file with exceptions of any type."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{where}: the {kind} file is truncated or damaged ({error!s:.120})") from error


def ones_at(rows: ArrayLike, columns: ArrayLike, shape: Sequence[int]) -> scipy.sparse.csr_array:
    edges = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
    return scipy.sparse.csr_array((np.ones(len(edges[0]), np.int32), edges), shape=(shape[0], shape[1]))


def from_array(array: Any, where: str) -> scipy.sparse.csr_array:
    """The parity checks in a dense or sparse array from a binary file."""
    require_size(where, array.shape)
    if not isinstance(array, np.ndarray):
        if hasattr(array, "indptr"):  # scipy's conversions trust the indices
            array.check_format(full_check=True)
            if (np.diff(array.indptr) < 0).any():
                raise ValueError("its index pointers decrease")
        require_size(where, array.shape, array.nnz)
        entries = array.tocoo()
        entries.sum_duplicates()
        entries.eliminate_zeros()
        rows, columns, values = entries.row, entries.col, entries.data
    else:
        require_size(where, array.shape, int(np.count_nonzero(array)))
        rows, columns = np.nonzero(array)
        values = array[rows, columns]
    if (wrong := np.flatnonzero(values != 1)).size:
        first = wrong[0]
        raise InputError(
            f"{where}: row {rows[first] + 1}, column {columns[first] + 1} (counted from 1) holds "
            f"{values[first]}; {why_not_a_bit(values[first])}"
        )
    return upright(ones_at(rows, columns, array.shape), where, "pass the array to torchtwr.LDPCCode")


def why_not_a_bit(value: complex | None) -> str:
    """value: None for a word that is no number."""
    if value is None:
        return "expected 0 or 1"
    if value == -1:
        return "if this is a base matrix of shifts, save it as text under a line 'COLUMNS ROWS BLOCK_SIZE'"
    return "the entries must be 0 or 1, and a non-binary code cannot be read"


def upright(matrix: scipy.sparse.csr_array, where: str, remedy: str | None) -> scipy.sparse.csr_array:
    """Turns a tall matrix round. remedy: how to prevent that, or None where the file already does."""
    if not matrix.nnz:
        raise InputError(f"{where}: the matrix is all zeros")
    if remedy is None or matrix.shape[0] <= matrix.shape[1]:
        return matrix
    warn_swapped(where, matrix.shape[1], matrix.shape[0], remedy)
    return matrix.T.tocsr()


def warn_swapped(where: str, checks: int, bits: int, remedy: str) -> None:
    warnings.warn(
        f"{where}: rows and columns are swapped; reading it as {checks} checks on {bits} bits. "
        f"If it does have more checks than bits, {remedy}.",
        stacklevel=2,
    )


def choose(shapes: Mapping[str, Sequence[int] | None], source: str) -> str:
    """The variable that holds the parity checks. A shape of None marks one that is no array of numbers."""
    flat = {name: shape for name, shape in shapes.items() if shape is not None and len(shape) == 2}
    matrices = [name for name, shape in flat.items() if min(shape) > 1]
    if "H" in flat:
        return "H"
    if "h" in matrices:
        return "h"
    if len(matrices) == 1 and matrices[0].upper() != "G":
        return matrices[0]
    if len(matrices) == 1:
        cause = "the only matrix is named like a generator matrix"
    else:
        cause = "there are several matrices" if matrices else "there is no matrix of numbers at the top level"
    listing = ", ".join(
        f"{name!r:.40}" + (f" ({' x '.join(map(str, shape))})" if shape else "")
        for name, shape in shapes.items()
        if name in matrices or not matrices
    )
    raise InputError(f"{source}: {cause}: {listing or 'it is empty'}. Save the parity-check matrix as H.")
