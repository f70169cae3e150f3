"""Digests of settings, and descriptions of modules by what they hold.

A description sees no global value, closure or file. The probe of a curve sees those, by their effect.
"""

import ast
import functools
import hashlib
import inspect
import json
import sys
import textwrap
from dataclasses import is_dataclass
from enum import Enum
from pathlib import PurePath
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel
from torch import Tensor, nn

from torchtwr._util.modules import hooks_of, is_ours

# A short text for each thing that a module holds, by its path.
Description = dict[str, str]

_OF_EVERY_MODULE = {*vars(nn.Module())}
_MAX_DEPTH = 8


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def describe(value: Any, path: str, weights: bool = True, holders: tuple[nn.Module, ...] = ()) -> Description:
    """The same in every process. Values that are no plain data are left out.

    weights: whether those of our modules are described too. holders: the modules that this value lies in.
    """
    if not isinstance(value, nn.Module):
        data = _as_data(value)
        return {} if data is None else {path: fingerprint(data)[:12]}
    module = getattr(value, "_orig_mod", value)  # what torch.compile wraps
    if any(module is holder for holder in holders):
        return {}
    contents = _contents(module)
    if weights and (is_ours(type(module)) or "fingerprint" in contents):
        contents |= module.state_dict()
    found = {path: type(module).__qualname__}
    for name, each in contents.items():
        found |= describe(each, f"{path}.{name}", weights, (*holders, module))
    return found


def _contents(module: nn.Module) -> dict[str, Any]:
    # A link's fingerprint is made from its description, and so cannot stand in for it.
    declared = None if hasattr(module, "seed_key") else getattr(module, "fingerprint", None)
    if declared is not None:
        return {"fingerprint": declared() if callable(declared) else declared}
    overrides = {
        name: each for name, each in vars(module).items() if callable(getattr(type(module), name, 0))
    }
    contents = {"hooks": [*hooks_of(module), *overrides.values()] or None}
    if is_ours(type(module)):
        return contents | _arguments(module)
    classes = [each for each in type(module).__mro__ if each not in nn.Module.__mro__]
    sources = [_source(each) for each in classes if not _is_installed(each)]
    # A library's private attributes change with its version, which must not restart a curve.
    has_own_privates = len(sources) == len(classes)
    for name, value in vars(module).items():
        if name not in _OF_EVERY_MODULE and (has_own_privates or not name.startswith("_")):
            contents[name] = value
    children = dict(module.named_children())
    tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
    return contents | children | dict(tensors) | {"source": sources or None, "order": list(children) or None}


def _arguments(module: Any) -> dict[str, Any]:
    """Of one of ours: the attributes that are named like its arguments, and its `derived_arguments`.

    Those at their defaults are left out, so that a later release may add some, and change all else.
    """
    defaults = _defaults(module.__class__) | dict.fromkeys(getattr(module, "derived_arguments", ()))
    values = {name: getattr(module, name, None) for name in defaults if name != "learn"}
    return {
        name: value
        for name, value in values.items()
        if not inspect.ismethod(value) or not is_ours(value)
        if not (isinstance(value, int | float | str) and value == defaults[name])
    }


@functools.cache
def _defaults(cls: Any) -> dict[str, Any]:
    signatures = [inspect.signature(each.__init__) for each in reversed(cls.__mro__) if is_ours(each)]
    parameters = [each for signature in signatures for each in list(signature.parameters.values())[1:]]
    return {each.name: each.default for each in parameters if each.kind != each.VAR_KEYWORD}


def _as_data(value: Any, depth: int = 0) -> Any:
    """As JSON can hold it, or None."""
    if value is None or depth > _MAX_DEPTH:
        return None
    if isinstance(value, int | float | complex | str | bytes | Enum | PurePath | np.generic | torch.dtype):
        return str(value)
    if isinstance(value, Tensor):
        return _tensor(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if inspect.isfunction(value) or inspect.ismethod(value) or inspect.isbuiltin(value):
        return [value.__name__, "" if _is_installed(value) else _source(getattr(value, "__func__", value))]
    if isinstance(value, functools.partial):
        value = [value.func, value.args, value.keywords]
    elif isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    elif isinstance(value, SimpleNamespace) or (is_dataclass(value) and hasattr(value, "__dict__")):
        value = dict(vars(value))
    elif callable(value) and not isinstance(value, nn.Module) and not _is_installed(type(value)):
        value = [type(value).__qualname__, _source(value.__class__), getattr(value, "__dict__", None)]
    if not isinstance(value, dict | list | tuple | set | frozenset):
        return None
    items = [_as_data(each, depth + 1) for each in (value.items() if isinstance(value, dict) else value)]
    return sorted(items, key=str) if isinstance(value, dict | set | frozenset) else items


def _tensor(tensor: Tensor) -> list[Any] | None:
    if nn.parameter.is_lazy(tensor) or tensor.is_meta or tensor.is_quantized:
        return None
    values = tensor.detach().to_dense().cpu().resolve_conj().resolve_neg()
    content = values.new_empty(values.numel()).copy_(values.flatten()).view(torch.uint8).numpy()
    return [str(tensor.dtype), list(tensor.shape), hashlib.sha256(content.tobytes()).hexdigest()]


def _is_installed(definition: Any) -> bool:
    """Whether a library defines it. Such code is known by its name."""
    name = getattr(definition, "__module__", None) or "builtins"
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    is_standard = name.partition(".")[0] in sys.stdlib_module_names - {"__main__"}
    return is_ours(definition) or is_standard or "-packages" in file


@functools.lru_cache(maxsize=256)
def _source(definition: Any) -> str:
    """Without comments and layout. Empty in a console, and while its file is half edited."""
    try:
        if definition.__name__ != "<lambda>":
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(definition))))
        lines, first = inspect.findsource(definition)  # getsource would give all else on its line too
        lambdas = (each for each in ast.walk(ast.parse("".join(lines))) if isinstance(each, ast.Lambda))
        return "".join(ast.unparse(each) for each in lambdas if each.lineno == first + 1)
    except Exception:  # inspect reads the file with the tokenizer and the parser, and passes on their errors
        return ""
