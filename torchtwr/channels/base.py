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
    gain_errors: tuple[float, ...] = ()  # if the gains are estimates, the variance of each user's error

    @property
    def disturbance(self) -> float:
        """The variance of the noise and of what the errors in the gains add, for points of unit energy."""
        return self.noise_variance + sum(self.gain_errors)

    def select(self, frames: Tensor | slice) -> "Observation":
        tensors = {name: value[frames] for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **tensors)  # type: ignore[arg-type]


class Channel(nn.Module, ABC):
    """powers: the mean received power of each user. There may be one user or two."""

    amplitudes: Tensor

    def __init__(self, powers: Sequence[float]) -> None:
        super().__init__()
        self.powers, self.users = tuple(powers), len(powers)
        self.register_buffer("amplitudes", torch.tensor(powers, dtype=torch.float32).sqrt(), persistent=False)

    def gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        """Complex [frames, users, symbols or 1]."""
        return self._unit_gains(frames, symbols, generator) * self.amplitudes[:, None]

    def estimate(
        self, gains: Tensor, error: float, generator: torch.Generator
    ) -> tuple[Tensor, tuple[float, ...]]:
        """The best estimate of gains measured in Gaussian noise, and the variance of each user's error.

        error: the noise's variance relative to the user's power, which the taps of a channel share equally.
        """
        priors = self._gaussian_powers()
        share = error / len(priors)
        # A gain that is known to be Gaussian about zero gets the Wiener estimate.
        trust = [1.0 if prior is None else prior / (prior + share) for prior in priors]
        measured = gains + self._normal(gains.shape, generator, share) * self.amplitudes[:, None]
        variances = tuple(power * share * sum(trust) for power in self.powers)
        return measured * self.amplitudes.new_tensor(trust), variances

    def _gaussian_powers(self) -> Sequence[float | None]:
        """For each tap its variance, or None unless it is circular Gaussian."""
        return [None]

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
