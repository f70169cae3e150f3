"""Codes from matrix files."""

import os

from torchtwr.codes.alist import parse_alist
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.errors import InputError
from torchtwr.text import read_text


def load_code(path: str | os.PathLike[str]) -> LDPCCode:
    """Read a parity-check matrix in alist format, whatever the file's extension.

    Raises FileNotFoundError, or an InputError that names the file, the line and the cause.
    """
    name = os.fspath(path)
    matrix = parse_alist(read_text(path), name)
    try:
        return LDPCCode(matrix)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
