"""The LDPC codes of 5G NR (3GPP TS 38.212): one code block, at redundancy version 0."""

import warnings

import numpy as np
import scipy.sparse

from torchtwr._util.errors import InputError, require_count, require_size
from torchtwr.codes.ldpc import LDPCCode
from torchtwr.codes.sionna_tables import nr_mother_code

_MAX_BITS_OF_GRAPH_2 = 3840
_CRC_BITS = 16  # of a payload up to 3824 bits. A longer one has 24, and is past every threshold either way.


def nr_code(n: int | None, k: int | None, base_graph: int | None = None) -> LDPCCode:
    k = require_size("k", k, range(12, 8449), "One code block has 12 to 8448 message bits.")
    if base_graph is not None:
        base_graph = require_count("base_graph", base_graph, most=2)
    if base_graph == 2 and k > _MAX_BITS_OF_GRAPH_2:
        raise InputError(f"base_graph = 2 holds at most {_MAX_BITS_OF_GRAPH_2} message bits, but k is {k}.")
    # Rates of 1/4 and less take base graph 2, for which the standard would split a longer message.
    longest = 40 * k if k <= _MAX_BITS_OF_GRAPH_2 or base_graph == 1 else 4 * k - 1
    rule = f"The rate is at most 0.95 and at least 1/40, or above 1/4 if k exceeds {_MAX_BITS_OF_GRAPH_2}."
    n = require_size("n", n, range(-(-20 * k // 19), longest + 1), rule)

    mother, z = nr_mother_code(k, base_graph or _base_graph(n, k))
    matrix = _rate_matched(mother, z, n, k)
    punctured = np.r_[: 2 * z, 2 * z + n : matrix.shape[1]]
    if lost := np.count_nonzero(_never_resolved(matrix, punctured) < k):
        warnings.warn(
            f"The 5G NR code with n = {n} and k = {k} sends so few parity bits that belief propagation "
            f"cannot recover {lost} of the punctured message bits at any SNR. Use a larger n.",
            stacklevel=3,
        )
    return LDPCCode(matrix, punctured=punctured)


def _base_graph(n: int, k: int) -> int:
    """By clause 7.2.2. Its rate is the target of the modulation and coding scheme, for which k / n stands."""
    payload = k - _CRC_BITS
    is_graph_2 = payload <= 292 or (payload <= 3824 and 100 * k <= 67 * n) or 4 * k <= n
    return 2 if is_graph_2 else 1


def _rate_matched(mother: scipy.sparse.csr_array, z: int, n: int, k: int) -> scipy.sparse.csr_array:
    """H with the message in its first k columns, and the bits sent in the n that follow the first 2Z."""
    first_parity = mother.shape[1] - mother.shape[0]
    # After the four core blocks each check defines a parity bit of degree one, and goes if that is not sent.
    checks = int(np.clip(2 * z + n - k, 4 * z, mother.shape[0]))
    matrix = mother[:checks][:, np.r_[:k, first_parity : first_parity + checks]]  # filler bits are zeros
    buffer = k + checks - 2 * z
    if n <= buffer:
        return matrix
    # The circular buffer wraps round. A check of degree two ties each repeated bit to its original.
    copies = np.arange(n - buffer)
    originals = scipy.sparse.eye_array(k + checks, format="csr")[2 * z + copies % buffer]
    blocks = [[matrix, None], [originals, scipy.sparse.eye_array(len(copies))]]
    return scipy.sparse.block_array(blocks, format="csr")


def _never_resolved(matrix: scipy.sparse.csr_array, punctured: np.ndarray) -> np.ndarray:
    """The largest stopping set among the punctured columns."""
    while True:
        unknown = matrix[:, punctured]
        resolved = unknown.T @ (unknown.sum(1) == 1) > 0
        if not resolved.any():
            return punctured
        punctured = punctured[~resolved]
