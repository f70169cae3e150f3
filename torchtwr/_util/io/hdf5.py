"""MATLAB's format 7.3, which is HDF5.

The HDF5 library can crash or loop on a damaged file, so it runs in a process of its own: hdf5_worker.py.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from torchtwr._util.errors import InputError
from torchtwr._util.io.variables import Variables, reporting_damage


def hdf5_variables(file: IO[bytes], source: str, limit: int) -> Variables:
    if find_spec("h5py") is None:
        raise InputError(f"{source}: MATLAB's format 7.3 needs h5py: pip install h5py")
    with _worker(file, source, limit, []) as (listing, _):
        shapes = {name: None if shape is None else tuple(shape) for name, shape in listing["shapes"].items()}

    def load(names: Sequence[str]) -> dict[str, Any]:
        with _worker(file, source, limit, names) as (answer, arrays):
            return {name: _value(kind, shapes[name], arrays) for name, kind in answer["kinds"].items()}

    return Variables(shapes, load)


def _value(kind: str, shape: tuple[int, ...] | None, arrays: IO[bytes]) -> Any:
    if kind == "sparse":
        return scipy.sparse.csc_array(tuple(np.load(arrays) for _ in range(3)), shape)
    return object() if kind == "other" else np.load(arrays)


@contextmanager
def _worker(
    file: IO[bytes], source: str, limit: int, names: Sequence[str]
) -> Iterator[tuple[dict[str, Any], IO[bytes]]]:
    """The worker's answer, and a file of the arrays that it read, one .npy after another."""
    with reporting_damage(source, "MATLAB 7.3"), ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        path = file.name if isinstance(file, io.BufferedReader) else folder / "copy"
        if path == folder / "copy":
            file.seek(0)
            with (folder / "copy").open("wb") as copy:
                shutil.copyfileobj(file, copy)
        worker = Path(__file__).with_name("hdf5_worker.py")
        environment = {
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
            "HDF5_PLUGIN_PRELOAD": "::",  # a file must not choose libraries to load
        }
        done = subprocess.run(
            [sys.executable, "-P", worker, path, folder / "arrays", str(limit)],
            input=json.dumps(list(names)).encode(),
            capture_output=True,
            env=os.environ | environment,
        )
        if done.returncode:
            raise ValueError("the HDF5 library crashed on it, or did not finish")
        answer = json.loads(done.stdout.splitlines()[-1])
        if "refusal" in answer:
            raise InputError(f"{source}: {answer['refusal']}")
        if "damage" in answer:
            raise ValueError(answer["damage"])
        yield answer, stack.enter_context((folder / "arrays").open("rb"))
