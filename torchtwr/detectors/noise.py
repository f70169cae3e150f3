"""Classical detectors for channels without memory whose noise is not Gaussian."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtwr._util.labels import LOG_ZERO, max_normalised, within_reach
from torchtwr._util.transforms import is_followed
from torchtwr.channels.bursts import Bursts
from torchtwr.channels.observation import Observation
from torchtwr.codes.trellis import shift_register
from torchtwr.detectors.base import Detector
from torchtwr.modulation.constellations import Constellation
from torchtwr.ops import trellis
from torchtwr.ops.demapping import marginalise
from torchtwr.ops.trellis.tables import TrellisTables


class CappedDemapper(Detector):
    """A robust metric. With d = |y - s|² / (scale N0), a pair's log-likelihood is -min(d, cap).

    from_nearest: it is -min(d - least d, cap), so a sample far from all points still prefers the nearest.
    """

    has_memory = False

    def __init__(
        self,
        constellations: Sequence[Constellation | str],
        noise_scale: float,
        cap: float,
        from_nearest: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(constellations, **options)
        self.noise_scale, self.cap, self.from_nearest = noise_scale, cap, from_nearest

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        metrics = self.metrics(observation, self.noise_scale * observation.effective_noise_variance)
        capped = (max_normalised(metrics) if self.from_nearest else metrics).clamp(min=-self.cap)
        return [marginalise(capped, members, exact=self.exact, backend=self.backend)]


class BurstDetector(Detector):
    """Knows the law of the bursts: BCJR on the noise's two states gives the exact extrinsic of each pair."""

    derived_arguments = ("power", "log_transitions")
    log_transitions: Tensor
    log_stationary: Tensor

    def __init__(self, constellations: Sequence[Constellation | str], bursts: Bursts, **options: Any) -> None:
        super().__init__(constellations, **options)
        self.power = bursts.power
        self.values_per_symbol = 2 * self.pairs
        # The input is the present state, and the output the pair of it and the last one.
        self.tables = TrellisTables(replace(shift_register(2, 1), is_circular=True))
        for name, table in (("log_transitions", bursts.transitions), ("log_stationary", bursts.stationary)):
            self.register_buffer(name, table.log().clamp(min=LOG_ZERO), persistent=False)

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        """The log-likelihoods of the pairs outside a burst, and in one."""
        background = observation.effective_noise_variance
        ratio = 1 + (self.power - 1) * float(observation.noise_variance) / background
        metrics = self.metrics(observation, background)
        return [metrics, metrics / ratio - math.log(ratio)]

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        options: dict[str, Any] = {"exact": self.exact, "backend": self.backend}
        given = prepared if prior is None else [each + max_normalised(prior) for each in prepared]
        of_states = torch.cat([marginalise(each, members.view(1, -1), **options) for each in given], -1)
        frames, symbols, _ = of_states.shape
        steps = self.log_transitions.to(of_states.dtype).repeat(symbols, 1, 1)
        steps[0] += self.log_stationary[:, None]
        edges = steps.view(1, symbols, 1, 4).expand(frames, -1, -1, -1)
        states = trellis.bcjr(self.tables, edges, of_states, outputs=False, **options).inputs
        background, in_burst = (each + states[..., state, None] for state, each in enumerate(prepared))
        if self.exact and is_followed(background):
            background, in_burst = within_reach(torch.stack([background, in_burst]))
        combine = torch.logaddexp if self.exact else torch.maximum
        return marginalise(combine(background, in_burst), members, **options)
