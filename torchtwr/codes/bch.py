"""Binary primitive narrow-sense BCH codes, and their shortened forms, as parity-check matrices."""

import numpy as np
import scipy.linalg

from torchtwr._util.errors import require_choice, require_size
from torchtwr.codes.ldpc import LDPCCode

# For each m, the customary primitive polynomial of GF(2^m).
_POLYNOMIALS = {3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x89, 8: 0x11D, 9: 0x211, 10: 0x409}
# A length of 2^m commonly means an extended code, so a shortened one must not pass for it.
_LENGTHS = [n for n in range(5, 1 << max(_POLYNOMIALS)) if n.bit_count() > 1]


def bch_code(n: int | None, k: int | None, bit_order: str = "lowest-first") -> LDPCCode:
    """bit_order: which power of x a word starts with. The message is the first k bits in both."""
    require_choice("bit_order", bit_order, ("lowest-first", "highest-first"))
    rule = f"n is 2^m - 1 up to {_LENGTHS[-1]}, or less for a shortened code. Extended codes are not built."
    n = require_size("n", n, _LENGTHS, rule)
    m = n.bit_length()
    full = (1 << m) - 1

    # The generator's roots are α, α², ... up to the designed distance, each with its conjugates.
    roots: set[int] = set()
    roots_by_k = {}
    for exponent in range(1, full):
        roots = roots | {(exponent << shift) % full for shift in range(m)}
        if len(roots) < n:
            roots_by_k[n - len(roots)] = roots
    k = require_size("k", k, sorted(roots_by_k), f"With n = {n}, k is one of {sorted(roots_by_k)}.")

    # The check polynomial has all the other roots, and its shifts are the rows.
    checks = _polynomial([each for each in range(full) if each not in roots_by_k[k]], m)
    if bit_order == "highest-first":
        checks = checks[::-1]
    matrix = scipy.linalg.toeplitz(np.arange(n - k) == 0, np.pad(checks, (0, n - k - 1)))
    return LDPCCode(matrix[:, full - n :])


def _polynomial(exponents: list[int], m: int) -> np.ndarray:
    """The product of x + α^e over the exponents, from its highest coefficient down."""
    full, powers = (1 << m) - 1, [1]
    while len(powers) < full:
        powers.append(min(powers[-1] << 1, powers[-1] << 1 ^ _POLYNOMIALS[m]))
    antilog, log = np.array(powers), np.argsort([0, *powers]) - 1
    product = np.array([1])
    for exponent in exponents:
        scaled = np.where(product > 0, antilog[(log[product] + exponent) % full], 0)
        product = np.append(product, 0) ^ np.append(0, scaled)
    return product
