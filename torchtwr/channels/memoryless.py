"""Channels on which each sample depends on one symbol of each user."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtwr._util.errors import InputError
from torchtwr.channels.base import Channel
from torchtwr.specs.channels import ends


class FlatChannel(Channel):
    """Gain 1 for A. B's is turned by phase_deg, or by a phase drawn uniformly from that range once per frame.

    Like every channel it also takes the arguments of Channel.

    >>> import torch
    >>> from torchtwr import FlatChannel
    >>> FlatChannel(phase_deg=90, powers=(1, 4)).gains(1, 8, torch.Generator()).imag.tolist()
    [[[0.0], [2.0]]]
    """

    type_name = "flat"

    def __init__(self, phase_deg: float | Sequence[float] = 0.0, **common: Any) -> None:
        super().__init__(phase_deg=phase_deg, **common)
        self.phase_deg = self.options["phase_deg"]

    @property
    def phase_range(self) -> tuple[float, float]:
        """In radians."""
        lowest, highest = ends(self.phase_deg)
        return math.radians(lowest), math.radians(highest)

    def unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        phases = self.amplitudes.new_empty(frames, self.users, 1)
        phases.uniform_(*self.phase_range, generator=generator)
        phases[:, 0] = 0
        return torch.polar(torch.ones_like(phases), phases)


class RayleighChannel(Channel):
    """Independent gains per user, and per symbol ("fast") or frame ("block"). "real" keeps the amplitude.

    >>> import torch
    >>> from torchtwr import RayleighChannel
    >>> RayleighChannel(fading="fast").gains(3, 8, torch.Generator()).shape
    torch.Size([3, 2, 8])
    """

    type_name = "rayleigh"

    def __init__(self, gains: str = "complex", fading: str = "fast", **common: Any) -> None:
        super().__init__(gains=gains, fading=fading, **common)
        self.real, self.fading = self.options["gains"] == "real", self.options["fading"]

    def _gaussian_powers(self) -> Sequence[float | None]:
        return [None if self.real else 1]

    def unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        gains = self.normal((frames, self.users, symbols if self.fading == "fast" else 1), generator)
        return gains.abs().to(gains.dtype) if self.real else gains


class OFDMChannel(Channel):
    """The gains of the subcarriers are the FFT of Gaussian taps of equal power, drawn once per frame.

    A frame takes the first subcarriers. A longer one goes on in further OFDM symbols on the same taps.

    >>> import torch
    >>> from torchtwr import OFDMChannel
    >>> gains = OFDMChannel(taps=2, subcarriers=4).gains(3, 8, torch.Generator())
    >>> torch.equal(gains[..., :4], gains[..., 4:])
    True
    """

    type_name = "ofdm"

    def __init__(self, taps: int = 8, subcarriers: int = 512, **common: Any) -> None:
        super().__init__(taps=taps, subcarriers=subcarriers, **common)
        if taps > subcarriers:
            raise InputError(f"An OFDM channel with {subcarriers} subcarriers cannot have {taps} taps.")
        self.taps, self.subcarriers = int(taps), int(subcarriers)

    def _gaussian_powers(self) -> Sequence[float | None]:
        return [1]

    def unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        taps = self.normal((frames, self.users, self.taps), generator, 1 / self.taps)
        return torch.fft.fft(taps, self.subcarriers).tile(-(-symbols // self.subcarriers))[..., :symbols]
