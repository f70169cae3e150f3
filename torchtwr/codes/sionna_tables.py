"""The 3GPP tables that have no formula, read through Sionna's public classes."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

import scipy.sparse
import torch

from torchtwr._util.errors import InputError


@contextmanager
def _sionna(module: str) -> Iterator[ModuleType]:
    # Importing Sionna reseeds torch's global generators, on every device.
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())), torch.device("cpu"):
        try:
            version = import_module("sionna").__version__
            if int(version.split(".")[0]) < 2:
                raise ImportError(f"this is Sionna {version}")
            found = import_module(f"sionna.phy.fec.{module}")
        except ImportError as error:
            raise InputError(
                f"its tables come from Sionna 2, which cannot be imported ({error}). "
                "Install it with: pip install 'torchtwr[standards]'"
            ) from None
        yield found


def nr_mother_code(k: int, base_graph: int) -> tuple[scipy.sparse.csr_array, int]:
    """The whole base graph lifted for k message bits, and the lifting size Z."""
    with _sionna("ldpc") as ldpc:
        # With the base graph given, the matrix does not depend on n.
        encoder = ldpc.LDPC5GEncoder(k, 2 * k, bg=f"bg{base_graph}", device="cpu")
        return scipy.sparse.csr_array(encoder.pcm), int(encoder.z)


def lte_permutation(k: int) -> torch.Tensor:
    """k must be one of LTE's block sizes: Sionna would cut a longer permutation down to any other."""
    with _sionna("interleaving") as interleaving:
        return interleaving.Turbo3GPPInterleaver(device="cpu")(torch.arange(k)[None])[0].long()
