"""What every channel offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError, require_type
from torchtwr._util.modules import is_ours, own_copy
from torchtwr.channels.bursts import Bursts
from torchtwr.channels.observation import Observation
from torchtwr.specs.channels import CHANNELS, ChannelSettings

# Our channels, by their `type_name`.
CHANNEL_CLASSES: dict[str, type["Channel"]] = {}


class Channel(nn.Module, ABC):
    """The base of all channels. Write `unit_gains`, and `forward` too if the noise or the memory differs.

    powers: the mean received power of each user, by default 1.
    estimation_error: the variance of the noise in which the relay measures each gain, relative to its power.
    burst_share, burst_length, burst_power_db: of two-state Markov noise.
    frequency_offset: each user's is uniform within plus or minus this, in cycles per symbol.
    phase_noise_deg: the standard deviation of each user's Wiener phase increment per symbol.

    >>> from torchtwr import Channel, Link, regular_code
    >>> class RandomPhases(Channel):
    ...     def unit_gains(self, frames, symbols, generator):
    ...         return self.normal((frames, self.users, 1), generator).sgn()
    >>> Link(regular_code(96), channel=RandomPhases())(4, 3.0).gains.shape
    torch.Size([4, 2, 1])
    """

    type_name: ClassVar[str] = ""
    derived_arguments = ("settings", "amplitudes")
    amplitudes: Tensor

    def __init_subclass__(cls) -> None:
        if is_ours(cls) and "type_name" in vars(cls):
            CHANNEL_CLASSES[cls.type_name] = cls

    def __init__(
        self, powers: Sequence[float] | None = None, estimation_error: float = 0.0, **options: Any
    ) -> None:
        super().__init__()
        table = CHANNELS.get(self.type_name, ChannelSettings)
        self.settings = table.checked(powers=powers, estimation_error=estimation_error, **options)
        self.estimation_error = self.settings.estimation_error
        self.register_buffer("amplitudes", torch.empty(0, dtype=torch.float32), persistent=False)
        self.powers = self.settings.powers or [1.0, 1.0]

    @property
    def powers(self) -> Sequence[float]:
        return self._powers

    @powers.setter
    def powers(self, powers: Sequence[float]) -> None:
        self._powers, self.users = tuple(powers), len(powers)
        self.amplitudes = torch.tensor(powers, dtype=torch.float32).sqrt().to(self.amplitudes)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments, as they were checked."""
        return {key: value for key, value in self.settings if key != "type"}

    def for_users(self, users: int) -> Self:
        """Itself, or a copy for another number of users."""
        if users == self.users:
            return self
        channel = own_copy(self)
        channel.powers = [1.0] * users
        return channel

    @abstractmethod
    def unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        """Complex [frames, users, symbols or 1], of mean power 1. Draw all randomness from the generator."""

    def gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        """The unit gains at the users' powers."""
        gains, name = self.unit_gains(frames, symbols, generator), f"{type(self).__name__}.unit_gains"
        require_type(f"The result of {name}", gains, Tensor)
        may_be_taps = type(self).forward is not Channel.forward
        fits = gains.ndim == 3 and len(gains) in (1, frames) and gains.shape[1] == self.users
        if not fits or not (may_be_taps or gains.shape[2] in (1, symbols)):
            raise InputError(
                f"{name} must give [frames, users, symbols or 1], "
                f"here [{frames}, {self.users}, {symbols} or 1], but gave {list(gains.shape)}."
            )
        gains = gains.to(self.amplitudes.device, self.amplitudes.dtype.to_complex())
        gains = gains.expand(frames, -1, -1) * self.amplitudes[:, None]
        if not self.settings.drifts:
            return gains
        if gains.shape[2] not in (1, symbols):
            raise InputError(
                f"An oscillator needs one gain per symbol, but {name} gave {gains.shape[2]} taps."
            )
        return gains * self._oscillators(frames, symbols, generator)

    def _oscillators(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        """Each user's own, [frames, users, symbols]. They start at phase 0."""
        most = 2 * math.pi * self.settings.frequency_offset
        deviation = math.radians(self.settings.phase_noise_deg)
        drifts = self.amplitudes.new_empty(frames, self.users, 1).uniform_(-most, most, generator=generator)
        steps = (
            self.amplitudes.new_empty(frames, self.users, symbols).normal_(generator=generator) * deviation
            + drifts
        )
        steps[..., 0] = 0
        phases = steps.cumsum(2)
        return torch.complex(phases.cos(), phases.sin())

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
        measured = gains + self.normal(gains.shape, generator, share) * self.amplitudes[:, None]
        variances = tuple(power * share * sum(trust) for power in self.powers)
        return measured * self.amplitudes.new_tensor(trust), variances

    def _gaussian_powers(self) -> Sequence[float | None]:
        """For each tap its variance, or None unless it is circular Gaussian."""
        return [None]

    def forward(
        self, symbols: Tensor, gains: Tensor, noise_variance: float, generator: torch.Generator
    ) -> Observation:
        """symbols: complex [frames, senders, symbols], with those senders' gains. noise_variance: N0."""
        heard = self.noise(len(symbols), symbols.shape[2], generator, noise_variance)
        for sender in range(symbols.shape[1]):
            heard = heard.addcmul(symbols[:, sender], gains[:, sender])
        return Observation(heard, gains, noise_variance)

    def noise(self, frames: int, samples: int, generator: torch.Generator, variance: float) -> Tensor:
        """Complex [frames, samples]: the background of that variance, with the channel's bursts."""
        noise = self.normal((frames, samples), generator, variance)
        if not self.settings.burst_share:
            return noise
        bursts = Bursts.of(self.settings)
        return torch.where(
            bursts.states(frames, samples, generator, noise.device), bursts.power**0.5 * noise, noise
        )

    def normal(self, shape: tuple[int, ...], generator: torch.Generator, variance: float = 1) -> Tensor:
        """Circular complex Gaussian numbers, on the channel's device."""
        parts = self.amplitudes.new_empty(*shape, 2).normal_(0, math.sqrt(variance / 2), generator=generator)
        return torch.view_as_complex(parts)
