"""A binary linear code given by its parity-check matrix."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike

from torchtwr._util.errors import InputError, require_count
from torchtwr.codes.formats.matrices import nonzero_entries, ones_at
from torchtwr.codes.ldpc_encoders import systematic_encoder
from torchtwr.codes.messages import encode_batch, numeric_array, require_rate_of_at_most_one
from torchtwr.specs.fields import plain


class LDPCCode(torch.nn.Module):
    """The words c with H c = 0 over GF(2), and a systematic encoder for them.

    Args:
        parity_checks: H [checks, variables], of zeros and ones: nested lists or a numpy, scipy or
            torch array, dense or sparse. Rows may be redundant.
        punctured: the columns that are not sent, counted from 0.

    Attributes:
        n: the number of bits sent, `variables` less the punctured columns.
        k: the number of message bits, `variables - rank`.
        parity_checks: H as a csr_array whose edges are ordered by row, then column.
        message_positions: int64 [k], the columns that hold the message, ascending.
        sent_positions: int64 [n], the columns sent, ascending; None if all are.
        fingerprint: a SHA-256 of the shape, edges, puncturing and message positions, in hex.

    >>> from torchtwr import LDPCCode
    >>> LDPCCode([[1, 1, 1, 0], [0, 1, 0, 1]]).encode([0, 1])
    tensor([0, 1, 1, 1])
    """

    message_positions: torch.Tensor
    sent_positions: torch.Tensor | None

    def __init__(
        self, parity_checks: ArrayLike | torch.Tensor | scipy.sparse.sparray, *, punctured: Iterable[int] = ()
    ) -> None:
        super().__init__()
        matrix = _canonical_matrix(parity_checks)
        self.parity_checks = matrix
        self.checks: int = int(matrix.shape[0])
        self.variables: int = int(matrix.shape[1])
        sent = _sent_columns(punctured, self.variables)
        self._encoder = systematic_encoder(matrix)
        message = self._encoder.message_columns
        if not message:
            raise InputError(
                f"the {self.checks} x {self.variables} parity-check matrix has rank {self.variables}, which "
                "leaves no message bits; it needs a row per check and a column per bit (is it transposed?)"
            )
        require_rate_of_at_most_one(len(sent), len(message))
        self.n: int = len(sent)
        self.k: int = len(message)
        self.rank: int = self.variables - self.k
        self.rate: float = self.k / self.n
        self.fingerprint: str = _digest(matrix.shape, matrix.indptr, matrix.indices, sent, message)
        self.register_buffer("message_positions", torch.tensor(message), persistent=False)
        sent_positions = torch.tensor(sent, dtype=torch.int64) if self.n < self.variables else None
        self.register_buffer("sent_positions", sent_positions, persistent=False)

    @property
    def family(self) -> str:
        return "ldpc" if self.checks else "uncoded"

    def encode(self, bits: torch.Tensor | ArrayLike) -> torch.Tensor:
        """Encode zeros and ones [..., k] into a tensor [..., n] of the same dtype, on the same device."""
        return encode_batch(bits, self.k, self.n, self._encoder, self.sent_positions)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, k={self.k}, checks={self.checks})"


def uncoded(message_bits: int = 1000) -> LDPCCode:
    """The code without checks, whose words are the messages. An experiment file calls it "uncoded".

    >>> from torchtwr import uncoded
    >>> uncoded(3).encode([1, 0, 1])
    tensor([1, 0, 1])
    """
    return LDPCCode(np.zeros((0, require_count("message_bits", plain(message_bits)))))


def _canonical_matrix(matrix: Any) -> scipy.sparse.csr_array:
    """A copy of any dense or sparse binary matrix, with sorted indices and no stored zeros."""
    if isinstance(matrix, torch.Tensor):
        matrix = _from_torch(matrix)
    if not scipy.sparse.issparse(matrix):
        matrix = numeric_array(matrix, "the parity-check matrix")
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise InputError(
            f"the parity-check matrix must have shape [checks, variables], got {list(matrix.shape)}"
        )
    rows, columns, values = nonzero_entries(matrix)
    if (wrong := np.flatnonzero(values != 1)).size:
        first = wrong[0]
        raise InputError(
            f"the parity-check matrix must be binary, but row {rows[first]}, column {columns[first]} "
            f"holds {values[first]}"
        )
    return ones_at(rows, columns, matrix.shape)


def _from_torch(tensor: torch.Tensor) -> np.ndarray | scipy.sparse.coo_array:
    tensor = tensor.detach().cpu()
    if tensor.dtype == torch.bfloat16:  # numpy has no such type
        tensor = tensor.float()
    if tensor.layout == torch.strided:
        return tensor.numpy()
    tensor = tensor.to_sparse_coo().coalesce()
    if tensor.ndim != 2 or tensor.dense_dim():
        return tensor.to_dense().numpy()
    values = tensor.values().float() if tensor.dtype == torch.float16 else tensor.values()
    return scipy.sparse.coo_array((values.numpy(), tuple(tensor.indices().numpy())), shape=tensor.shape)


def _sent_columns(punctured: Iterable[int], variables: int) -> np.ndarray:
    if isinstance(punctured, torch.Tensor | np.ndarray):
        punctured = punctured.tolist()
    if not isinstance(punctured, Iterable):
        raise InputError(f"punctured must be a list of columns, got {punctured!r}")
    sent = np.ones(variables, bool)
    for column in punctured:
        if isinstance(column, bool) or not isinstance(column, int | np.integer):
            raise InputError(f"punctured must list column indices, got {column!r}")
        if not 0 <= column < variables:
            raise InputError(f"punctured column {column} is outside 0 to {variables - 1}")
        if not sent[column]:
            raise InputError(f"punctured lists column {column} twice")
        sent[column] = False
    if not sent.any():
        raise InputError("every column is punctured, so nothing is sent")
    return np.flatnonzero(sent)


def _digest(*parts: ArrayLike) -> str:
    digest = hashlib.sha256()
    for part in parts:
        values = np.asarray(part, dtype="<i8")
        digest.update(len(values).to_bytes(8, "little") + values.tobytes())
    return digest.hexdigest()
