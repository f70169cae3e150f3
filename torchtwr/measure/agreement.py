"""Whether two probes are those of one curve."""

from statistics import median

# By dB and name, a number for each frame.
Probe = dict[float, dict[str, list[float]]]

# Relative. docs/extending.md gives what back ends differ by, and what a small change to a detector does.
TOLERANCE = 1e-3
# Below this a number is rounding noise.
_NEGLIGIBLE = 1e-6


def disagreement(one: Probe, other: Probe) -> str | None:
    """In words, or None. A frame that fails amplifies rounding, so the median frame decides."""
    for db in sorted(one.keys() & other.keys()):
        for name in sorted(one[db].keys() & other[db].keys()):
            change = median(map(_relative_change, one[db][name], other[db][name]))
            if not change <= TOLERANCE:
                return f"at {db:g} dB its {name} differ by {change:.1%}"
    return None


def _relative_change(one: float, other: float) -> float:
    return 0.0 if one == other else abs(one - other) / max(abs(one), abs(other), _NEGLIGIBLE / TOLERANCE)
