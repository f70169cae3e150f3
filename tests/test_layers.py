import ast
import graphlib
from pathlib import Path

import pytest

import torchtwr

LAYERS = [
    "_util", "specs", "codes", "modulation", "channels", "link", "ops", "decoders", "detectors", "estimators",
    "receivers", "measure", "analysis", "reports", "runs", "training", "experiments", "recordings",
    "benchmark", "cli", "__main__",
]  # fmt: skip
PACKAGE = Path(torchtwr.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imported_by(source, package):
    """Our modules that the source imports, at any depth. A public name counts as its own module."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            parent = package.rsplit(".", node.level - 1)[0] if node.level else ""
            origin = f"{parent}.{node.module or ''}".strip(".")
            found |= {home_of(origin, alias.name) for alias in node.names}
    return found & MODULES.keys()


def home_of(origin, name):
    if f"{origin}.{name}" in MODULES:
        return f"{origin}.{name}"
    if origin != "torchtwr":
        return origin
    return None if name == "__version__" else getattr(torchtwr, name).__module__


@pytest.fixture(scope="module")
def imports():
    return {
        name: imported_by(
            path.read_text(encoding="utf-8"), ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        )
        for name, path in MODULES.items()
    }


def layer_of(module):
    """The package itself offers every name, so it comes last."""
    return len(LAYERS) if module == "torchtwr" else LAYERS.index(module.split(".")[1])


@pytest.mark.parametrize(
    "source",
    [
        "import torchtwr.runs.simulate as running",
        "from torchtwr.runs import simulate",
        "from torchtwr.runs.simulate import Curve",
        "from torchtwr import simulate, __version__",
        "from ..runs.simulate import Curve",
        "def late():\n    from torchtwr.runs.simulate import Curve",
        "if TYPE_CHECKING:\n    from torchtwr.runs.simulate import Curve",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert imported_by(source, "torchtwr.analysis") == {"torchtwr.runs.simulate"}


def test_a_folder_imports_only_from_those_before_it(imports):
    upward = [
        (name, other) for name in imports for other in imports[name] if layer_of(other) > layer_of(name)
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_cycle(imports):
    graphlib.TopologicalSorter(imports).prepare()  # its error names the cycle
