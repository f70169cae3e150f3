"""Constellations of unit energy, and their labelings."""

import cmath
import math
from collections import Counter
from collections.abc import Sequence
from numbers import Complex
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError, InputTypeError, require_choice
from torchtwr._util.labels import label_bits
from torchtwr._util.modules import own_copy
from torchtwr.specs.constellations import LABELINGS, POINTS, ConstellationSpec
from torchtwr.specs.fields import plain


class Constellation(nn.Module):
    """points: "bpsk", "qpsk", "8psk" or "16qam", or 2^m numbers, which are scaled to unit energy.

    labeling: a name, or a label for each point. By default "gray", and own points keep their order.
    learn: the points are parameters, and stay at unit energy.

    >>> from torchtwr import Constellation
    >>> Constellation("qpsk", "natural").points.tolist() == [1, 1j, -1, -1j]
    True
    """

    parts: Tensor

    def __init__(
        self,
        points: str | Sequence[complex],
        labeling: str | Sequence[int] | None = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__()
        points, labeling = (
            each.lower() if isinstance(each, str) else plain(each) for each in (points, labeling)
        )
        if not isinstance(points, str):
            points = _numbers(points)
        if labeling is None:
            labeling = "gray" if isinstance(points, str) else _in_order(len(points))
        self.spec = ConstellationSpec(points, labeling, bool(learn))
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
        ordered = [by_label[label] / scale for label in _in_order(self.size)]
        # Real pairs, since Module.to(float64) would drop the imaginary part of a complex buffer.
        parts = torch.tensor([[point.real, point.imag] for point in ordered], dtype=torch.float32)
        self.learn = bool(learn)
        if learn:
            self.parts, self.is_real, self.is_centred = nn.Parameter(parts), False, False
        else:
            self.register_buffer("parts", parts, persistent=False)

    @property
    def points(self) -> Tensor:
        """Complex [2^m], indexed by the packed bit levels, level 0 lowest."""
        parts = self.parts * self.parts.square().sum(1).mean().rsqrt() if self.learn else self.parts
        return torch.view_as_complex(parts)

    @property
    def fingerprint(self) -> Any:
        """Learned points are weights, so they are no part of it."""
        return self.spec if self.learn else self.parts


def as_constellation(value: str | ConstellationSpec | Constellation) -> Constellation:
    """One that can be moved to a device without moving the given one."""
    if isinstance(value, ConstellationSpec):
        return Constellation(value.points, value.labeling, learn=value.learn)
    if not isinstance(value, str | Constellation):
        raise InputTypeError(f"A modulation is a name or a Constellation, but got {type(value).__name__}.")
    return Constellation(value) if isinstance(value, str) else own_copy(value)


def spun(values: Tensor, spin_deg: float, symbols: int) -> Tensor:
    """Symbols or gains [frames, 2, symbols or 1], with B's turned by i times spin_deg at symbol i."""
    if not spin_deg:
        return values
    angles = torch.arange(symbols, dtype=torch.float64, device=values.device) * math.radians(spin_deg)
    return values * torch.stack([0 * angles, 1j * angles]).exp().to(values.dtype)


def _numbers(points: object) -> list[complex]:
    if not isinstance(points, list) or not all(isinstance(point, Complex) for point in points):
        raise InputTypeError(f"The points must be a name or a list of numbers, but got {points!r:.80}.")
    return [complex(point) for point in points]


def _in_order(size: int) -> list[int]:
    """The labels as they are written, with level 0 leftmost, in the order of `points`."""
    return [int(f"{label:0{label_bits(size)}b}"[::-1], 2) for label in range(size)]


def _check(points: Sequence[complex], labels: Sequence[int]) -> None:
    size = len(points)
    if not 2 <= size <= 64 or size.bit_count() != 1:
        raise InputError(f"A constellation needs 2, 4, 8, 16, 32 or 64 points, but got {size}.")
    if not all(cmath.isfinite(point) for point in points) or len(set(points)) < size:
        raise InputError(f"The points must be finite and differ from each other, but got {list(points)}.")
    if not isinstance(labels, list) or not all(isinstance(label, int) for label in labels):
        raise InputTypeError(
            f"The labeling must be a name or a list of whole numbers, but got {labels!r:.80}."
        )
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
