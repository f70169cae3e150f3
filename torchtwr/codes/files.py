"""Codes from and to matrix files."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from torchtwr._util.errors import InputError, naming
from torchtwr._util.io.atomic import write_atomically
from torchtwr._util.io.text import read_bytes
from torchtwr._util.progress import slow_step
from torchtwr.codes.formats import matrices
from torchtwr.codes.formats.alist import format_alist
from torchtwr.codes.formats.detection import parse_matrix
from torchtwr.codes.ldpc import LDPCCode


@slow_step("Reading the matrix")
def load_code(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    block_size: int | None = None,
    punctured: Iterable[int] | None = None,
    transpose: bool | None = None,
) -> LDPCCode:
    """Read a code's matrix: alist, .qc, .pchk, dense text or CSV, MatrixMarket, .npy, .npz, .mat or Octave's.

    The format is told from the content. Where the extension, variable or heading says that it is a
    generator matrix, H is derived from it, with a warning. Raises FileNotFoundError, or an InputError
    that names the file, the line and the cause.

    Args:
        format: "pairs" (a row and a column per line) or "rows" (a check's columns per line), counted
            from 0 or 1; or "generator" or "parity-check", whatever the names say.
        block_size: the size of the circulants, for a base matrix of shifts without a header.
        punctured: the columns that are not sent, counted from 0, in place of the file's.
        transpose: True if the file has a row for each bit, and False if it has one for each check. By
            default more checks than columns give a warning.

    >>> from torchtwr import load_code, regular_code, save_alist
    >>> save_alist(regular_code(96), "mine.alist")
    >>> load_code("mine.alist")
    LDPCCode(n=96, k=48, checks=48)
    """
    source = os.fspath(path)
    stored = parse_matrix(read_bytes(path, matrices.MAX_BYTES), source, format, block_size, transpose)
    with naming(source):
        code = LDPCCode(stored.parity_checks, punctured=stored.punctured if punctured is None else punctured)
    if stored.punctured and _unsent(code) != list(stored.punctured):
        warnings.warn(
            f"{source}: punctured takes the place of the file's own {len(stored.punctured)} "
            "punctured columns.",
            stacklevel=2,
        )
    return code


def _unsent(code: LDPCCode) -> list[int]:
    sent = range(code.variables) if code.sent_positions is None else code.sent_positions.tolist()
    return sorted(set(range(code.variables)).difference(sent))


def save_alist(code: LDPCCode, path: str | os.PathLike[str]) -> None:
    """Write a code as an alist file, from which `load_code` gives the same code.

    The format has no puncturing, so that goes into a comment, with a warning.

    >>> from torchtwr import LDPCCode, save_alist
    >>> save_alist(LDPCCode([[1, 1, 1]]), "parity.alist")
    """
    if not isinstance(code, LDPCCode):
        raise InputError(f"save_alist takes an LDPCCode and then a path, but got {type(code).__name__}.")
    punctured = _unsent(code)
    write_atomically(Path(path), format_alist(code.parity_checks, punctured).encode())
    if punctured:
        warnings.warn(
            f"{os.fspath(path)}: the {len(punctured)} punctured columns are in a comment that only torchtwr "
            f"reads; other programs will send all {code.variables} bits.",
            stacklevel=2,
        )
