"""Weights on a Tanner graph, and how they are shared."""

from itertools import pairwise

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from torchtwr._util.errors import InputError
from torchtwr.ops.sum_product.graph import Weights

SHARINGS = ("scalar", "per-iteration", "per-edge", "per-edge-iteration")


class TannerWeights(nn.Module):
    """In the log domain, a check message becomes (1 - damping) * edges * new + damping * old, and the
    channel's belief is multiplied by `channel`.

    With tie_shifts, all variables share a weight, and so do edges that a cyclic shift maps onto each other.
    """

    tie_of_edge: Tensor | None

    def __init__(
        self, parity_checks: sparse.csr_array, iterations: int, sharing: str, tie_shifts: bool
    ) -> None:
        super().__init__()
        ties = None
        edges = variables = 1
        if "edge" in sharing and tie_shifts:
            ties = _shift_classes(parity_checks)
            edges = int(ties.max()) + 1
        elif "edge" in sharing:
            edges, variables = parity_checks.nnz, parity_checks.shape[1]
        rows, channel_rows = (iterations, iterations + 1) if "iteration" in sharing else (1, 1)
        self.edges = nn.Parameter(torch.ones(rows, edges, dtype=torch.float32))
        self.channel = nn.Parameter(torch.ones(channel_rows, variables, dtype=torch.float32))
        self.damping = nn.Parameter(torch.zeros(rows, edges, dtype=torch.float32))
        self.register_buffer("tie_of_edge", ties, persistent=False)

    def forward(self, dtype: torch.dtype) -> Weights:
        spread = slice(None) if self.tie_of_edge is None else self.tie_of_edge
        return Weights(
            self.edges[:, spread].to(dtype), self.channel.to(dtype), self.damping[:, spread].to(dtype)
        )


def _shift_classes(parity_checks: sparse.csr_array) -> Tensor:
    """For each edge, which edge of the first row it is a shift of."""
    n = parity_checks.shape[1]
    classes = []
    rows = [parity_checks.indices[begin:end] for begin, end in pairwise(parity_checks.indptr)]
    for number, row in enumerate(rows):
        unshifted = ((row - shift) % n for shift in row - rows[0][:1]) if len(row) == len(rows[0]) else ()
        match = next((columns for columns in unshifted if np.array_equal(np.sort(columns), rows[0])), None)
        if match is None:
            raise InputError(
                f"tie_shifts needs checks that are cyclic shifts of the first, and row {number} is none."
            )
        classes.append(np.searchsorted(rows[0], match))
    return torch.from_numpy(np.concatenate(classes))
