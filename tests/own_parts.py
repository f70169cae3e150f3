"""Parts as a researcher would write them, and a small link to try them on."""

from types import SimpleNamespace

import torch
from torch import nn

import torchtwr as twr

CODE = twr.regular_code(48)


def small_link(modulation="bpsk", channel=None, **options):
    return twr.Link(CODE, modulation, channel or twr.FlatChannel(phase_deg=45), **options)


class Scaled(nn.Module):
    """Any detector of ours, times a learned factor."""

    def __init__(self, inner=None, factor=1.0):
        super().__init__()
        self.inner, self.factor = inner or twr.PairDemapper(["bpsk"] * 2), nn.Parameter(torch.tensor(factor))

    def forward(self, observation, prior=None):
        return self.factor * self.inner(observation, prior)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(2, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.05), nn.Linear(16, 4)
        )

    def forward(self, observation, prior=None):
        samples = observation.samples
        return 4 * self.layers(torch.view_as_real(samples).flatten(0, 1)).unflatten(0, samples.shape)


class Wrapped(nn.Module):
    """A decoder that gives only the named fields of one of ours."""

    def __init__(self, inner, fields=("message", "extrinsic")):
        super().__init__()
        self.inner, self.fields = inner, fields

    def forward(self, beliefs, **permutation):
        result = self.inner(beliefs, **permutation)
        return SimpleNamespace(**{name: getattr(result, name) for name in self.fields})


class Turned(twr.Channel):
    def __init__(self, turn=0.6 + 0.8j):
        super().__init__()
        self.turn = turn

    def unit_gains(self, frames, symbols, generator):
        return torch.tensor([[[1], [self.turn]]])[:, : self.users]


def min_sum(incoming):
    others = torch.stack([incoming.roll(-edge, 0)[1:] for edge in range(len(incoming))])
    return others.sign().prod(1) * others.abs().amin(1)


class ScaledMinSum(nn.Module):
    def __init__(self, factor=1.0):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(factor))

    def forward(self, incoming):
        return self.factor * min_sum(incoming)
