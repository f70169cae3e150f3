"""The SNR that each curve of a sweep needs: which level to show, and the lines of its plot."""

from collections import Counter
from collections.abc import Mapping

from torchtwr.reports.contents import Report, RequiredRow, Target
from torchtwr.specs.expansion import Shown

_UNITS = {"_deg": "°", "_db": " dB"}
# The SNR that a family's curves need, by the value of one key. None where the level is not crossed.
Trend = dict[Shown, RequiredRow | None]


def swept_keys(report: Report) -> list[str]:
    return list(dict.fromkeys(key for series in report.series for key in series.values))


def with_values(label: str, values: Mapping[str, Shown]) -> str:
    """
    >>> with_values("JCNC", {"channel.phase_deg": 45, "iterations": 20})
    'JCNC, phase = 45°, iterations = 20'
    """
    words = [label]
    for key, value in values.items():
        name, unit = name_and_unit(key)
        is_ambiguous = name in ("type", "file") or [name_and_unit(each)[0] for each in values].count(name) > 1
        words.append(f"{key} = {value}" if is_ambiguous else f"{name} = {value}{unit}")
    return ", ".join(words)


def name_and_unit(key: str) -> tuple[str, str]:
    name = key.rpartition(".")[2]
    ending = next(filter(name.endswith, _UNITS), "")
    return name.removesuffix(ending).replace("_", " "), _UNITS.get(ending, "")


def shown_level(report: Report, metric: str | None = None) -> Target:
    """The target, or else the lowest of the levels that the most series cross."""
    if report.target and metric in (None, report.target.metric):
        return report.target
    crossings = Counter(row.level for row in report.required if row.metric == (metric or "fer"))
    return Target(metric or "fer", max(crossings, key=lambda level: (crossings[level], -level), default=0.1))


def not_crossed(report: Report) -> dict[Target, list[str]]:
    """The series that lack a level which is shown, or which another series crosses."""
    crossed: dict[Target, set[str]] = {shown_level(report): set()}
    for row in report.required:
        crossed.setdefault(Target(row.metric, row.level), set()).add(row.curve)
    levels = sorted(crossed, key=lambda each: (each.metric, -each.level))
    lacking = {level: [s.name for s in report.series if s.name not in crossed[level]] for level in levels}
    return {level: names for level, names in lacking.items() if names}


def trends(report: Report, level: Target) -> tuple[str, dict[str, Trend]]:
    """The key on the horizontal axis, the first that varies and is a number, and the lines by label."""

    def fitness(key: str) -> tuple[bool, bool]:
        values = {series.values[key] for series in report.series if key in series.values}
        return len(values) > 1, not any(isinstance(value, str) for value in values)

    key = max(swept_keys(report), key=fitness)
    by_curve = {row.curve: row for row in report.required if (row.metric, row.level) == level}
    lines: dict[str, Trend] = {}
    for series in report.series:
        if key in series.values:
            label = with_values(series.family, {k: value for k, value in series.values.items() if k != key})
            lines.setdefault(label, {})[series.values[key]] = by_curve.get(series.name)
    return key, lines
