"""Channels on which each sample depends on one symbol of each user."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtwr.channels.base import Channel
from torchtwr.errors import InputError


class FlatChannel(Channel):
    """Gain 1 for A. B's is turned by a phase drawn once per frame, uniformly from the range phase_deg."""

    def __init__(self, powers: Sequence[float] = (1, 1), phase_deg: tuple[float, float] = (0, 0)) -> None:
        super().__init__(powers)
        self.phase_range = tuple(map(math.radians, phase_deg))

    def _unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        phases = self.amplitudes.new_empty(frames, self.users, 1)
        phases.uniform_(*self.phase_range, generator=generator)
        phases[:, 0] = 0
        return torch.polar(torch.ones_like(phases), phases)


class RayleighChannel(Channel):
    """Independent gains per user, and per symbol (fast) or frame. Real gains keep only the amplitude."""

    def __init__(self, powers: Sequence[float] = (1, 1), real: bool = False, fast: bool = True) -> None:
        super().__init__(powers)
        self.real, self.fast = real, fast

    def _gaussian_powers(self) -> Sequence[float | None]:
        return [None if self.real else 1]

    def _unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        gains = self._normal((frames, self.users, symbols if self.fast else 1), generator)
        return gains.abs().to(gains.dtype) if self.real else gains


class OFDMChannel(Channel):
    """The gains of the subcarriers are the FFT of Gaussian taps of equal power, drawn once per frame.

    A frame takes the first subcarriers. A longer one goes on in further OFDM symbols on the same taps.
    """

    def __init__(self, powers: Sequence[float] = (1, 1), taps: int = 8, subcarriers: int = 512) -> None:
        super().__init__(powers)
        if taps > subcarriers:
            raise InputError(f"An OFDM channel with {subcarriers} subcarriers cannot have {taps} taps.")
        self.taps, self.subcarriers = taps, subcarriers

    def _gaussian_powers(self) -> Sequence[float | None]:
        return [1]

    def _unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        taps = self._normal((frames, self.users, self.taps), generator, 1 / self.taps)
        return torch.fft.fft(taps, self.subcarriers).tile(-(-symbols // self.subcarriers))[..., :symbols]
