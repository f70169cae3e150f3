"""The turbo codes of LTE (3GPP TS 36.212) and of CCSDS 131.0-B."""

import torch

from torchtwr._util.errors import require_size
from torchtwr.codes.sionna_tables import lte_permutation
from torchtwr.codes.turbo import TurboCode

_LTE_SIZES = [*range(40, 512, 8), *range(512, 1024, 16), *range(1024, 2048, 32), *range(2048, 6145, 64)]
_CCSDS_SIZES = [1784, 3568, 7136, 8920]
# By the inverse of the rate: the generators, and which of them encoders a and b send in successive steps.
_CCSDS_OUTPUTS = {
    2: (["33"], [[1], [0]], [[0], [1]]),
    3: (["33"], [[1]], [[1]]),
    4: (["33", "25", "37"], [[0, 1, 1]], [[1, 0, 0]]),
    6: (["33", "25", "37"], [[1, 1, 1]], [[1, 0, 1]]),
}


def lte_code(n: int | None, k: int | None) -> TurboCode:
    lengths = "n is 3k + 12, without rate matching."
    if k is None and n is not None:
        k = require_size("n", n, [3 * size + 12 for size in _LTE_SIZES], lengths) // 3 - 4
    k = require_size("k", k, _LTE_SIZES, "LTE has 188 block sizes, from 40 to 6144.")
    if n is not None:
        require_size("n", n, [3 * k + 12], lengths)
    return TurboCode(["15"], k, feedback="13", permutation=lte_permutation(k))


def ccsds_code(n: int | None, k: int | None) -> TurboCode:
    lengths = "n is 2, 3, 4 or 6 times k + 4."
    if k is None and n is not None:
        sizes = {(size + 4) * inverse: size for size in _CCSDS_SIZES for inverse in _CCSDS_OUTPUTS}
        k = sizes[require_size("n", n, sorted(sizes), lengths)]
    k = require_size("k", k, _CCSDS_SIZES, "The block sizes are 1784, 3568, 7136 and 8920.")
    steps = k + 4
    n = require_size("n", n or 3 * steps, [steps * inverse for inverse in _CCSDS_OUTPUTS], lengths)

    generators, of_a, of_b = _CCSDS_OUTPUTS[n // steps]
    a, b = (pattern * (steps // len(pattern)) for pattern in (of_a, of_b))
    # In TurboCode's order. The bits that terminate encoder b are not sent, only their parities.
    sent = [[1, *a[step], *b[step]] for step in range(k)]
    sent += [[1, *parities] for parities in a[k:]] + [[0, *parities] for parities in b[k:]]
    puncture = [bit for step in sent for bit in step]
    return TurboCode(generators, k, feedback="23", permutation=_ccsds_permutation(k), puncture=puncture)


def _ccsds_permutation(k: int) -> torch.Tensor:
    """The standard's formula with its letters, counted from 0. With k1 = 8 only four of its primes occur."""
    s, k2 = torch.arange(k), k // 8
    m, i, j = s % 2, s // (2 * k2), s // 2 % k2
    t = (19 * i + 1) % 4
    c = (torch.tensor([31, 37, 43, 47])[t] * j + 21 * m) % k2
    return 2 * (t + 4 * c) + 1 - m
