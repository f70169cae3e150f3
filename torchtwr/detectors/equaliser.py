"""Trellis detectors of multipath channels.

A window is the pairs that one sample depends on, as one number with the newest pair as the lowest digit.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtwr.algorithms import trellis
from torchtwr.algorithms.demapping import fold, joint_prior
from torchtwr.algorithms.linear import closeness
from torchtwr.algorithms.trellis_tables import TrellisTables
from torchtwr.algorithms.weighting import optional_weights, weighted
from torchtwr.channels.base import Observation
from torchtwr.codes.trellis import shift_register
from torchtwr.detectors.base import Detector
from torchtwr.errors import InputError
from torchtwr.modulation.constellations import Constellation

MOST_WINDOWS = 4096
USE_MMSE = 'Use detector = "mmse", whose cost does not grow like this with the taps.'


class WindowDemapper(Detector):
    """Gives the likelihood of each window, for a decoder that has the channel merged into its trellis."""

    has_memory = False

    def __init__(self, constellations: Sequence[Constellation], taps: int, **options: Any) -> None:
        super().__init__(constellations, **options)
        self.taps, self.values_per_symbol = taps, self.pairs**taps
        if self.values_per_symbol > MOST_WINDOWS:
            raise InputError(
                f"The trellis of a channel with {taps} taps has {self.pairs ** (taps - 1):,} states, and the "
                f"limit for this modulation is {MOST_WINDOWS // self.pairs:,}. {USE_MMSE}"
            )

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        """[frames, symbols, windows]"""
        samples, taps = observation.samples, self.taps
        symbols = samples.shape[1] - taps + 1
        echoes = (observation.gains[..., None] * self.pair_points[:, None]).sum(1)  # [frames, taps, pairs]

        def likelihoods(heard: Tensor, first: int, last: int) -> Tensor:
            """Of samples that hear the window's pairs, newest first, through the taps first to last - 1."""
            means = joint_prior(
                torch.nn.functional.pad(echoes[:, first:last], (0, 0, 0, taps - last + first))
            )
            return closeness(heard, means, observation.disturbance, self.backend)

        result = likelihoods(samples[:, :symbols], 0, taps)
        for early in range(min(taps - 1, symbols)):  # nothing was sent before the frame
            result[:, early] = likelihoods(samples[:, early, None], 0, early + 1)[:, 0]
        for late in range(1, taps):  # the echoes after the frame depend on its last window only
            result[:, -1] += likelihoods(
                samples[:, symbols - 1 + late, None], late, min(taps, late + symbols)
            )[:, 0]
        return [result]


class TrellisEqualiser(WindowDemapper):
    """BCJR on the channel's own trellis: the exact extrinsic of each pair."""

    has_memory = True

    def __init__(
        self, constellations: Sequence[Constellation], taps: int, learn: bool = False, **options: Any
    ) -> None:
        super().__init__(constellations, taps, **options)
        self.tables = TrellisTables(shift_register(self.pairs, taps - 1))
        self.branch_weights = optional_weights(learn, 2)  # on the prior and on the sample's term

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        windows = weighted(prepared[0].unsqueeze(2), self.branch_weights, 1)
        options: dict[str, Any] = {"exact": self.exact, "backend": self.backend}
        prior = None if prior is None else weighted(prior, self.branch_weights, 0)
        pairs = trellis.bcjr(self.tables, windows, prior, outputs=False, **options).inputs
        return fold(pairs, members, **options)
