"""Turbo codes: one recursive code applied to the message, and again to its permutation."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchtwr._util.errors import InputError, require_choice, require_count
from torchtwr.codes.convolutional import ConvolutionalCode, digest, kept_positions
from torchtwr.codes.messages import encode_batch, numeric_tensor


class TurboCode(nn.Module):
    """Sends each message bit with the first encoder's parities and the second's, then each one's tail.

    The second encoder reads message[permutation], which may be counted from 1. By default that
    is drawn from the seed. The other arguments are those of ConvolutionalCode.

    >>> from torchtwr import TurboCode
    >>> TurboCode(["5"], message_bits=128, feedback="7").n
    392
    """

    permutation: Tensor
    sent_positions: Tensor | None

    family = "turbo"

    def __init__(
        self,
        generators: Sequence[str],
        message_bits: int,
        terminate: bool = True,
        *,
        feedback: str,
        permutation: ArrayLike | Tensor | None = None,
        seed: int = 0,
        puncture: ArrayLike | None = None,
        memory: int | None = None,
    ) -> None:
        super().__init__()
        if feedback is None:
            raise InputError('A turbo code needs a recursive encoder: give a feedback, like "7".')
        require_choice("terminate", terminate, (True, False))
        self.constituent = part = ConvolutionalCode(
            generators, message_bits, terminate, feedback=feedback, memory=memory
        )
        self.k = part.k
        if permutation is None:
            seed = require_count("seed", seed, 0, 2**63 - 1)
            permutation = torch.randperm(self.k, generator=torch.Generator().manual_seed(seed))
        self.register_buffer("permutation", self.checked_permutation(permutation).clone(), persistent=False)
        if self.permutation.ndim != 1:
            raise InputError(f"The code's permutation must have shape [{self.k}].")
        self.unpunctured = 2 * part.unpunctured - self.k
        sent = kept_positions(puncture, self.unpunctured, 2 * part.outputs - 1, self.k)
        self.register_buffer("sent_positions", sent, persistent=False)
        self.n = self.unpunctured if self.sent_positions is None else len(self.sent_positions)
        self.rate = self.k / self.n
        self.interleaver_fingerprint = digest(self.permutation)
        self.fingerprint = digest("turbo", part.fingerprint, self.permutation, self.sent_positions)

    def checked_permutation(self, permutation: ArrayLike | Tensor | None) -> Tensor:
        """The given permutations [..., k] as int64 from 0, or the code's own for None."""
        if permutation is None:
            return self.permutation
        given = numeric_tensor(permutation, "the permutation", "positions")
        fits = given.shape[-1:] == (self.k,) and not given.is_complex() and given.dtype != torch.bool
        order = given.real.long()
        if fits and not given.is_meta:
            lowest = order.amin(-1, keepdim=True)
            inside = (order - lowest.clamp(0, 1)).clamp(0, self.k - 1)
            seen = torch.zeros_like(order, dtype=torch.bool).scatter(-1, inside, True)
            fits, order = bool((seen & (inside + lowest.clamp(0, 1) == given.double())).all()), inside
        if not fits:
            raise InputError(
                f"A permutation has shape [..., {self.k}] and holds each of 0 to {self.k - 1} once, "
                f"or each of 1 to {self.k}."
            )
        return order

    def permutation_rows(self, permutation: Tensor | None, batch: Sequence[int]) -> Tensor:
        """A permutation for each word of a batch, [words, k]."""
        permutation = self.checked_permutation(permutation)
        try:
            return permutation.expand(*batch, self.k).reshape(-1, self.k)
        except RuntimeError:
            shape = list(permutation.shape)
            raise InputError(f"The permutations {shape} do not fit the batch shape {list(batch)}.") from None

    def encode(self, bits: Tensor | ArrayLike, permutation: Tensor | None = None) -> Tensor:
        """Zeros and ones [..., k] to [..., n]. permutation: [..., k], in place of the code's own."""

        def encode_rows(rows: Tensor) -> Tensor:
            order = self.permutation_rows(permutation, np.shape(bits)[:-1]).to(rows.device)
            first, second = (self.constituent.encode_steps(each) for each in (rows, rows.gather(1, order)))
            return self.multiplex(first, second)

        return encode_batch(bits, self.k, self.n, encode_rows, self.sent_positions)

    def multiplex(self, first: Tensor, second: Tensor) -> Tensor:
        """Both encoders' values [frames, steps, outputs, ...] in the word's order, [frames, bits, ...]."""
        body = torch.cat([first[:, : self.k], second[:, : self.k, 1:]], 2)
        return torch.cat([part.flatten(1, 2) for part in (body, first[:, self.k :], second[:, self.k :])], 1)

    def __repr__(self) -> str:
        return f"TurboCode({self.constituent!r}, n={self.n})"
