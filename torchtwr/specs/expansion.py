"""A sweep over parameters: every combination of the values of some keys, and the names of its curves."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple, TypeVar

from torchtwr._util.errors import InputError, naming, nearest, whole
from torchtwr.specs.fields import plain
from torchtwr.specs.points import parse_points

MAX_COMBINATIONS = 1000
Shown = int | float | str
Curve = TypeVar("Curve")


class Combination(NamedTuple):
    values: dict[str, Any]
    shown: dict[str, Shown]

    def name(self, curve: str) -> str:
        parts = (re.sub(r"[][{}]", "", str(each)).replace(", ", "_") for each in self.shown.values())
        return "-".join([curve, *parts])


def expanded(
    curves: Mapping[str, Curve],
    over: Mapping[str, Any],
    known: Collection[str],
    vary: Callable[[str, Curve, Combination], Curve],
) -> dict[str, Curve]:
    """One curve for each curve and combination of values, for experiment files and Python alike.

    known: the keys that may be swept. vary: makes the new curve from an old one, whose name comes first.
    """
    for key in over:
        if key.partition(".")[0] not in known:
            raise InputError(f"over {key}: that is no key of the link or the receiver. {nearest(key, known)}")
    result: dict[str, Curve] = {}
    for combination in _combinations(over):
        for family, curve in curves.items():
            name = combination.name(family)
            if name in result:
                raise InputError(f"over gives two curves the name {name!r}. Rename {family!r}.")
            with naming(f"curve {name!r}"):
                result[name] = vary(family, curve, combination)
    return result


def _combinations(over: Mapping[str, Any]) -> list[Combination]:
    """over: for each key a list, a range as text, or a mapping from what reports show to the value.

    >>> [each.name("joint") for each in _combinations({"channel.phase_deg": "0:45:45", "scale": [0.5, 1]})]
    ['joint-0-0.5', 'joint-0-1', 'joint-45-0.5', 'joint-45-1']
    """
    axes = {}
    for key, values in over.items():
        with naming(f"over {key}"):
            axes[key] = _by_shown(key, plain(values))
    if (size := math.prod(map(len, axes.values()))) > MAX_COMBINATIONS:
        raise InputError(f"over has {size:,} combinations of values, and {MAX_COMBINATIONS:,} is the most.")
    chosen = (dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values()))
    return [Combination({key: axes[key][each[key]] for key in axes}, each) for each in chosen]


def _by_shown(key: str, values: Any) -> dict[Shown, Any]:
    if isinstance(values, str) and ":" in values:
        values = list(map(whole, parse_points(values)))
    if not isinstance(values, list | Mapping) or not values:
        raise InputError(f'give a list of values, or a range such as "0:15:90", but got {values!r:.60}.')
    names = shown_values(key, list(values))
    if repeated := [name for index, name in enumerate(names) if name in names[:index]]:
        raise InputError(f"the value {repeated[0]} stands twice.")
    return dict(zip(names, values.values() if isinstance(values, Mapping) else values, strict=True))


def shown_values(key: str, values: list[Any]) -> list[Shown]:
    """Numbers or text. Files go by their names, if those differ."""
    found = [_shown(plain(value)) for value in values]
    names: list[Shown] = [PurePath(str(each)).name for each in found]
    return names if key.endswith(("file", "weights")) and len(set(names)) == len(set(found)) else found


def _shown(value: Any) -> Shown:
    if isinstance(value, bool | None):
        return str(value).lower()
    if isinstance(value, int | float | str):
        return whole(value)
    if isinstance(value, list):
        return f"[{', '.join(str(_shown(each)) for each in value)}]"
    if isinstance(value, dict):
        return (
            "{" + ", ".join(f"{key}={_shown(each)}" for key, each in value.items() if each is not None) + "}"
        )
    if isinstance(value, complex | PurePath):
        return str(value)
    raise InputError(
        f"a {type(value).__name__} has no name for the reports. Give a mapping, like {{1: first, 2: second}}."
    )
