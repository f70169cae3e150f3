"""The modules in which release 0.2.0 had public names, for programs that import them from there."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "errors": "_util.errors",
    "config": "experiments",
    "config.schema": "specs.experiment",
    "simulation": "runs",
    "simulation.decisions": "measure.decisions",
    "receivers.received": "receivers.output",
    **{f"config.{name}": f"experiments.{name}" for name in ("building", "loading", "recipes", "running")},
    **{f"simulation.{name}": f"runs.{name}" for name in ("simulate", "results", "pooling", "plan", "runner")},
}


class MovedModules:
    """A finder and loader for `sys.meta_path`. An old module is the new one, and an old package is empty."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_moved = name.startswith("torchtwr.") and name.removeprefix("torchtwr.") in _MOVED
        return ModuleSpec(name, self, is_package=True) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ not in ("torchtwr.config", "torchtwr.simulation"):
            new = _MOVED[module.__name__.removeprefix("torchtwr.")]
            sys.modules[module.__name__] = import_module(f"torchtwr.{new}")
