"""The points that the relay hears without noise, and the XOR labels that each one carries."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from torch import Tensor

from torchtwr._util.labels import label_bits

# Sums closer than this share of the largest differ only by the rounding of float32.
_SAME = 2e-6


class SumPoint(NamedTuple):
    point: complex
    pairs: int
    labels: list[str]  # bit level 0 first

    @property
    def is_ambiguous(self) -> bool:
        return len(self.labels) > 1


def superimpose(of_a: Tensor, of_b: Tensor) -> list[SumPoint]:
    """of_a, of_b: each user's points as the relay hears them, complex, by label."""
    sums = (of_a[:, None] + of_b).flatten().cpu().numpy().astype(complex)
    xor = np.bitwise_xor.outer(np.arange(len(of_a)), np.arange(len(of_b))).ravel()
    tree, bits = KDTree(np.stack([sums.real, sums.imag], 1)), label_bits(len(of_a))
    near = tree.sparse_distance_matrix(tree, _SAME * np.abs(sums).max(), output_type="coo_matrix")
    near.data[:] = 1
    count, group = connected_components(near)
    points = [
        SumPoint(
            complex(sums[same].mean().round(6)) + 0,
            int(same.sum()),
            sorted({f"{label:0{bits}b}"[::-1] for label in xor[same]}),
        )
        for same in (group == number for number in range(count))
    ]
    return sorted(points, key=lambda each: (-round(each.point.imag, 4), each.point.real))
