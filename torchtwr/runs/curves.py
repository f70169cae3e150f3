"""The curves that `simulate` is asked for, with one for each value of a swept key."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchtwr._util.errors import InputError, InputTypeError, require_type
from torchtwr.link.link import Link
from torchtwr.receivers.receiver import Receiver
from torchtwr.specs.expansion import Combination, expanded
from torchtwr.specs.link import LINK_KEYS
from torchtwr.specs.receivers import OPTIONS_OF, RECEIVER_KEYS


@dataclass(frozen=True)
class Curve:
    """For `simulate`: a receiver with its own link, points or label, or with bounds on its plot.

    With db=[] nothing is simulated, and the reports keep what the folder has of this curve.
    Curves of one `family` with different `values`, such as {"K": 3}, are reported as those of `over` are.

    >>> from torchtwr import Curve, Link, Receiver, regular_code, simulate
    >>> link = Link(regular_code(96))
    >>> [row.db for row in simulate(link, {"xor": Curve(Receiver(link, "xor"), db=[7])}, [3], frames=16)]
    [7.0]
    """

    receiver: Receiver
    link: Link | None = None
    db: float | Sequence[float] | None = None
    union_bound: bool = False
    capacity_bounds: bool = False
    label: str = ""
    family: str = ""
    values: Mapping[str, Any] | None = None


def by_name(what: str, values: Any) -> Mapping[str, Any]:
    names = list(values) if isinstance(values, Mapping) else []
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputTypeError(
            f'{what} must map names to receivers, like {{"joint": Receiver(link)}}, but got {values!r:.60}.'
        )
    return values


def complete_curves(
    link: Link | None,
    receivers: Mapping[str, Receiver | Curve] | Receiver,
    db: float | Sequence[float] | None,
) -> dict[str, Curve]:
    """Each with its link and its points."""
    given = {receivers.settings.receiver: receivers} if isinstance(receivers, Receiver) else receivers
    curves = {
        name: each if isinstance(each, Curve) else Curve(each)
        for name, each in by_name("receivers", given).items()
    }
    return {
        name: replace(each, link=each.link or link, db=db if each.db is None else each.db)
        for name, each in curves.items()
    }


def swept_curves(
    curves: Mapping[str, Curve], baselines: Mapping[str, Receiver], over: Mapping[str, Any]
) -> tuple[dict[str, Curve], dict[str, Mapping[str, Receiver]]]:
    """A curve for each combination of values, and its baselines, which follow the link's values."""
    if not isinstance(over, Mapping) or not all(isinstance(key, str) for key in over):
        raise InputTypeError(f'over must be like {{"channel.phase_deg": [0, 45]}}, but got {over!r:.60}.')
    beside: dict[str, Mapping[str, Receiver]] = {}

    def vary(family: str, curve: Curve, combination: Combination) -> Curve:
        require_type("link", curve.link, Link)
        assert curve.link is not None
        of_receiver = {key: value for key, value in combination.values.items() if key in RECEIVER_KEYS}
        of_link = {key: value for key, value in combination.values.items() if key not in RECEIVER_KEYS}
        link = curve.link.replace(**of_link) if of_link else curve.link
        beside[combination.name(family)] = {key: _varied(each, link, {}) for key, each in baselines.items()}
        return replace(
            curve,
            receiver=_varied(curve.receiver, link, of_receiver),
            link=link,
            family=curve.family or family,
            values={**(curve.values or {}), **combination.shown},
        )

    return expanded(curves, over, [*LINK_KEYS, *RECEIVER_KEYS], vary), beside


def _varied(receiver: Receiver, link: Link, changes: Mapping[str, Any]) -> Receiver:
    require_type("The receiver", receiver, Receiver, "Put your own parts in Receiver(link, detector=...).")
    spec = receiver.spec
    for role in (role for role in OPTIONS_OF if getattr(spec, role) is not None and role not in changes):
        # Options are for the default parts, so over those of a given part every curve would be the same.
        for key in sorted(changes.keys() & OPTIONS_OF[role]):
            raise InputError(
                f"over {key}: this receiver was given its {role}. "
                f'Give one for each value: {{"{role}": {{1: a, 2: b}}}}.'
            )
    return receiver.replace(link, **changes)
