"""The named constellations and their labelings."""

import cmath
import math
from typing import Any, NamedTuple

from torchtwr.specs.fields import spelled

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


class ConstellationSpec(NamedTuple):
    """The arguments of a Constellation."""

    points: str | list[complex]
    labeling: str | list[int] | None
    learn: bool = False

    @property
    def options(self) -> dict[str, Any]:
        """As the keys of a [modulation] table, in values that JSON can hold."""
        if isinstance(self.points, str):
            return {"type": self.points, "labeling": self.labeling}
        return {"type": "custom", "points": list(map(spelled, self.points)), "labeling": self.labeling}
