"""The parity checks of the code that a generator matrix spans."""

import warnings

import numpy as np
import scipy.sparse

from torchtwr._util.errors import InputError
from torchtwr.codes.formats.matrices import StoredCode, ones_at, require_size
from torchtwr.codes.gf2 import row_reduce, to_bytes

_MAX_ENTRIES = 1 << 26  # the elimination is dense


def has_generator_form(stored: StoredCode) -> bool:
    """Every G is the H of the dual code, so this asks for the textbook's G, and for what is rare in an H."""
    matrix = stored.parity_checks
    if matrix.shape[0] > matrix.shape[1] and stored.remedy:
        matrix = matrix.T.tocsr()
    rows, n = matrix.shape
    if not 3 <= n - rows <= rows or rows < 4 or 4 * (matrix.nnz - rows) < rows * (n - rows):
        return False
    identity = scipy.sparse.eye_array(rows)
    return not (matrix[:, :rows] != identity).nnz and bool((matrix[:, -rows:] != identity).nnz)


def parity_checks_of(stored: StoredCode, source: str, reason: str) -> scipy.sparse.csr_array:
    """[Pᵀ I] for G = [I P], with I in G's leftmost independent columns. reason: why it is taken for G."""
    generator, layout = stored.parity_checks, ""
    rows, n = generator.shape
    if rows * n > _MAX_ENTRIES:
        raise InputError(
            f"{source}: a generator matrix ({reason}) of {rows:,} x {n:,} is past the limit of "
            f"{_MAX_ENTRIES:,} entries; give the parity-check matrix"
        )
    pivots, reduced = _echelon(generator)
    if rows > n == len(pivots) and stored.remedy:  # as it stands it would span every word
        pivots, reduced = _echelon(generator.T)
        n, layout = rows, " with rows and columns swapped"
    elif rows > n:
        layout = f" of {rows} dependent rows (transpose it if its columns are the codewords)"
    if len(pivots) == n:
        raise InputError(
            f"{source}: as a generator matrix ({reason}) it has rank {n}, which leaves no checks"
        )
    free = np.setdiff1d(np.arange(n), pivots)
    parity = reduced[:, free]
    require_size(source, (len(free), n), int(np.count_nonzero(parity)) + len(free))
    messages, checks = np.nonzero(parity)
    warnings.warn(
        f"{source}: read as a generator matrix{layout}, since {reason}. H is derived from it: "
        f"n = {n}, k = {len(pivots)}. Message passing may do worse on it than on a sparse H. "
        'If the file holds H, give format = "parity-check" (--format parity-check).',
        stacklevel=2,
    )
    return ones_at(np.r_[checks, np.arange(len(free))], np.r_[pivots[messages], free], (len(free), n))


def _echelon(matrix: scipy.sparse.csr_array | scipy.sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """The pivot columns, as far left as possible, and their reduced rows."""
    n = matrix.shape[1]
    # row_reduce takes its pivots from the right, so the columns go in backwards.
    packed = np.packbits(matrix.astype(np.uint8).toarray()[:, ::-1], axis=1, bitorder="little")
    reduced = row_reduce(int.from_bytes(row.tobytes(), "little") for row in packed)
    bits = np.unpackbits(to_bytes(list(reduced.values()), n), axis=1, count=n, bitorder="little")
    return n - 1 - np.array(list(reduced)), bits[:, ::-1]
