"""TOML documents before they are checked: reading them, and `--set`."""

import contextlib
import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

from torchtwr._util.errors import InputError
from torchtwr._util.io.text import exists, is_file
from torchtwr.specs.overlay import CONSTRUCTION, Document, merged, overlaid
from torchtwr.specs.points import refuse_decimal_commas

_MAX_DEPTH = 12
# Comments and strings are matched too, so that nothing inside them is taken for a key or value.
_TOKEN = re.compile(
    "|".join(
        [
            r"#.*",
            r'(?P<key>\b(?:file|weights)[ \t]*=[ \t]*)"(?P<path>[^"\n]+)(?<!\\)"',
            r"=[ \t]*(?P<flag>(?i:true|false))\b",
            r'"""(?s:\\.|[^\\])*?"{3,5}',
            r"'''(?s:.)*?'{3,5}",
            r'"(?:\\.|[^"\\\n])*"',
            r"'[^'\n]*'",
        ]
    )
)
_POINTS = re.compile(r"(?m)^[^#\n]*?(?:\b|_)db[ \t]*=[ \t]*\[([^]]*)\]")
_MEANT_ESCAPE = re.compile(r"\\\\|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8}")


def parse(text: str, source: str) -> Document:
    try:
        return _loads(text)
    except InputError as error:
        raise InputError(f"{source}: {error}.") from None
    except ValueError as error:
        last_line = text.rstrip().count("\n") + 1
        cause = str(error).replace("at end of document", f"at line {last_line}, where it ends")
        place = re.search(r"at line (\d+)", cause)
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        raise InputError(f"{source} is not valid TOML: {cause}.{_hint(line)}") from None


def _loads(text: str) -> Document:
    """TOML, but for True and FALSE, and for single backslashes in paths."""
    for listed in _POINTS.finditer(text):
        refuse_decimal_commas(listed[1])
    try:
        document = tomllib.loads(_TOKEN.sub(_mended, text))
    except RecursionError:
        raise ValueError("its lists or tables are nested too deeply") from None
    for key, value in document.items():
        level = [value]
        for _ in range(_MAX_DEPTH):
            level = [
                part
                for whole in level
                if isinstance(whole, dict | list)
                for part in (whole.values() if isinstance(whole, dict) else whole)
            ]
        if level:
            raise ValueError(f"{key} is nested too deeply")
    return document


def _mended(token: re.Match[str]) -> str:
    if token["flag"]:
        return token[0].lower()
    if token["path"] and "\\" in _MEANT_ESCAPE.sub("", token["path"]):
        return '{}"{}"'.format(token["key"], token["path"].replace("\\", "/"))
    return token[0]


def _hint(line: str) -> str:
    if re.search("[\u2018\u2019\u201c-\u201e]", line):
        return ' Use straight quotes: "text".'
    if odd := re.search("[\xa0\u200b\u2013\u2212\ufeff]", line):
        name = f"U+{ord(odd[0]):04X}"
        return f" The line holds the character {name}; type it again with plain spaces and signs."
    if "\\" in line:
        return " In a path, write / for each \\."
    return " Text goes in quotes." if re.search(r"=\s*[A-Za-z]", line) else ""


def parse_overrides(settings: Sequence[str]) -> Document:
    """KEY=VALUE strings to one document. A value that is no TOML is taken as text."""
    document: Document = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set takes KEY=VALUE, such as sweep.max_frames=1000, but got {setting!r}.")
        if key.strip().endswith("db"):
            refuse_decimal_commas(text.strip().strip("[]"))
        try:
            value = _loads(f"value = {text}")["value"]
        except ValueError:
            value = float(text) if re.fullmatch(r"\s*[-+]?\.\d+(e[-+]?\d+)?\s*", text) else text.strip()
        *parents, last = _split_key(key)
        if len(parents) > _MAX_DEPTH:
            raise InputError(f"--set {key:.80}: the key is nested too deeply.")
        table = document
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {setting}: {parent} was set to a value that is no table.")
        table[last] = value
    return document


def over_as_override(setting: str) -> str:
    """`--over KEY=A,B,C` as the `--set` that means the same."""
    key, _, text = (part.strip() for part in setting.partition("="))
    if not key or not text:
        raise InputError(f"--over takes KEY=A,B,C, such as channel.phase_deg=0,45,90, but got {setting!r}.")
    if re.fullmatch(r"[-+\d.e ]+(:[-+\d.e ]+)+", text):
        return f"sweep.over.{key}={json.dumps(text)}"
    refuse_decimal_commas(text)
    try:
        _loads(f"values = [{text}]")
    except ValueError:  # some are text without quotes
        values = (parse_overrides([f"value={each}"])["value"] for each in text.split(","))
        text = ", ".join(json.dumps(value, default=str, ensure_ascii=False) for value in values)
    return f"sweep.over.{key}=[{text}]"


def flattened(table: Document) -> Document:
    """By dotted key."""
    result: Document = {}
    for key, value in table.items():
        inner = flattened(value) if isinstance(value, dict) else {"": value}
        result |= {f"{key}.{rest}".rstrip("."): each for rest, each in inner.items()}
    return result


def nested(values: Document) -> Document:
    """From dotted keys."""
    result: Document = {}
    for key, value in sorted(values.items(), key=lambda each: each[0].count(".")):
        *parents, last = key.split(".")
        table = result
        for parent in parents:
            table[parent] = table = dict(table[parent]) if isinstance(table.get(parent), dict) else {}
        table[last] = value
    return result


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


def with_changes(document: Document, changes: Document) -> Document:
    """An experiment with `--set` applied. The keys under `curves` are names, whatever they spell."""
    result = overlaid(document, changes)
    curves, changed = document.get("curves"), changes.get("curves")
    if isinstance(curves, dict) and isinstance(changed, dict):
        result["curves"] = curves | {name: merged(curves.get(name), changed[name]) for name in changed}
    return result


def anchor_paths(document: Document, folder: Path) -> None:
    """Makes every path absolute, in place. Windows' separators count as separators."""
    for key, value in document.items():
        document[key] = _anchored(key.rpartition(".")[2], value, folder)


def _anchored(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, list):  # the values of a swept key
        return [_anchored(key, each, folder) for each in value]
    if isinstance(value, dict):
        anchor_paths(value, folder)
    elif isinstance(value, str) and value and key in ("file", "weights"):
        is_name = key == "weights" and not re.search(r"[./\\]", value) and not is_file(folder / value)
        return value.strip().lower() if is_name else _located(value, folder)
    return value


def _located(written: str, folder: Path) -> str:
    path = Path(written.replace("\\", "/"))
    if PureWindowsPath(written).drive and not path.is_absolute():
        return written  # another system's drive: the error then shows it as typed
    with contextlib.suppress(RuntimeError, ValueError):  # "~name" of no user is a plain name
        path = path.expanduser()
    return str(_in_any_case((folder / path).absolute()))


def _in_any_case(path: Path) -> Path:
    """Windows ignores the case of names, so a missing one stands for its only match."""
    found = Path(path.anchor)
    for part in path.parts[1:]:
        matches = []
        if not exists(found / part):
            with contextlib.suppress(OSError, ValueError):
                matches = [entry.name for entry in found.iterdir() if entry.name.lower() == part.lower()]
        found /= matches[0] if len(matches) == 1 else part
    return found


def drop_constructions(document: Document) -> None:
    """Lets a matrix file or a standard code stand in for every curve's construction too, in place."""
    curves = document.get("curves")
    for curve in curves.values() if isinstance(curves, dict) else ():
        code = curve.get("code") if isinstance(curve, dict) else None
        if isinstance(code, dict) and code.keys() <= CONSTRUCTION:
            del curve["code"]
