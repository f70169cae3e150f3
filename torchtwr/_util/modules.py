"""Copying and moving torch modules without disturbing their other users."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def is_ours(definition: Any) -> bool:
    """Whether torchtwr defines a class or function."""
    return (getattr(definition, "__module__", None) or "").partition(".")[0] == "torchtwr"


def own_copy(module: Module, without: Iterable[object] = ()) -> Module:
    """A copy on the same tensors. `.to(device)` replaces buffers, so it moves the copy and not the original.

    without: parts that become None in the copy.
    """
    kept: dict[int, Any] = {id(each): each for each in chain(module.parameters(), module.buffers())}
    return copy.deepcopy(module, kept | dict.fromkeys(map(id, without)))


def placed(module: Module, device: torch.device) -> Module:
    """The module itself if it is on the device, and else a copy there."""
    place = torch.empty(0, device=device).device
    if all(each.device == place for each in chain(module.parameters(), module.buffers())):
        return module
    return copy.deepcopy(module).to(place)


@contextmanager
def switched_off(flag: str, modules: Iterable[nn.Module]) -> Iterator[None]:
    """Clears an attribute, such as `training`, wherever the modules and their children have it set."""
    flagged = [part for module in modules for part in module.modules() if getattr(part, flag, None) is True]
    try:
        for part in flagged:
            setattr(part, flag, False)
        yield
    finally:
        for part in flagged:
            setattr(part, flag, True)
