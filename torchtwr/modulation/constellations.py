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
    "8psk": [cmath.exp(1j * math.pi * step / 4) for step in range(8)],
    "16qam": [complex(x, y) for y in (3, 1, -1, -3) for x in (-3, -1, 1, 3)],
}

# The label of each point above. The leftmost bit of a label is bit level 0, so "natural" counts
# with the first bit lowest, as Wübben does, and "sp" (set partitioning) with the last bit lowest.
LABELINGS: dict[str, dict[str, list[int]]] = {
    "bpsk": {"gray": [0, 1], "natural": [0, 1]},
    "qpsk": {"gray": [0, 1, 3, 2], "natural": [0, 2, 1, 3], "sp": [0, 1, 2, 3]},
    "8psk": {
        "gray": [0, 1, 3, 2, 6, 7, 5, 4],
        "natural": [0, 4, 2, 6, 1, 5, 3, 7],
        "sp": [0, 1, 2, 3, 4, 5, 6, 7],
    },
    "16qam": {
        "gray": [15, 11, 3, 7, 14, 10, 2, 6, 12, 8, 0, 4, 13, 9, 1, 5],
        "sp": [8, 13, 12, 9, 15, 10, 11, 14, 4, 1, 0, 5, 3, 6, 7, 2],
        "msp": [8, 11, 12, 15, 1, 2, 5, 6, 4, 7, 0, 3, 13, 14, 9, 10],
        "msew": [2, 1, 7, 4, 8, 11, 13, 14, 5, 6, 0, 3, 15, 12, 10, 9],
    },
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
        self.is_real = not any(point.imag for point in points)
        scale = math.sqrt(sum(abs(point) ** 2 for point in points) / self.size)
        self.is_centred = abs(sum(points)) < 1e-9 * scale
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
