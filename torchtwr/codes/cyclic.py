"""Cyclic LDPC codes from Euclidean geometry, and the test of whether a code is cyclic."""

import numpy as np
import scipy.sparse
import torch

from torchtwr._util.errors import InputError, require_count
from torchtwr.codes.ldpc import LDPCCode

# For each order, a primitive polynomial of the field with order² elements.
_POLYNOMIALS = {4: 0x13, 8: 0x43, 16: 0x11D, 32: 0x409, 64: 0x1053}


def euclidean_code(order: int, stride: int = 1) -> LDPCCode:
    """The code whose checks are all cyclic shifts of a line in the plane over GF(order).

    The plane is GF(order²), with a primitive element a. The line is {a + b : b in GF(order)}, and its points
    are numbered by their exponents. Only every stride-th point is kept, so n = (order² - 1) / stride.

    >>> from torchtwr import euclidean_code
    >>> euclidean_code(64, 3)
    LDPCCode(n=1365, k=765, checks=1365)
    """
    if order not in _POLYNOMIALS:
        raise InputError(f"order must be one of {list(_POLYNOMIALS)}, but got {order!r}.")
    order, stride = int(order), require_count("stride", stride)
    points = order**2 - 1
    if points % stride:
        raise InputError(f"stride must divide order² - 1 = {points}, but got {stride}.")
    powers = [1]
    while len(powers) < points:
        powers.append(min(powers[-1] << 1, powers[-1] << 1 ^ _POLYNOMIALS[order]))
    subfield = {0, *powers[:: order + 1]}
    line = [index for index, point in enumerate(powers[::stride]) if point ^ powers[1] in subfield]
    n = points // stride
    checks = np.arange(n).repeat(len(line))
    columns = (checks + np.tile(np.array(line, int), n)) % n
    return LDPCCode(scipy.sparse.coo_array((np.ones(len(checks)), (checks, columns)), (n, n)))


def is_cyclic(code: object) -> bool:
    """Whether each shift of a codeword is one. It tries 64 random words, so it errs once in 2^64 at most."""
    if not isinstance(code, LDPCCode) or code.sent_positions is not None:
        return False
    messages = torch.randint(2, (64, code.k), generator=torch.Generator().manual_seed(0))
    return not (code.parity_checks @ code.encode(messages).roll(1, 1).numpy().T % 2).any()
