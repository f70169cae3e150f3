"""Constellations of unit energy, and their labelings."""

import cmath
import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchtwr.errors import InputError, require_choice
from torchtwr.labels import label_bits

POINTS: dict[str, list[complex]] = {
    "bpsk": [1, -1],
    "qpsk": [1, 1j, -1, -1j],
}

# The label of each point above. The leftmost bit of a label is bit level 0.
LABELINGS: dict[str, dict[str, list[int]]] = {
    "bpsk": {"gray": [0, 1], "natural": [0, 1]},
    "qpsk": {"gray": [0, 1, 3, 2], "natural": [0, 2, 1, 3]},
}


class Constellation(nn.Module):
    """points: a name, or 2^m numbers, scaled here to unit energy. labeling: a name, or a label each."""

    parts: Tensor

    def __init__(self, points: str | Sequence[complex], labeling: str | Sequence[int] = "gray") -> None:
        super().__init__()
        if isinstance(points, str):
            require_choice("The modulation", points, list(POINTS))
            if isinstance(labeling, str):
                require_choice(f"The labeling of {points}", labeling, list(LABELINGS[points]))
                labeling = LABELINGS[points][labeling]
            points = POINTS[points]
        if isinstance(labeling, str):
            raise InputError(
                f"Your own points need a label each, as a list, but the labeling is {labeling!r}."
            )
        _check(points, labeling)
        self.size, self.bits = len(points), label_bits(len(points))
        scale = math.sqrt(sum(abs(point) ** 2 for point in points) / self.size)
        by_label = dict(zip(labeling, points, strict=True))
        ordered = [by_label[int(f"{label:0{self.bits}b}"[::-1], 2)] / scale for label in range(self.size)]
        # Real pairs, since Module.to(float64) would drop the imaginary part of a complex buffer.
        parts = torch.tensor([[point.real, point.imag] for point in ordered], dtype=torch.float32)
        self.register_buffer("parts", parts, persistent=False)

    @property
    def points(self) -> Tensor:
        """Complex [2^m], indexed by the packed bit levels, level 0 lowest."""
        return torch.view_as_complex(self.parts)


def _check(points: Sequence[complex], labels: Sequence[int]) -> None:
    size = len(points)
    if not 2 <= size <= 64 or size.bit_count() != 1:
        raise InputError(f"A constellation needs 2, 4, 8, 16, 32 or 64 points, but got {size}.")
    if not all(cmath.isfinite(point) for point in points) or len(set(points)) < size:
        raise InputError(f"The points must be finite and differ from each other, but got {list(points)}.")
    if len(labels) != size:
        raise InputError(
            f"The labeling needs one label for each of the {size} points, but has {len(labels)}."
        )
    for label, times in Counter(labels).items():
        if label not in range(size):
            raise InputError(f"The labeling has the label {label}, which is outside 0 to {size - 1}.")
        if times > 1:
            missing = min(set(range(size)) - set(labels))
            raise InputError(
                f"The labeling is no permutation: label {label} is repeated, and {missing} is missing."
            )
