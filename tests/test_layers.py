import ast
from pathlib import Path

import torchtwr

LAYERS = [
    "_util", "specs", "codes", "modulation", "channels", "link", "ops", "decoders", "detectors", "estimators",
    "receivers", "measure", "analysis", "reports", "runs", "training", "experiments", "recordings",
    "benchmark", "cli", "__main__",
]  # fmt: skip
PACKAGE = Path(torchtwr.__file__).parent


def test_a_folder_imports_only_from_those_above_it():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        allowed = LAYERS[: LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py")) + 1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torchtwr."):
                upward += [(path.name, node.module)] if node.module.split(".")[1] not in allowed else []
    assert upward == []
