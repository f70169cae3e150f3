"""Weights as files: safetensors, which hold no code, with what the weights are for in the header."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import safetensors
import safetensors.torch
from pydantic import ValidationError
from torch import Tensor

from torchtwr.config.training_schema import Learn
from torchtwr.errors import InputError, nearest
from torchtwr.io.atomic import write_atomically
from torchtwr.receivers.receiver import Receiver

FORMAT, VERSION = "torchtwr-weights", 1
SUFFIX = ".safetensors"

# A wheel keeps them inside the package, and a checkout beside it.
_INSIDE, _BESIDE = (folder / "checkpoints" for folder in Path(__file__).parents[1:3])
SHIPPED = _INSIDE if _INSIDE.is_dir() else _BESIDE


@dataclass(frozen=True)
class StoredWeights:
    source: str
    tensors: dict[str, Tensor]
    learn: Learn
    made_for: dict[str, str]  # the receiver's identity
    recipe: str
    digest: str  # of the values, for the fingerprint of counts

    def load_into(self, receiver: Receiver) -> None:
        identity, parameters = receiver.identity, dict(receiver.named_parameters())
        if identity["fingerprint"] != self.made_for["fingerprint"]:
            raise InputError(
                f"The weights {self.source} are for {self.made_for['description']}, "
                f"but this curve has {identity['description']}."
            )
        if _shapes(parameters) != _shapes(self.tensors):
            raise InputError(
                f"The weights {self.source} have the shapes {_shapes(self.tensors)}, "
                f"but this receiver has {_shapes(parameters)}."
            )
        receiver.load_state_dict(self.tensors)


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, list[int]]:
    return {name: list(tensors[name].shape) for name in sorted(tensors)}


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob(f"*{SUFFIX}"))


def read_weights(source: str | os.PathLike[str]) -> StoredWeights:
    """source: the name of shipped weights, or a file."""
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
            tensors = {name: file.get_tensor(name).float() for name in sorted(file.keys())}
        learn = Learn.model_validate_json(header["learn"])
        made_for = {key: header[key] for key in ("fingerprint", "description")}
    except InputError:
        raise
    except (safetensors.SafetensorError, ValidationError, KeyError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{source} is no readable safetensors file of weights ({cause}). Pickles are never loaded."
        ) from None
    for name, values in tensors.items():
        if not values.isfinite().all():
            raise InputError(f"{source}: {name} has values that are not finite.")
    digest = hashlib.sha256(json.dumps({name: values.tolist() for name, values in tensors.items()}).encode())
    return StoredWeights(str(source), tensors, learn, made_for, header.get("recipe", ""), digest.hexdigest())


def save_weights(receiver: Receiver, path: str | os.PathLike[str], recipe: str = "") -> None:
    """Writes the weights of a receiver from `build_modules`. recipe: any text on how they were made."""
    tensors = {
        name: values.detach().float().cpu().contiguous() for name, values in receiver.named_parameters()
    }
    if not tensors or not receiver.identity:
        raise InputError("This receiver has no weights to save; build it with build_modules(..., learn=...).")
    header = {"format": FORMAT, "version": str(VERSION), "recipe": recipe, **receiver.identity}
    write_atomically(Path(path), safetensors.torch.save(tensors, header))
