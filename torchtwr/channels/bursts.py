"""Noise in bursts: a two-state Markov chain says which samples have the larger variance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtwr.specs.channels import ChannelSettings


class Bursts(NamedTuple):
    share: float  # of the samples
    renewal: float  # the probability that a sample draws its state afresh, and does not keep the last one's
    power: float  # the variance in a burst, over N0

    @staticmethod
    def of(settings: ChannelSettings) -> "Bursts":
        """No burst is shorter on average than independent impulses are, 1 / (1 - share)."""
        renewal = min(1.0, 1 / settings.burst_length / (1 - settings.burst_share))
        return Bursts(settings.burst_share, renewal, 10 ** (settings.burst_power_db / 10))

    def states(self, frames: int, samples: int, generator: torch.Generator, device: torch.device) -> Tensor:
        """Bool [frames, samples]. The chain is stationary from a frame's first sample on."""
        renews, fresh = torch.rand(
            2, frames, samples, generator=generator, device=device, dtype=torch.float32
        )
        last_renewal = ((renews < self.renewal) * torch.arange(samples, device=device)).cummax(1).values
        return (fresh < self.share).gather(1, last_renewal)

    @property
    def stationary(self) -> Tensor:
        return torch.tensor([1 - self.share, self.share], dtype=torch.float32)

    @property
    def transitions(self) -> Tensor:
        """[from, to]"""
        return (1 - self.renewal) * torch.eye(2, dtype=torch.float32) + self.renewal * self.stationary
