"""Reads presets and experiment files, and writes them out resolved."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from torchtwr._util.errors import InputError, naming, nearest
from torchtwr._util.io.text import exists, is_file, read_text
from torchtwr.specs import documents
from torchtwr.specs.combinations import counting_problems, link_problems, receiver_problems, refuse
from torchtwr.specs.expansion import Combination, expanded
from torchtwr.specs.experiment import LINK_TABLES, CurveTable, Experiment, curve_errors
from torchtwr.specs.link import LINK_KEYS, LinkSpec
from torchtwr.specs.link_tables import LDPCTable, StandardTable
from torchtwr.specs.messages import explain
from torchtwr.specs.overlay import Document, overlaid
from torchtwr.specs.receivers import ReceiverSettings

PRESETS = Path(__file__).parent / "presets"
_DEFAULT_TYPES = {"code": "ldpc", "code_b": "ldpc", "modulation": "bpsk", "channel": "flat"}
_SWEPT_KEYS = [
    *ReceiverSettings.model_fields,
    *LINK_TABLES,
    "users",
    *(key for key in LINK_KEYS if "." in key),
    *(f"code.{key}" for key in LDPCTable.model_fields | StandardTable.model_fields),
]


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def find_preset(source: str | os.PathLike[str]) -> str | None:
    """The preset that is meant. In another letter case, a file of that very name comes first."""
    if not isinstance(source, str) or source.lower() not in preset_names():
        return None
    return source.lower() if source in preset_names() or not is_file(Path(source)) else None


def preset_text(name: str) -> str:
    if name.lower() not in preset_names():
        raise InputError(f"There is no preset {name!r}. {nearest(name, preset_names())}")
    return read_text(PRESETS / f"{name.lower()}.toml")


def preset_summary(name: str) -> str:
    return documents.parse(preset_text(name), name)["title"]


def load_experiment(
    source: str | os.PathLike[str], overrides: Sequence[str] = (), *, curves: Sequence[str] = ()
) -> Experiment:
    """source: a preset's name or a TOML file. overrides: "KEY=VALUE" strings, as for `--set`.

    curves: those that will run. The others are left out if the overrides sweep a key that does not fit them.

    >>> from torchtwr import load_experiment
    >>> list(load_experiment("quickstart", ["channel.phase_deg=45"]).curves)
    ['g-jcnc', 'jcnc', 'p-scd', 's-scd']
    """
    path = Path(source)
    if preset := find_preset(source):
        path, source = PRESETS / f"{preset}.toml", preset
    elif not exists(path):
        hint = "" if path.suffix else f" It is no preset either. {nearest(str(source), preset_names())}"
        raise InputError(f"{source}: no such file.{hint}")
    document = documents.parse(read_text(path), str(source))
    documents.anchor_paths(document, path.parent)
    try:
        return experiment_from(document, overrides, path.stem, str(source))
    except InputError:
        chosen = _families(document, curves)
        if not chosen or not any(each.startswith("sweep.over") for each in overrides):
            raise
    return experiment_from(document | {"curves": chosen}, overrides, path.stem, str(source))


def _families(document: Document, names: Sequence[str]) -> Document:
    """The document's curves that these names choose, as a whole or by one of their values."""
    curves = document.get("curves")
    if not isinstance(curves, dict):
        return {}
    return {key: curves[key] for key in curves if any(f"{name}-".startswith(f"{key}-") for name in names)}


def experiment_from(document: Document, overrides: Sequence[str], name: str, source: str) -> Experiment:
    changes = documents.parse_overrides(overrides)
    documents.anchor_paths(changes, Path.cwd())
    if isinstance(changes.get("code"), dict) and changes["code"].keys() & {"file", "standard"}:
        documents.drop_constructions(document)
    document = _changed_and_swept(dict(document), changes, source)
    try:
        experiment = Experiment.model_validate(_with_whole_tables(document))
    except ValidationError as error:
        raise InputError(f"{source}: {explain(error, Experiment)}") from None
    experiment._name, experiment._source = name, source
    for curve, settings in experiment.curves.items():
        with curve_errors(experiment, curve):
            _refuse_impossible(experiment, experiment.link_of(curve), settings)
    return experiment


def _changed_and_swept(document: Document, changes: Document, source: str) -> Document:
    """`--set` reaches a curve before it is swept, or one of its values afterwards."""
    with naming(source):
        over = _take_over(document) | _take_over(changes)
    known, later = document.get("curves", {"joint": {}}), {}
    if isinstance(changes.get("curves"), dict) and isinstance(known, dict):
        later = {name: changes["curves"].pop(name) for name in changes["curves"].keys() - known.keys()}
    _warn_if_swept(changes, over)
    document = documents.with_changes(document, changes)
    if isinstance(curves := document.get("curves") or known, dict):
        with naming(source):
            curves = expanded(curves, over, _SWEPT_KEYS, _swept_curve) if over else curves
        for name in later.keys() - curves.keys():
            raise InputError(f"--set: {source} has no curve {name!r}. {nearest(name, curves)}")
        if over:
            document = documents.with_changes(document | {"curves": curves}, {"curves": later})
    return document


def _take_over(document: Document) -> Document:
    """Removes `[sweep.over]`, and gives its values by dotted key."""
    sweep = document.get("sweep")
    if not isinstance(sweep, dict) or "over" not in sweep:
        return {}
    document["sweep"] = {key: value for key, value in sweep.items() if key != "over"}
    if not isinstance(sweep["over"], dict):
        raise InputError('sweep.over must be a table, like { "channel.phase_deg" = [0, 45] }.')
    return documents.flattened(sweep["over"])


def _swept_curve(family: str, curve: Any, combination: Combination) -> Any:
    """It names its origin and keys, so a resolved experiment needs no `[sweep.over]`."""
    earlier = curve.get("swept_keys", []) if isinstance(curve, dict) else None
    if not isinstance(earlier, list):
        return curve  # the schema names the mistake
    for key in combination.values:
        if key in earlier:
            raise InputError(f"{family!r} is one value of {key} already. Sweep the original file.")
    changed = overlaid(curve, documents.nested(combination.values))
    return {"family": family} | changed | {"swept_keys": [*earlier, *combination.values]}


def _warn_if_swept(changes: Document, over: Document) -> None:
    curves = changes.get("curves")
    tables = [changes, *(curves.values() if isinstance(curves, dict) else ())]
    changed = {key for table in tables if isinstance(table, dict) for key in documents.flattened(table)}
    for key in sorted(changed & over.keys()):
        warnings.warn(
            f"--set {key} has no effect, since that key is swept. Use --over {key}=...", stacklevel=1
        )


def _refuse_impossible(experiment: Experiment, link: LinkSpec, curve: CurveTable) -> None:
    for key in ("code", "code_b"):
        if getattr(getattr(link, key), "file", None) == "":
            raise InputError(f"{key}.file is empty; give the path of a matrix.")
    refuse(link_problems(link))
    refuse(receiver_problems(link, curve))
    refuse(counting_problems(link, curve, experiment.count, experiment.broadcast))


def _with_whole_tables(document: Document) -> Document:
    """Fills in each table's type, and lays each curve's tables over the link's."""

    def completed(owner: Document, shared: Document) -> Document:
        owner = dict(owner)
        for key in LINK_TABLES:
            if isinstance(owner.get(key), dict):
                base = shared[key] if isinstance(shared.get(key), dict) else {"type": _DEFAULT_TYPES[key]}
                owner[key] = overlaid(base, owner[key])
                kind = "standard" if "standard" in owner[key] else owner[key].get("type", _DEFAULT_TYPES[key])
                owner[key]["type"] = str(kind).strip().lower()
        return owner

    document = completed(document, {})
    if isinstance(document.get("curves"), dict):
        document["curves"] = {
            name: completed(curve, document) if isinstance(curve, dict) else curve
            for name, curve in document["curves"].items()
        }
    return document


def dump_experiment(experiment: Experiment) -> str:
    """TOML with the defaults written out and every path absolute."""
    return tomli_w.dumps(experiment.model_dump(mode="json", exclude_none=True))
