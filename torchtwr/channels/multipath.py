"""Channels with intersymbol interference. Their gains are the taps, [frames, users, taps]."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtwr.channels.base import Channel
from torchtwr.channels.observation import Observation


class MultipathChannel(Channel):
    """The relay hears the whole convolution: symbols + taps - 1 samples, with silence before and after.

    taps_a, taps_b: fixed, and used as they are. Or profile: the powers of Gaussian taps, "complex" or "real",
    that are drawn once per frame; they are scaled to add up to 1.

    >>> import torch
    >>> from torchtwr import MultipathChannel
    >>> MultipathChannel([1, 0.5], [0.3j]).gains(4, 8, torch.Generator()).shape
    torch.Size([4, 2, 2])
    """

    type_name = "multipath"
    parts: Tensor

    def __init__(
        self,
        taps_a: Sequence[complex] | None = None,
        taps_b: Sequence[complex] | None = None,
        *,
        profile: Sequence[float] | None = None,
        gains: str = "complex",
        **common: Any,
    ) -> None:
        super().__init__(taps_a=taps_a, taps_b=taps_b, profile=profile, gains=gains, **common)
        options, drawn = self.options, None
        taps = [options[key] for key in ("taps_a", "taps_b") if options[key]]
        if profile := options["profile"]:
            taps, drawn = [[math.sqrt(power / sum(profile)) for power in profile]], options["gains"]
        self.taps, self.drawn = max(map(len, taps)), drawn
        table = torch.tensor([[*row, *[0] * (self.taps - len(row))] for row in taps], dtype=torch.complex64)
        self._profile = [abs(tap) ** 2 if drawn == "complex" else None for tap in table[0].tolist()]
        self.is_real = drawn != "complex" and not table.imag.any()
        self.register_buffer("parts", torch.view_as_real(table).clone(), persistent=False)

    def _gaussian_powers(self) -> Sequence[float | None]:
        return self._profile

    def unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        taps = torch.view_as_complex(self.parts).expand(frames, self.users, -1)
        if self.drawn == "real":
            return taps * self.normal(taps.shape, generator, 2).real
        return taps * self.normal(taps.shape, generator) if self.drawn else taps

    def forward(
        self, symbols: Tensor, gains: Tensor, noise_variance: float, generator: torch.Generator
    ) -> Observation:
        frames, senders, length = symbols.shape
        heard = self.noise(frames, length + self.taps - 1, generator, noise_variance)
        for sender in range(senders):
            for delay in range(self.taps):
                heard[:, delay : delay + length].addcmul_(symbols[:, sender], gains[:, sender, delay, None])
        return Observation(heard, gains, noise_variance)
