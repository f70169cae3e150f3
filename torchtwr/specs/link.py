"""What a link is built from."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

from torchtwr._util.errors import InputError, nearest
from torchtwr.specs.channels import CHANNELS, ChannelSettings
from torchtwr.specs.constellations import ConstellationSpec
from torchtwr.specs.link_tables import ModulationTable
from torchtwr.specs.overlay import overlaid

_POINT_KEYS = ("type", "points", "labeling", "labeling_b")


@dataclass(frozen=True)
class LinkSpec:
    """The arguments of a Link. A code, constellation or channel is its table of options, or a module.

    So the same rules check an experiment file before anything is built, and a link that Python made.
    """

    code: Any
    modulation: Any
    channel: Any
    users: int = 2
    code_b: Any = None
    modulation_b: Any = None
    codewords: str = "one"
    interleave: bool = False
    spin_deg: float = 0.0
    pilot_spacing: int | None = None
    preamble: int = 0
    axis: str = "ebn0_db"
    crc: bool = False
    interleaver: str = "fixed"

    def __deepcopy__(self, _: dict[int, Any]) -> Self:
        return self  # a copy of a receiver is for the same link

    @property
    def codes(self) -> list[Any]:
        """One, or A's and B's if they differ."""
        of_a, of_b = (getattr(code, "fingerprint", code) for code in (self.code, self.code_b))
        return [self.code] if of_b in (None, of_a) else [self.code, self.code_b]

    @property
    def families(self) -> list[str]:
        return [code.family for code in self.codes]

    @property
    def constellations(self) -> list[ConstellationSpec]:
        """Of each user."""
        parts = [self.modulation, self.modulation if self.modulation_b is None else self.modulation_b]
        return [getattr(part, "spec", part) for part in parts[: self.users]]

    @property
    def channel_settings(self) -> ChannelSettings:
        return getattr(self.channel, "settings", self.channel)

    @property
    def draws_interleavers(self) -> bool:
        return self.interleaver == "per-frame"

    @property
    def signal(self) -> dict[str, Any]:
        """What the users send. A receiver fits every link that agrees in it, whatever the channel."""
        return {
            "users": self.users,
            "code": [code.fingerprint[:8] for code in self.codes],
            "modulation": [each.options for each in self.constellations],
            "codewords": self.modulation.bits if self.codewords == "per-bit" else 1,
            "interleave": self.interleave,
            "spin_deg": self.spin_deg,
            "pilot_spacing": self.pilot_spacing,
            "preamble": self.preamble,
            "interleaver": self.interleaver,
        }

    def require_same_signal(self, other: "LinkSpec", built: str = "The receiver") -> None:
        """built: what was built for this link, and is now used on the other."""
        signal = self.signal
        for key, value in other.signal.items():
            if signal[key] != value:
                raise InputError(
                    f"{built} was built for a link with {key} {signal[key]}, but this has {value}."
                )

    def replace(self, **changes: Any) -> Self:
        """changes: arguments, and keys of their tables such as "channel.phase_deg"."""
        tables: dict[str, dict[str, Any]] = {"modulation": {}, "channel": {}}
        arguments = {}
        for key, value in changes.items():
            table, _, inner = key.rpartition(".")
            if table in ("code", "code_b"):
                raise InputError(
                    f'{key}: a built code has no keys. Give the codes: {{"code": {{96: a, 192: b}}}}.'
                )
            if key not in LINK_KEYS:
                raise InputError(f"{key} is no key of a link. {nearest(key, LINK_KEYS)}")
            if table == "channel" or inner in _POINT_KEYS:
                tables[table][inner] = value
            else:
                arguments[inner] = value
        spec = replace(self, **arguments)
        return spec._with_points(tables["modulation"])._with_channel(tables["channel"])

    def _with_points(self, changes: dict[str, Any]) -> Self:
        if not changes:
            return self
        labeling_b = changes.pop("labeling_b", None)
        of_a = _changed_points(self.modulation, changes)
        if self.modulation_b is None and labeling_b is None:
            return replace(self, modulation=of_a)
        changes.pop("labeling", None)
        if labeling_b is not None:
            changes["labeling"] = labeling_b
        of_b = _changed_points(self.modulation_b or self.modulation, changes)
        return replace(self, modulation=of_a, modulation_b=of_b)

    def _with_channel(self, changes: dict[str, Any]) -> Self:
        if not changes:
            return self
        options = overlaid(self.channel_settings.identity(), changes)
        kind = str(options["type"]).strip().lower()
        if kind not in CHANNELS:
            raise InputError(f"channel.type is {kind!r}. {nearest(kind, CHANNELS)}")
        return replace(self, channel=CHANNELS[kind].checked(**options))


def _changed_points(modulation: Any, changes: dict[str, Any]) -> ConstellationSpec:
    """modulation: a name, a ConstellationSpec or a Constellation."""
    old = ConstellationSpec(modulation, None) if isinstance(modulation, str) else modulation
    old = getattr(old, "spec", old)
    table = {"type": old.options["type"], "labeling": old.labeling}
    if table["type"] == "custom":
        table["points"] = old.points
    if "points" in changes:
        changes = changes | {"type": "custom"}
    table = overlaid(table, changes)
    return ConstellationSpec(table.get("points", table["type"]), table.get("labeling"))


_ARGUMENTS = [field.name for field in fields(LinkSpec)]
LINK_KEYS = dict.fromkeys(
    [
        *_ARGUMENTS,
        *(f"modulation.{key}" for key in (*ModulationTable.model_fields, *_ARGUMENTS)),
        *(f"channel.{key}" for table in CHANNELS.values() for key in table.model_fields),
    ]
)
