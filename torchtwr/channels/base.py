"""What every channel offers, and what the relay knows of a frame."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Observation:
    samples: Tensor  # complex [frames, samples]
    gains: Tensor  # complex [frames, users, symbols or 1], powers included
    noise_variance: float  # N0 = E|n|²
    permutation: Tensor | None = None  # [frames, 1, k], a turbo interleaver that was drawn for the frame
    foreign: Tensor | None = None  # bool [frames, symbols], where B may be sending another frame
    gain_variances: Tensor | None = (
        None  # [frames, users, 1], of the error in each gain, if they are estimates
    )

    def select(self, frames: Tensor | slice) -> "Observation":
        tensors = {name: value[frames] for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]


class Channel(nn.Module, ABC):
    """powers: the mean received power of each user. There may be one user or two."""

    amplitudes: Tensor

    def __init__(self, powers: Sequence[float]) -> None:
        super().__init__()
        self.users = len(powers)
        self.register_buffer("amplitudes", torch.tensor(powers, dtype=torch.float32).sqrt(), persistent=False)

    def gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        """Complex [frames, users, symbols or 1]."""
        return self._unit_gains(frames, symbols, generator) * self.amplitudes[:, None]

    @abstractmethod
    def _unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor: ...

    def forward(
        self, symbols: Tensor, gains: Tensor, noise_variance: float, generator: torch.Generator
    ) -> Observation:
        """symbols: complex [frames, senders, symbols], with the gains of those senders."""
        heard = self._normal((len(symbols), symbols.shape[2]), generator, noise_variance)
        for sender in range(symbols.shape[1]):
            heard = heard.addcmul(symbols[:, sender], gains[:, sender])
        return Observation(heard, gains, noise_variance)

    def _normal(self, shape: tuple[int, ...], generator: torch.Generator, variance: float = 1) -> Tensor:
        """Circular complex Gaussian numbers."""
        parts = self.amplitudes.new_empty(*shape, 2).normal_(0, math.sqrt(variance / 2), generator=generator)
        return torch.view_as_complex(parts)
