"""Channels with echoes. Their gains are the taps, [frames, users, taps]."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtwr.channels.base import Channel, Observation


class MultipathChannel(Channel):
    """The relay hears the whole convolution: symbols + taps - 1 samples, with silence before and after.

    taps: each user's, used as they are. With drawn, they are the standard deviations of Gaussian taps
    that are drawn once per frame, real or complex.
    """

    parts: Tensor

    def __init__(
        self, powers: Sequence[float], taps: Sequence[Sequence[complex]], drawn: str | None = None
    ) -> None:
        super().__init__(powers)
        self.taps, self.drawn = max(map(len, taps)), drawn
        table = torch.tensor([[*row, *[0] * (self.taps - len(row))] for row in taps], dtype=torch.complex64)
        self._profile = [abs(tap) ** 2 if drawn == "complex" else None for tap in table[0].tolist()]
        self.is_real = drawn != "complex" and not table.imag.any()
        self.register_buffer("parts", torch.view_as_real(table).clone(), persistent=False)

    def _gaussian_powers(self) -> Sequence[float | None]:
        return self._profile

    def _unit_gains(self, frames: int, symbols: int, generator: torch.Generator) -> Tensor:
        taps = torch.view_as_complex(self.parts).expand(frames, -1, -1)
        if self.drawn == "real":
            return taps * self._normal(taps.shape, generator, 2).real
        return taps * self._normal(taps.shape, generator) if self.drawn else taps

    def forward(
        self, symbols: Tensor, gains: Tensor, noise_variance: float, generator: torch.Generator
    ) -> Observation:
        frames, senders, length = symbols.shape
        heard = self._normal((frames, length + self.taps - 1), generator, noise_variance)
        for sender in range(senders):
            for delay in range(self.taps):
                heard[:, delay : delay + length].addcmul_(symbols[:, sender], gains[:, sender, delay, None])
        return Observation(heard, gains, noise_variance)
