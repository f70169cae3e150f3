"""A batch of frames: what was sent, and what the relay heard."""

from dataclasses import dataclass

from torch import Tensor

from torchtwr._util.records import mapped
from torchtwr.channels.observation import Observation


@dataclass(frozen=True)
class Frames:
    """What a Link draws.

    >>> from torchtwr import Link, regular_code
    >>> frames = Link(regular_code(96))(4, 3.0)
    >>> frames.messages.shape, frames.xor_message.shape
    (torch.Size([4, 2, 1, 48]), torch.Size([4, 1, 48]))
    """

    messages: Tensor  # uint8 [frames, users, codewords, k], without a CRC
    codewords: Tensor  # uint8 [frames, users, codewords, n]
    xor_codeword: Tensor  # [frames, codewords, n], with B's word shifted by its frame offset
    observation: Observation
    gains: Tensor  # the true ones; the observation may hold estimates
    noise_variance: float  # the true N0
    offsets: Tensor | None = None  # [frames], B's frame offset

    @property
    def xor_message(self) -> Tensor:
        """What the relay wants, [frames, codewords, k]; with one user, that user's message."""
        return xor_of(self.messages)

    def select(self, frames: Tensor | slice) -> "Frames":
        return mapped(self, lambda values: values[frames])


def xor_of(bits: Tensor) -> Tensor:
    """[frames, users, ...] to [frames, ...]."""
    return bits[:, 0] if bits.shape[1] == 1 else bits[:, 0] ^ bits[:, 1]
