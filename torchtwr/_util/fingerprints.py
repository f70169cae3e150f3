"""Fingerprints: of settings, and of any module by its code, attributes and tensors."""

import dis
import functools
import hashlib
import inspect
import json
import re
import sys
import weakref
from collections.abc import Iterator, Mapping
from importlib import import_module
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchtwr._util.modules import is_ours
from torchtwr.specs.fields import Table

# Their classes and functions are known by name. All other code is read.
_LIBRARIES = {"torchtwr", "torch", "numpy", "scipy", "pytorch_lightning", "lightning_fabric", "lightning"}
_LIBRARIES |= sys.stdlib_module_names - {"__main__"}
_MODULE_INTERNALS = {
    *vars(nn.Module()),
    "_trainer",
    "_compiled_call_impl",
    "_compile_kwargs",
    "_is_torch_compile",
}
_DATA = (int, float, complex, str, tuple, list, dict, Tensor, np.ndarray)


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


class Identity(NamedTuple):
    digest: str
    unknown: tuple[str, ...] = ()  # the parts that the digest does not cover


def identify(*modules: Any, name: str, by_content: bool = False) -> Identity:
    """name: for the paths of unknown parts. by_content: pass over these modules' own `fingerprint`."""
    reader = _Reader()
    read = reader.contents if by_content else reader.read
    return Identity(fingerprint([read(each, name) for each in modules]), tuple(reader.unknown))


class _Reader:
    """Turns any value into JSON that is the same in every process, and differs when the value does."""

    def __init__(self) -> None:
        self.unknown: list[str] = []
        # The value stays referenced, so that no other takes its id.
        self._done: dict[int, tuple[object, str]] = {}

    def read(self, value: Any, path: str) -> str:
        if value is None or type(value) in (bool, int, float, complex, str, bytes, type(...)):
            return repr(value)
        if id(value) not in self._done:
            self._done[id(value)] = value, "a cycle"
            self._done[id(value)] = value, fingerprint(self._parts(value, path))
        return self._done[id(value)][1]

    def _named(self, values: Mapping[str, Any], path: str) -> dict[str, str]:
        return {name: self.read(values[name], f"{path}.{name}") for name in sorted(values)}

    def _give_up(self, path: str, what: str) -> str:
        self.unknown.append(f"{path} is {what}")
        return what

    def _parts(self, value: Any, path: str) -> Any:
        if isinstance(value, weakref.ref):
            return self.read(value(), path)
        if isinstance(value, nn.Module):
            value = getattr(value, "_orig_mod", value)  # what torch.compile wraps
            if (own := getattr(value, "fingerprint", None)) is None:
                return self.contents(value, path)
            own = own() if callable(own) else own
            return [type(value).__qualname__, self.read(own, path), self._named(value.state_dict(), path)]
        if isinstance(value, Tensor):
            return self._give_up(path, "not initialised") if nn.parameter.is_lazy(value) else _tensor(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        if isinstance(value, Table):
            return value.identity()
        if isinstance(value, torch.device):
            return "a device"
        if type(value) in (list, tuple, set, frozenset, dict):
            items = [self.read(each, path) for each in (value.items() if type(value) is dict else value)]
            return [type(value).__name__, sorted(items) if isinstance(value, set | frozenset) else items]
        return self._code(value, path)

    def contents(self, module: nn.Module, path: str) -> Any:
        attributes = {name: value for name, value in vars(module).items() if name not in _MODULE_INTERNALS}
        attributes |= {**module._parameters, **module._buffers, **module._modules}
        hooks = [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]
        order = [] if is_ours(type(module)) else list(module._modules)  # it is the meaning of a Sequential
        return [self.read((type(module), hooks, order), path), self._named(attributes, path)]

    def _code(self, value: Any, path: str) -> Any:
        if isinstance(value, ModuleType):
            members = {} if _is_library(value.__name__) else vars(value)
            return [
                value.__name__,
                self._named(dict(filter(functools.partial(_is_setting, value), members.items())), path),
            ]
        if name := _library_name(value):
            return name
        if isinstance(value, type):
            return self._class(value, path)
        if isinstance(value, FunctionType) and not _is_library(value.__globals__.get("__name__")):
            return self._give_up(path, "a closure") if value.__closure__ else self._function(value, path)
        if isinstance(value, MethodType):
            return [self._member(value.__func__, path), self.read(value.__self__, path)]
        if callable(value) and hasattr(value, "__wrapped__"):
            return self.read(value.__wrapped__, path)
        try:
            reduced = value.__reduce_ex__(4)  # what pickle would store
        except Exception:
            return self._give_up(path, f"a {type(value).__name__}")
        if isinstance(reduced, str):
            return reduced
        return [self.read(list(each) if isinstance(each, Iterator) else each, path) for each in reduced]

    def _class(self, cls: type, path: str) -> Any:
        methods = [each for each in vars(cls).values() if isinstance(each, FunctionType)]
        tallies = {name for each in methods for name in _names(each.__code__)}
        tallies -= {name for each in methods for name in _names_read(each)}
        members = {
            name: self._member(member, f"{path}.{name}")
            for name, member in sorted(vars(cls).items())
            if name not in ("_abc_impl", "__repr__", *tallies)
            and not inspect.ismemberdescriptor(member)
            and (not name.startswith("__") or isinstance(member, FunctionType))
        }
        return [cls.__qualname__, self.read(cls.__bases__, path), members]

    def _member(self, member: Any, path: str) -> Any:
        """A method may close over its class and what surrounds that, so its cells are read too."""
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property | functools.cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if not isinstance(member, FunctionType):
            return self.read(member, path)
        if not _is_library(member.__globals__.get("__name__")):
            return self._function(member, path)
        return (
            self._member(member.__wrapped__, path) if hasattr(member, "__wrapped__") else member.__qualname__
        )

    def _function(self, function: FunctionType, path: str) -> Any:
        """The code as it was loaded, since its file may have been edited since, and what that code reads."""
        code, names = function.__code__, _names_read(function)
        reachable = {
            name: function.__globals__[name] for name in _globals(code) & function.__globals__.keys()
        }
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                reachable[name] = cell.cell_contents
            except ValueError:
                self._give_up(f"{path}.{name}", "not assigned yet")
        used = {name: value for name, value in reachable.items() if name in names}
        for name in _imports(code):
            try:
                used[f"import {name}"] = import_module(name, function.__globals__.get("__package__"))
            except (ImportError, TypeError):
                self._give_up(f"{path}: {name}", "a module that cannot be imported")
        for _ in range(3):  # package.module.value
            for name, module in list(used.items()):
                if isinstance(module, ModuleType) and not _is_library(module.__name__):
                    used |= {f"{name}.{key}": value for key, value in vars(module).items() if key in names}
        attributes = {name: value for name, value in vars(function).items() if name != "__wrapped__"}
        listing = [
            (
                each.co_code,
                each.co_names,
                each.co_varnames,
                [c for c in each.co_consts if type(c) is not CodeType],
            )
            for each in _nested(code)
        ]
        return [
            self.read((listing, function.__defaults__, function.__kwdefaults__, attributes), path),
            self._named(used, path),
        ]


def _tensor(tensor: Tensor) -> list[Any]:
    content = b""
    if tensor.numel() and not tensor.is_meta:
        values = tensor.detach().to_dense().cpu().resolve_conj().resolve_neg()
        content = values.new_empty(values.numel()).copy_(values.flatten()).view(torch.uint8).numpy().tobytes()
    return [str(tensor.dtype), list(tensor.shape), hashlib.sha256(content).hexdigest()]


def _is_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


def _is_setting(module: ModuleType, member: tuple[str, Any]) -> bool:
    """Whether it is data or code of a researcher's module. An installed package is known by its version."""
    name, value = member
    if "site-packages" in (getattr(module, "__file__", None) or ""):
        return name == "__version__"
    is_own_code = isinstance(value, FunctionType | type) and value.__module__ == module.__name__
    return not name.startswith("__") and (isinstance(value, _DATA) or is_own_code)


def _library_name(value: Any) -> str | None:
    """Of a class or function that a library defines."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not isinstance(module, str) or not isinstance(name, str) or not _is_library(module):
        return None
    is_listed = getattr(sys.modules.get(module), name, None) is value
    # Without the inner modules, which libraries rearrange.
    return f"{module.partition('.')[0]}.{name}" if is_listed or isinstance(value, type) else None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _names(code: CodeType) -> set[str]:
    return {name for each in _nested(code) for name in (*each.co_names, *each.co_freevars)}


def _globals(code: CodeType) -> set[str]:
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}


def _imports(code: CodeType) -> Iterator[str]:
    """The modules, other than libraries, that it imports as it runs."""
    for each in _nested(code):
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        for level, step in zip(steps, steps[2:], strict=False):
            if step.opname == "IMPORT_NAME" and (level.argval or not _is_library(step.argval)):
                yield "." * level.argval + step.argval


def _names_read(function: FunctionType) -> set[str]:
    """Without the counters and logs that the function only adds to, since they change as it runs."""
    names = _names(function.__code__)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        return names
    tally = r"\b(\w+)(?:(?:\[[^]]*\])? *\+=|\.append\()"
    rest = re.sub(rf"{tally}|\b(?:global|nonlocal) .*", "", source)
    return names - {name for name in re.findall(tally, source) if not re.search(rf"\b{name}\b", rest)}
