from importlib import import_module

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings

from torchtwr.ops import native

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
torch.set_num_threads(1)
matplotlib.use("agg")


@pytest.fixture(params=["torch", *native.instruction_sets()])
def backend(request, monkeypatch):
    """Runs a test on torch, and on the kernels of each instruction set that this processor has."""
    if request.param == "torch":
        return "torch"
    monkeypatch.setattr(native, "kernels", lambda: import_module(f"{native.__name__}._{request.param}"))
    return "native"


@pytest.fixture
def kernels():
    return native.kernels() or pytest.skip("the native module is not built")
