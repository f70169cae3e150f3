"""Copying, moving and running torch modules without disturbing their other users."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from types import ModuleType
from typing import Any, TypeVar

import torch
from torch import nn

Module = TypeVar("Module", bound=nn.Module)
Value = TypeVar("Value")


def is_ours(definition: Any) -> bool:
    """Whether torchtwr defines a class or function."""
    return (getattr(definition, "__module__", None) or "").partition(".")[0] == "torchtwr"


def hooks_of(module: nn.Module) -> list[Any]:
    return [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]


def has_our_forward(module: nn.Module) -> bool:
    return is_ours(module.forward) and is_ours(getattr(type(module), "forward", None))


def is_built_in(module: nn.Module) -> bool:
    """Whether calling it runs our code alone: it is no subclass, and has no patched `forward` and no hook."""
    return is_ours(type(module)) and has_our_forward(module) and not hooks_of(module)


def as_its_weights(values: torch.Tensor, part: object) -> torch.Tensor:
    """Under a float64 default a user's layers are float64, and refuse our float32 tensors."""
    weights = next(part.parameters(), None) if isinstance(part, nn.Module) else None
    if weights is None or weights.dtype != torch.float64:
        return values
    return values.to(torch.complex128 if values.is_complex() else torch.float64)


def independent_copy(value: Value, modules: Iterable[nn.Module]) -> Value:
    """A deep copy of something that holds these modules, which shares no state with it."""
    memo: dict[int, Any] = {}
    for part in chain.from_iterable(module.modules() for module in modules):
        if any(map(nn.parameter.is_lazy, part.parameters(recurse=False))):
            raise TypeError(f"{type(part).__name__} has not drawn its weights yet")
        for each in [*vars(part).values(), *part.buffers(recurse=False)]:
            if isinstance(each, ModuleType):
                memo[id(each)] = each
            elif isinstance(each, torch.Tensor) and not each.is_leaf:  # left from a training step
                memo[id(each)] = each.detach().clone()
    return copy.deepcopy(value, memo)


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
def evaluating(*modules: nn.Module) -> Iterator[None]:
    """Calls `eval()`, and afterwards gives each of their parts its own mode back."""
    modes = [(part, getattr(part, "training", False)) for module in modules for part in module.modules()]
    try:
        for module in modules:
            with suppress(NotImplementedError):
                module.eval()
        _set_modes((part, False) for part, _ in modes)
        yield
    finally:
        _set_modes(modes)


def _set_modes(modes: Iterable[tuple[nn.Module, bool]]) -> None:
    """Parents first, since `train` reaches the children too. A frozen module has no mode, and an exported
    one refuses to change it."""
    for part, mode in modes:
        if getattr(part, "training", mode) != mode:
            with suppress(NotImplementedError):
                part.train(mode)


@contextmanager
def switched_off(flag: str, modules: Iterable[nn.Module]) -> Iterator[None]:
    """Clears an attribute, such as `early_stop`, wherever the modules and their children have it set."""
    flagged = [part for module in modules for part in module.modules() if getattr(part, flag, None) is True]
    try:
        for part in flagged:
            setattr(part, flag, False)
        yield
    finally:
        for part in flagged:
            setattr(part, flag, True)
