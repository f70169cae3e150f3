"""Whether two probes are those of one curve."""

from statistics import median
from typing import NamedTuple

# Relative. docs/extending.md gives what back ends differ by, and what a small change to a detector does.
TOLERANCE = 1e-3
# Where rounding alone moves the median frame, as in a min-sum that fails, a change must be this much larger.
_SPREADS = 8
# Below this a number is rounding noise.
_NEGLIGIBLE = 1e-6
# A change to the failing frames alone can miss the median. So it also counts if this many frames that
# rounding leaves alone move by ten times the tolerance.
_MOVED_FRAMES = 2
_STEADY = 1e-5


class Numbers(NamedTuple):
    values: list[float]  # one for each frame
    spread: float = 0.0  # how far the median frame moves when the samples are rounded otherwise
    steady: tuple[int, ...] = ()  # the frames whose LLRs stay then, if that was tried


def summarised(numbers: dict[str, list[float]], rounded: dict[str, list[float]] | None) -> dict[str, Numbers]:
    """rounded: the same numbers from samples that are rounded otherwise."""
    short = {name: [float(f"{each:.6g}") for each in values] for name, values in numbers.items()}
    if rounded is None:
        return {name: Numbers(values) for name, values in short.items()}
    changes = {name: _changes(values, rounded[name]) for name, values in numbers.items()}
    steady = tuple(frame for frame, change in enumerate(changes["LLRs"]) if change < _STEADY)
    return {name: Numbers(short[name], round(median(changes[name]), 7), steady) for name in numbers}


# By dB and name.
Probe = dict[float, dict[str, Numbers]]


def disagreement(one: Probe, other: Probe) -> str | None:
    """In words, or None. A frame that fails amplifies rounding, so the median frame decides."""
    for db in sorted(one.keys() & other.keys()):
        for name in (name for name in one[db] if name in other[db]):
            a = one[db][name]
            b = other[db][name]
            changes = _changes(a.values, b.values)
            # The smaller spread, so that no change hides behind the noise that it brings itself.
            if not median(changes) <= max(TOLERANCE, _SPREADS * min(a.spread, b.spread)):
                return f"at {db:g} dB its {name} differ by {median(changes):.1%}"
            moved = sum(changes[frame] > 10 * TOLERANCE for frame in {*a.steady} & {*b.steady})
            if moved >= _MOVED_FRAMES:
                return f"at {db:g} dB its {name} differ in {moved} of {len(changes)} frames"
    return None


def _changes(one: list[float], other: list[float]) -> list[float]:
    """Relative, by frame."""
    pairs = zip(one, other, strict=True)
    return [0 if a == b else abs(a - b) / max(abs(a), abs(b), _NEGLIGIBLE / TOLERANCE) for a, b in pairs]
