"""A small network in front of the exact demapper, for noise of unknown distribution."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr.channels.observation import Observation
from torchtwr.detectors.base import Detector
from torchtwr.modulation.constellations import Constellation

FEATURES, WIDTH, TAPS = 4, 24, 25
_MAX_LOG_FACTOR = 12


class NeuralDetector(Detector):
    """A small network in front of the PairDemapper, for noise of unknown distribution.

    Each sample y has four features. With P the received power Σ_u |h_u|² + N0, averaged over the frame, and
    d the distance to the nearest sum of points, they are

        arsinh(Re y / √P),    arsinh(Im y / √P),    ln(1 + d² / N0),    ln(N0 / P)

    From those of the 25 samples round it, the network gives a complex shift δ and a log factor w within ±12:

        ln p(x_A, x_B) = -e^w |y + √N0 δ - h_A x_A - h_B x_B|² / N0

    Its last layer starts at zero, which makes it the PairDemapper. It takes any constellations and gains.

    Reference:
        docs/training.md, "The neural detector", for its training and its gains.

    Args:
        constellations: one for each of 1 or 2 users, as a Constellation or a name such as "qpsk".
        algorithm: "exact" or "max-log". It matters where a receiver sums pairs into classes.
        backend: "auto", "native", "triton" or "torch", for the demapper. The network runs on torch.

    Input:
        observation: samples [frames, symbols], and gains [frames, users, symbols or 1].
        prior: [frames, symbols, pairs]. It changes nothing, since the detector has no memory.

    Output:
        Log-likelihoods [frames, symbols, pairs], shifted so that each symbol's largest is 0.

    >>> import torch
    >>> from torchtwr import NeuralDetector, Observation, PairDemapper
    >>> heard = Observation(torch.randn(4, 30, dtype=torch.complex64), [1, 1j], 0.5)
    >>> torch.allclose(NeuralDetector(["qpsk"] * 2)(heard), PairDemapper(["qpsk"] * 2)(heard), atol=1e-3)
    True
    """

    has_memory = False

    def __init__(self, constellations: Sequence[Constellation | str], **options: Any) -> None:
        super().__init__(constellations, **options)
        self.values_per_symbol = self.pairs + 4 * WIDTH
        # The same start every time, and torch's global generator stays as it is.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            single = torch.float32  # as all our weights, whatever torch's default
            self.embed = nn.Linear(FEATURES, WIDTH, dtype=single)
            self.context = nn.Conv2d(
                WIDTH, WIDTH, (1, TAPS), padding=(0, TAPS // 2), groups=WIDTH, dtype=single
            )
            self.of_own = nn.Linear(WIDTH, WIDTH, dtype=single)
            self.of_context = nn.Linear(WIDTH, WIDTH, bias=False, dtype=single)
            self.output = nn.Linear(WIDTH, 3, dtype=single)
        for values in self.output.parameters():
            nn.init.zeros_(values)

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        samples, gains = observation.samples, observation.gains
        variance = observation.effective_noise_variance
        # Relative to the signal's power, so that the unit of the samples does not matter.
        power = (gains.real.square() + gains.imag.square()).sum(1).mean(1, keepdim=True) + variance
        nearest = self.metrics(observation, variance).amax(-1).neg().relu()
        parts = torch.view_as_real(samples * power.rsqrt()).asinh().unbind(-1)
        features = torch.stack([*parts, nearest.log1p(), (variance / power).log().expand_as(nearest)], -1)
        own = self.embed(features.to(self.embed.weight.dtype)).relu_()
        # In two dimensions the channels can stay last, which is several times faster on a CPU.
        around = self.context(own.unsqueeze(1).movedim(-1, 1)).movedim(1, -1).squeeze(1)
        result = self.output((self.of_own(own) + self.of_context(around)).relu_()).to(nearest.dtype)
        shift = torch.complex(result[..., 0], result[..., 1]) * math.sqrt(variance)
        root = (result[..., 2].clamp(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR) / 2).exp()
        moved = observation.changed(samples=(samples + shift) * root, gains=gains * root[:, None])
        return [self.demap(moved, members)]
