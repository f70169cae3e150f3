"""Codes from and to matrix files."""

import os
import warnings
from pathlib import Path

from torchtwr.codes.formats.alist import format_alist
from torchtwr.codes.formats.detection import read_matrix
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.errors import InputError
from torchtwr.io.atomic import write_atomically


def load_code(path: str | os.PathLike[str]) -> LDPCCode:
    """Read a parity-check matrix: alist, .qc, dense text or CSV, MatrixMarket, .npy, .npz or .mat.

    The format is told from the content, whatever the extension. Raises FileNotFoundError, or an
    InputError that names the file, the line and the cause.

    >>> from torchtwr import load_code, regular_code, save_alist
    >>> save_alist(regular_code(96), "mine.alist")
    >>> load_code("mine.alist")
    LDPCCode(n=96, k=48, checks=48)
    """
    stored = read_matrix(path)
    try:
        return LDPCCode(stored.parity_checks, punctured=stored.punctured)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from error


def save_alist(code: LDPCCode, path: str | os.PathLike[str]) -> None:
    """Write a code as an alist file, from which `load_code` gives the same code.

    The format has no puncturing, so that goes into a comment, with a warning.

    >>> from torchtwr import LDPCCode, save_alist
    >>> save_alist(LDPCCode([[1, 1, 1]]), "parity.alist")
    """
    if not isinstance(code, LDPCCode):
        raise InputError(f"save_alist takes an LDPCCode and then a path, but got {type(code).__name__}.")
    sent = range(code.variables) if code.sent_positions is None else code.sent_positions.tolist()
    punctured = sorted(set(range(code.variables)).difference(sent))
    write_atomically(Path(path), format_alist(code.parity_checks, punctured).encode())
    if punctured:
        warnings.warn(
            f"{os.fspath(path)}: the {len(punctured)} punctured columns are in a comment that only torchtwr "
            f"reads; other programs will send all {code.variables} bits.",
            stacklevel=2,
        )
