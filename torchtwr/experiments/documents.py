"""TOML documents before they are checked: reading, `--set`, and tables laid over each other."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchtwr.errors import InputError
from torchtwr.experiments.link_schema import CONSTRUCTION_KEYS

Document = dict[str, Any]

_CONSTRUCTION = {"construction", "seed", *(key for keys in CONSTRUCTION_KEYS.values() for key in keys)}
_AXES = {"ebn0_db", "esn0_db", "snr_db"}


def parse(text: str, source: str) -> Document:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = (
            " In a path, write / for each \\."
            if "escape" in str(error).lower() or "hex" in str(error)
            else ""
        )
        raise InputError(f"{source} is not valid TOML: {error}.{hint}") from None


def parse_overrides(settings: Sequence[str]) -> Document:
    """KEY=VALUE strings to one document. A value that is no TOML is taken as text."""
    document: Document = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes KEY=VALUE, such as sweep.max_frames=1000, but got {setting!r}.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text.strip()
        *parents, last = _split_key(key)
        table = document
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {setting}: {parent} was set to a value that is no table.")
        table[last] = value
    return document


def _split_key(key: str) -> list[str]:
    try:
        nested: Any = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        return key.strip().split(".")
    parts = []
    while isinstance(nested, dict) and nested:
        name, nested = next(iter(nested.items()))
        parts.append(name)
    return parts or [key]


def overlaid(base: Document, changes: Document) -> Document:
    """The base with the changes applied, less its keys that they make meaningless."""
    base = dict(base)

    def differs(key: str) -> bool:
        return key in changes and str(changes[key]).lower() != str(base.get(key, changes[key])).lower()

    outdated = {"degrees"} & changes.keys()
    if differs("type"):
        outdated |= base.keys() - {"powers", "estimation_error", "message_bits", "codewords", "interleave"}
        outdated -= {"phase_deg"} if str(changes["type"]).lower() in ("flat", "asynchronous") else set()
        outdated |= {"message_bits"} if str(changes["type"]).lower() == "ldpc" else set()
    if "file" in changes:
        outdated |= _CONSTRUCTION
    elif "construction" in changes:
        outdated |= {"file"} | (
            _CONSTRUCTION - _keys_of(changes["construction"]) if differs("construction") else set()
        )
    if {"taps_a", "profile"} & changes.keys():
        outdated |= {"profile", "gains"} - changes.keys() if "taps_a" in changes else {"taps_a", "taps_b"}
    if "pulse" in changes:
        outdated |= {"rolloff", "samples_per_symbol"} if differs("pulse") else set()
    if _AXES & changes.keys():
        outdated |= _AXES
    result = {key: value for key, value in base.items() if key not in outdated}
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = overlaid(result[key], value) if both_tables else value
    return result


def _keys_of(construction: object) -> set[str]:
    return {"seed", *CONSTRUCTION_KEYS.get(str(construction).lower(), ())}


def anchor_paths(document: Document, folder: Path) -> None:
    """Makes every path absolute, in place. Windows' separators count as separators."""
    for key, value in document.items():
        if isinstance(value, dict):
            anchor_paths(value, folder)
        elif isinstance(value, str) and (key == "file" or (key == "weights" and Path(value).suffix)):
            document[key] = str((folder / Path(value.replace("\\", "/")).expanduser()).absolute())


def drop_constructions(document: Document) -> None:
    """Lets a matrix file stand in for every curve's construction too, in place."""
    curves = document.get("curves")
    for curve in curves.values() if isinstance(curves, dict) else ():
        if (
            isinstance(curve, dict)
            and isinstance(curve.get("code"), dict)
            and curve["code"].keys() <= _CONSTRUCTION
        ):
            del curve["code"]
