"""What a receiver gives."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class ReceiverOutput:
    """LLRs of the XOR of the users' bits, or of the one user's bits."""

    history: list[Tensor]  # `final` after each outer iteration
    converged: Tensor  # bool [frames], whether something that was checked vouches for the bits
    message: Tensor  # [frames, codewords, k]
    codeword: Tensor | None = None  # [frames, codewords, n]
    word_of_b: Tensor | None = None  # likewise, of B's own bits
    # From an estimator: the gains at the first symbol and the frequency offsets in cycles per symbol, both
    # [frames, users], and N0 [frames].
    gains: Tensor | None = None
    frequency_offset: Tensor | None = None
    noise_variance: Tensor | None = None
    # [frames]: the decoder's, summed over the outer iterations, and averaged over a frame's words. A decoder
    # of ours that does not iterate counts one. None if a user's decoder does not tell.
    iterations: Tensor | None = None
    # bool [frames]. False if this receiver has no check, and so never converges.
    checked: Tensor | None = None

    @property
    def final(self) -> Tensor:
        """The codeword if it was asked for, else the message."""
        return self.message if self.codeword is None else self.codeword

    @staticmethod
    def joined(parts: list["ReceiverOutput"]) -> "ReceiverOutput":
        """The frames of all parts, in order."""
        history = [torch.cat(stage) for stage in zip(*(part.history for part in parts), strict=True)]
        names = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
        return ReceiverOutput(
            history, **{name: torch.cat([getattr(part, name) for part in parts]) for name in names}
        )


Received = ReceiverOutput  # its name in 0.2.0
