"""One table of options laid over another: for curves, `--set`, `--over`, `over=` and `replace` alike.

A key of the lower table is kept as long as it applies to what the upper one asks for.
"""

import warnings
from pathlib import PurePath
from typing import Any

from torchtwr.specs.constellations import LABELINGS, POINTS
from torchtwr.specs.fields import AXES
from torchtwr.specs.link_tables import CONSTRUCTION_KEYS, STANDARD_OF_KEY, TABLES

Document = dict[str, Any]

CONSTRUCTION = {"construction", "seed", *(key for keys in CONSTRUCTION_KEYS.values() for key in keys)}
_FILE_FORMAT = {"format", "block_size", "transpose"}
_ENCODER = {"generators", "feedback", "puncture"}
_KEYS_OF_ANY_TYPE = {key for table in TABLES.values() for key in table.model_fields}
# A table has one key of each group, so a new one displaces the others.
_ALTERNATIVES = (set(AXES), {"ber", "fer"}, {"degrees"})


def overlaid(base: Document, changes: Document) -> Document:
    """The base with the changes applied, less its keys that they make meaningless."""
    if "type" in changes and base.keys() & {"file", "construction"}:
        base = {"type": "ldpc", **base}
    outdated = _of_another_type(base, changes) | _of_another_source(base, changes)
    outdated |= _of_another_channel(base, changes)
    if outdated and _is_resolved(base.get("type"), changes):
        outdated |= {"labeling_b", "punctured", "samples_per_symbol", "n", "k", *_FILE_FORMAT}
    for group in _ALTERNATIVES:
        if changes.keys() & group:
            outdated |= group
    result = {key: value for key, value in base.items() if key not in outdated}
    for key, value in changes.items():
        result[key] = merged(result.get(key), value)
    return result


def merged(old: Any, new: Any) -> Any:
    return overlaid(old, new) if isinstance(old, dict) and isinstance(new, dict) else new


def _folded(choice: object) -> str:
    return str(choice).strip().lower()


def _differs(base: Document, changes: Document, key: str) -> bool:
    return key in changes and _folded(changes[key]) != _folded(base.get(key))


def _is_resolved(old_type: object, changes: Document) -> bool:
    """Whether it has every default, as in a run's experiment.toml. What that omits, the run lacked."""
    table = TABLES.get(_folded(changes.get("type")))
    if table is None or old_type is None:
        return False
    return all(key in changes for key, field in table.model_fields.items() if field.default is not None)


def _of_another_type(base: Document, changes: Document) -> set[str]:
    kind = _folded(changes.get("type"))
    if not _differs(base, changes, "type") or kind not in TABLES:
        return set()
    outdated = {"type"} | _KEYS_OF_ANY_TYPE - TABLES[kind].model_fields.keys()
    if "type" in base:
        outdated |= _ENCODER | {"seed"} if "generators" in changes else {"seed"}
    for key in sorted(base.keys() - outdated - changes.keys()):
        if not _fits(kind, key, base[key], changes):
            outdated.add(key)
            if base[key] != "gray":
                warnings.warn(
                    f"{key} = {base[key]!r} does not apply to {kind}, and is left out.", stacklevel=1
                )
    return outdated


def _fits(kind: str, key: str, value: Any, changes: Document) -> bool:
    """Whether the value of a key that both types have is one that the new type takes."""
    if key == "terminate":
        return kind == "convolutional" or _folded(value) != "tail-biting"
    if not key.startswith("labeling") or value is None:
        return True
    if isinstance(value, list):
        points: Any = POINTS.get(kind, changes.get("points", value))
        return not hasattr(points, "__len__") or len(value) == len(points)
    return _folded(value) in LABELINGS.get(kind, ())


def _of_another_source(base: Document, changes: Document) -> set[str]:
    """A code comes from a standard, a file or a construction."""
    if _differs(base, changes, "standard"):
        if "turbo" not in _folded(changes["standard"]):
            return base.keys() - {"crc", "n", "k"}
        is_from_turbo = "turbo" in _folded(base.get("standard"))
        return base.keys() - ({"crc", "n", "k"} if is_from_turbo else {"crc"})
    outdated = set()
    if "standard" in base and changes.keys() & {"file", "construction"}:
        outdated = {"standard", "k", "type", *STANDARD_OF_KEY}
    if "file" in changes:
        suffixes = {PurePath(_folded(each.get("file", changes["file"]))).suffix for each in (base, changes)}
        return outdated | CONSTRUCTION | (_FILE_FORMAT if len(suffixes) > 1 else set())
    if _differs(base, changes, "construction"):
        kept = {"seed", *CONSTRUCTION_KEYS.get(_folded(changes["construction"]), ())}
        return outdated | {"file"} | _FILE_FORMAT | CONSTRUCTION - kept
    return outdated


def _of_another_channel(base: Document, changes: Document) -> set[str]:
    outdated = set()
    if "taps_a" in changes:
        outdated = {"profile", "gains"}
    elif "profile" in changes:
        outdated = {"taps_a", "taps_b"}
    if _differs(base, changes, "pulse"):
        kept = {"rrc": "rolloff", "rectangular": ""}.get(_folded(changes["pulse"]), "samples_per_symbol")
        outdated |= {"rolloff", "samples_per_symbol"} - {kept}
    return outdated
