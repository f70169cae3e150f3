"""Weights as files: safetensors, which hold no code, with what the weights are for in the header."""

import hashlib
import itertools
import json
import os
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from pydantic import ValidationError
from torch import Tensor, nn

from torchtwr._util.errors import InputError, InputTypeError, nearest, require_type
from torchtwr._util.fingerprints import fingerprint
from torchtwr._util.io.atomic import write_atomically
from torchtwr._util.modules import Module, is_ours
from torchtwr.decoders.beliefs import Decoder
from torchtwr.detectors.base import Detector
from torchtwr.link.link import Link
from torchtwr.ops.weighting import Weighted, learned_by
from torchtwr.receivers.loop import ReceiverLoop
from torchtwr.specs.constellations import LABELINGS
from torchtwr.specs.receivers import MEASURING_KEYS, Learn, ReceiverSettings, Tuning

FORMAT, VERSION = "torchtwr-weights", 1
SUFFIX = ".safetensors"
# The parts of a receiver whose header does not list them.
_USUAL_PLACES = {"detector": "detector", "decoding.decoders.0": "decoder"}

# A wheel keeps them inside the package, and a checkout beside it.
_INSIDE, _BESIDE = (folder / "checkpoints" for folder in Path(__file__).parents[1:3])
SHIPPED = _INSIDE if _INSIDE.is_dir() else _BESIDE


@dataclass(frozen=True)
class StoredWeights:
    source: str
    tensors: dict[str, Tensor]
    learn: Learn
    fingerprint: str  # of the receiver; empty if a part was saved alone
    description: str
    decoder: dict[str, str]  # the `purpose` of its decoder, if that is ours
    places: dict[str, str]  # the kind of each part of the receiver, by its path
    tuning: Tuning | None
    named_points: tuple[str, str] | None  # as a Link has them, if the file holds its points
    recipe: str


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob(f"*{SUFFIX}"))


def read_weights(source: str | os.PathLike[str]) -> StoredWeights:
    """source: the name of shipped weights, or a file."""
    if not isinstance(source, str | os.PathLike):
        raise InputTypeError(
            f"The weights must be a path or a shipped name, but got {type(source).__name__}."
        )
    path = SHIPPED / f"{source}{SUFFIX}" if source in shipped_names() else Path(source)
    if not path.is_file():
        hint = f" No shipped weights have that name either. {nearest(str(source), shipped_names())}"
        raise InputError(f"{source}: no such file.{'' if path.suffix else hint}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            if header.get("format") != FORMAT:
                raise InputError(f"{source} holds no torchtwr weights; save them with torchtwr.save_weights.")
            if int(header["version"]) > VERSION:
                raise InputError(
                    f"{source} has format version {header['version']}, "
                    f"and this torchtwr reads up to {VERSION}. Upgrade it."
                )
            tensors = {name: file.get_tensor(name) for name in sorted(file.keys())}
        learn = Learn.model_validate_json(header["learn"])
        made_for = header["fingerprint"], header["description"]
        places = dict(json.loads(header["parts"])) if "parts" in header else _USUAL_PLACES
        tuning = Tuning.model_validate_json(header["tuning"]) if "tuning" in header else None
        named = tuple(header["points"].split()) if "points" in header else None
        if named is not None and (len(named) != 2 or named[1] not in LABELINGS[named[0]]):
            raise ValueError(f"{header['points']} is no named constellation")
        decoder = dict(json.loads(header["decoder"])) if "decoder" in header else _decoder_in(made_for[1])
    except InputError:
        raise
    except (safetensors.SafetensorError, ValidationError, KeyError, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{source} is no readable safetensors file of weights ({cause}). Pickles are never loaded."
        ) from None
    return StoredWeights(
        str(source), tensors, learn, *made_for, decoder, places, tuning, named, header.get("recipe", "")
    )


def _decoder_in(description: str) -> dict[str, str]:
    """A header without `decoder` tells the same in words."""
    if not (found := re.fullmatch(r".* ([0-9a-f+]+) on .* and (\d+) labels \((.*)\)", description)):
        return {}
    options = {key: str(value) for key, value in ReceiverSettings()} | dict(
        re.findall(r"(\w+) = ([^,]+)", found[3])
    )
    return options | {"code": found[1], "input": "LLRs" if found[2] == "2" else "joint labels"}


def save_weights(
    module: nn.Module | None = None,
    path: str | os.PathLike[str] = "",
    recipe: str = "",
    *,
    receiver: ReceiverLoop | None = None,
) -> None:
    """Writes the parameters and buffers of a receiver, or of a decoder or detector alone, ours or your own.
    Of a link it writes the learned points.

    recipe: any text on how they were made. receiver: another name for `module`.

    >>> from torchtwr import LDPCDecoder, load_weights, regular_code, save_weights
    >>> code = regular_code(96)
    >>> save_weights(LDPCDecoder(code, learn="scalar"), "mine.safetensors")
    >>> list(load_weights(LDPCDecoder(code), "mine.safetensors").state_dict())
    ['weights.edges', 'weights.channel', 'weights.damping']
    """
    module = receiver if module is None else module
    if not isinstance(module, nn.Module) or not isinstance(path, str | os.PathLike) or not path:
        raise InputTypeError(
            f"save_weights takes a module and a path, but got {type(module).__name__} and {path!r:.60}."
        )
    tensors = _points_of(module) if isinstance(module, Link) else _tensors(module)
    tensors = {name: _storable(values) for name, values in tensors.items()}
    if not tensors:
        raise InputError(f"This {type(module).__name__} has no weights to save; build it with learn=...")
    decoder = module.decoding.decoders[0] if isinstance(module, ReceiverLoop) else module
    header = {
        "format": FORMAT,
        "version": str(VERSION),
        "recipe": recipe,
        "learn": learned_by(module).model_dump_json(exclude_defaults=True),
        "decoder": json.dumps(decoder.purpose if isinstance(decoder, Decoder) else {}),
    }
    if isinstance(module, ReceiverLoop):
        header |= _made_for(module) | {"parts": json.dumps(_places(module))}
    else:
        header |= {"fingerprint": "", "description": f"a {_kind(module)}"}
    if isinstance(module, ReceiverLoop) and module.tuning is not None:
        header["tuning"] = module.tuning.model_dump_json()
    if isinstance(module, Link) and module.named_points:
        header["points"] = " ".join(module.named_points)
    write_atomically(Path(path), safetensors.torch.save(tensors, header))


def load_weights(module: Module, source: str | os.PathLike[str]) -> Module:
    """Loads a file, or shipped weights by their name, and gives the module back.

    Our modules need not be built with `learn`. A decoder or detector takes its share of a receiver's
    weights, and a receiver takes those of a part.

    >>> from torchtwr import JointLDPCDecoder, euclidean_code, load_weights
    >>> decoder = JointLDPCDecoder(euclidean_code(16), 5, algorithm="max-log")
    >>> load_weights(decoder, "learned-gspa4").weights.edges.shape
    torch.Size([5, 1])
    """
    require_type("The first argument of load_weights", module, nn.Module)
    stored = read_weights(source)
    if isinstance(module, Link) or stored.named_points:
        _load_points(module, stored)
        return module
    target, tensors = _matched(module, stored)
    parts = [target, *target.parts] if isinstance(target, ReceiverLoop) else [target]
    # Parts that have weights keep those very parameters, which an optimiser may hold.
    unweighted = [part for part in parts if isinstance(part, Weighted) and part.learn == Learn()]
    unweighted = unweighted if tensors.keys() - _tensors(target).keys() else []
    try:
        for part in unweighted:
            part.reset_weights(stored.learn)
        _copy_into(target, tensors, stored.source)
    except InputError:
        for part in unweighted:
            part.reset_weights(Learn())
        raise
    if isinstance(target, ReceiverLoop):
        target.tuning = stored.tuning
    return module


def _made_for(receiver: ReceiverLoop) -> dict[str, str]:
    """What a receiver's weights are tied to. The channel and the labeling are no part of it."""
    link = receiver.link_spec
    codes = [code.fingerprint for code in (link.code, link.code_b) if code is not None]
    options = receiver.settings.identity(*MEASURING_KEYS)
    levels = receiver.mapping.layout.levels
    q = receiver.mapping.q
    short = "+".join(each[:8] for each in codes)
    code = f"the {link.code.family} code ({link.code.n}, {link.code.k}) {short}"
    words = [
        f"{key} = {value}" for key, value in ({"receiver": receiver.settings.receiver} | options).items()
    ]
    return {
        "fingerprint": fingerprint(codes, link.users, levels, q, options),
        "description": f"{code} on {levels}-bit symbols and {q} labels ({', '.join(words)})",
    }


@torch.no_grad()
def carry_weights(old: ReceiverLoop, new: ReceiverLoop, given: Collection[str]) -> None:
    """Copies them into the new receiver's loop and default parts. given: the roles of its other parts."""
    pairs: list[tuple[Any, Any]] = [(old, new)]
    if "detector" not in given and type(old.detector) is type(new.detector):
        pairs.append((old.detector, new.detector))
    if "decoder" not in given:
        pairs += zip(itertools.cycle(old.decoding.decoders), new.decoding.decoders)
    for source, target in pairs:
        if not isinstance(source, Weighted):
            continue
        target.reset_weights(source.learn)
        values = _weights_of(source)
        places = _weights_of(target)
        is_per_edge = "edge" in (source.learn.tanner or "")
        has_other_edges = is_per_edge and source.code_fingerprints != target.code_fingerprints
        if _shapes(values) != _shapes(places) or has_other_edges:
            raise InputError("The receiver's weights do not fit these values. weights=None drops them.")
        for name, place in places.items():
            place.copy_(values[name]).requires_grad_(values[name].requires_grad)
    new.settings = new.settings.model_copy(update={"weights": old.settings.weights})
    new.tuning = old.tuning


def _weights_of(part: nn.Module) -> dict[str, Tensor]:
    """Without those of the parts that it holds."""
    held = ("detector.", "decoding.", "estimator.", "check_rule.", "constellations.")
    return {name: values for name, values in part.named_parameters() if not name.startswith(held)}


def _points_of(link: Link) -> dict[str, Tensor]:
    points = [each.points.detach() for each in link.constellations[: 1 + link.has_modulation_b]]
    return {"points": torch.view_as_real(torch.stack(points))} if link.named_points else {}


def _load_points(link: nn.Module, stored: StoredWeights) -> None:
    if not stored.named_points:
        raise InputError(f"The weights {stored.source} are no points.")
    if not isinstance(link, Link):
        hint = "Load them into a Link, and then build its Receiver."
        raise InputError(f"The weights {stored.source} are points. {hint}")
    points, size = stored.tensors.get("points", torch.empty(0)), link.constellations[0].size
    if points.shape not in ((1, size, 2), (link.users, size, 2)):
        raise InputError(
            f"The points {stored.source} have the shape {list(points.shape)}, "
            f"but this link needs [1 or {link.users}, {size}, 2]."
        )
    link.set_points(torch.view_as_complex(points.float()), stored.named_points)


def _matched(module: nn.Module, stored: StoredWeights) -> tuple[nn.Module, dict[str, Tensor]]:
    """The module or its part that the file is for, and the file's tensors for that."""
    target, tensors = module, stored.tensors
    if isinstance(module, ReceiverLoop) and stored.fingerprint:
        if _made_for(module)["fingerprint"] != stored.fingerprint:
            raise InputError(
                f"The weights {stored.source} are for {stored.description}, "
                f"but this receiver has {_made_for(module)['description']}."
            )
    elif isinstance(module, ReceiverLoop):
        kind = "decoder" if stored.decoder else stored.description.removeprefix("a ")
        target = module.get_submodule(_place_of(kind, _places(module), stored, "this receiver"))
    elif stored.fingerprint:
        place = _place_of(_kind(module), stored.places, stored, "the receiver that they are for") + "."
        tensors = {
            name.removeprefix(place): values for name, values in tensors.items() if name.startswith(place)
        }
        if not tensors:
            raise InputError(f"The weights {stored.source} have none for a {type(module).__name__}.")
    decoder = target.decoding.decoders[0] if isinstance(target, ReceiverLoop) else target
    if isinstance(decoder, Decoder) and stored.decoder:
        for key, value in decoder.purpose.items():
            if stored.decoder.get(key) != value:
                raise InputError(
                    f"The weights {stored.source} are for {stored.description}, with {key} = "
                    f"{stored.decoder.get(key)}, but this {type(decoder).__name__} has {key} = {value}."
                )
    if (left := len(stored.tensors) - len(tensors)) > 0:
        warnings.warn(
            f"{stored.source} also has {left} tensors for other parts of a receiver, "
            "which were trained together with these. Load it into a Receiver to use them all.",
            stacklevel=3,
        )
    return target, tensors


def _kind(part: nn.Module) -> str:
    """Two parts of one's own may have tensors of the same names, so their classes tell them apart."""
    if isinstance(part, Decoder):
        return "decoder"
    return "detector" if isinstance(part, Detector) and is_ours(type(part)) else type(part).__name__


def _places(receiver: ReceiverLoop) -> dict[str, str]:
    parts = receiver.named_modules()
    return {
        path: _kind(part)
        for path, part in parts
        if re.fullmatch(r"detector|estimator|decoding.decoders.\d(.check_rule)?", path)
    }


def _place_of(kind: str, places: Mapping[str, str], stored: StoredWeights, owner: str) -> str:
    found = [path for path, each in places.items() if each == kind]
    if len(found) != 1:
        raise InputError(
            f"The weights {stored.source} need one {kind} in {owner}, "
            f"but its parts are {', '.join(places.values())}."
        )
    return found[0]


def _copy_into(module: nn.Module, tensors: Mapping[str, Tensor], source: str) -> None:
    own = _tensors(module)
    if _shapes(own) != _shapes(tensors):
        raise InputError(
            f"The weights {source} have the shapes {_shapes(tensors)}, "
            f"but this {type(module).__name__} has {_shapes(own)}."
        )
    for name, _ in module.named_parameters():
        if name in tensors and not tensors[name].isfinite().all():
            raise InputError(f"{source}: {name} has values that are not finite.")
    for name, values in own.items():
        values.copy_(tensors[name])


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    """Views of its state. Complex ones are pairs of reals, which every version of safetensors takes."""
    state = {name: values for name, values in module.state_dict().items() if isinstance(values, Tensor)}
    return {
        name: torch.view_as_real(values) if values.is_complex() else values for name, values in state.items()
    }


def _storable(values: Tensor) -> Tensor:
    """A copy, since safetensors refuses tied weights."""
    return values.cpu().clone(memory_format=torch.contiguous_format)


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, list[int]]:
    return {name: list(tensors[name].shape) for name in sorted(tensors)}


def weights_digest(module: nn.Module) -> str:
    """Of the values, for the fingerprint of counts."""
    values = {name: values.float().tolist() for name, values in sorted(_tensors(module).items())}
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()
