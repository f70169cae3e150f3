"""Trellis detectors of multipath channels.

A window is the pairs that one sample depends on, as one number with the newest pair as the lowest digit.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtwr._util.errors import InputError, require_count
from torchtwr._util.transforms import active_transform, uncompiled
from torchtwr.channels.observation import Observation
from torchtwr.codes.trellis import shift_register
from torchtwr.detectors.base import Detector
from torchtwr.modulation.constellations import Constellation
from torchtwr.ops import trellis
from torchtwr.ops.demapping import joint_prior, marginalise
from torchtwr.ops.linear import gaussian_metric
from torchtwr.ops.trellis.tables import TrellisTables
from torchtwr.ops.weighting import optional_weights, weighted
from torchtwr.specs.receivers import Learn

MAX_WINDOWS = 4096
USE_MMSE = 'Use detector = "mmse", whose cost does not grow like this with the taps.'


class WindowDemapper(Detector):
    """Gives the likelihood of each window, for a decoder that has the channel merged into its trellis."""

    has_memory = False

    def __init__(
        self, constellations: Sequence[Constellation | str], taps: int | None, **options: Any
    ) -> None:
        super().__init__(constellations, **options)
        if taps is not None:
            taps = require_count("taps", taps)
        self.taps = taps
        self.values_per_symbol = self._windows(taps or 1)

    def _windows(self, taps: int) -> int:
        if self.pairs ** min(taps, 64) > MAX_WINDOWS:
            states = f"{self.pairs ** (taps - 1):,}" if taps < 32 else f"{self.pairs}^{taps - 1}"
            raise InputError(
                f"The trellis of a channel with {taps} taps has {states} states, and the "
                f"limit for this modulation is {MAX_WINDOWS // self.pairs:,}. {USE_MMSE}"
            )
        return self.pairs**taps

    def shapes(self, observation: Observation) -> tuple[list[int], list[int]]:
        return [], [self.extra_samples(observation) + 1]

    def extra_samples(self, observation: Observation) -> int:
        return (self.taps or observation.gains.shape[2]) - 1

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        """[frames, symbols, windows]"""
        samples, taps = observation.samples, observation.gains.shape[2]
        self._windows(taps)
        symbols = samples.shape[1] - taps + 1
        responses = (observation.gains[..., None] * self.pair_points[:, None]).sum(1)  # [frames, taps, pairs]

        def likelihoods(heard: Tensor, first: int, last: int) -> Tensor:
            """Of samples that receive the window's pairs, newest first, through taps first to last - 1."""
            reached = torch.nn.functional.pad(responses[:, first:last], (0, 0, 0, taps - last + first))
            means = joint_prior(reached)
            return gaussian_metric(heard, means, observation.effective_noise_variance, self.backend)

        result = likelihoods(samples[:, :symbols], 0, taps)
        for early in range(min(taps - 1, symbols)):  # nothing was sent before the frame
            result[:, early] = likelihoods(samples[:, early, None], 0, early + 1)[:, 0]
        for late in range(1, taps):  # the convolution's tail depends on its last window only
            heard = samples[:, symbols - 1 + late, None]
            result[:, -1] += likelihoods(heard, late, min(taps, late + symbols))[:, 0]
        return [result]


class TrellisEqualiser(WindowDemapper):
    """BCJR on the multipath channel's own trellis: the exact extrinsic of each pair.

    A state is the last taps - 1 pairs of points. With h_ul the tap l of user u, an edge has the metric

        γ_t = ln P_t(x_A(t), x_B(t)) - |y_t - Σ_u Σ_l h_ul x_u(t - l)|² / N0

    Nothing is sent outside the frame, and the terms of the last taps - 1 samples join the last step. The
    recursions are those of BCJRDecoder, and a pair's extrinsic leaves out its own prior. The observation's
    `gain_errors` add to N0.

    References:
        Bahl, Cocke, Jelinek and Raviv, "Optimal Decoding of Linear Codes for Minimizing Symbol Error
        Rate", 1974.
        Tüchler, Koetter and Singer, "Turbo Equalization: Principles and New Results", 2002.

    Args:
        constellations: one for each of 1 or 2 users, as a Constellation or a name such as "qpsk".
        taps: by default as many as the gains have. pairs ** taps may be at most 4,096.
        learn: gives it a weight on each of the two terms of γ.
        algorithm: "exact", or "max-log" for a maximum in place of each sum of probabilities.
        backend: "auto", "native", "triton" or "torch".

    Input:
        observation: samples [frames, symbols + taps - 1], and the taps as gains [frames, users, taps].
        prior: log-probabilities of the pairs, [frames, symbols, pairs], if there are any.

    Output:
        Extrinsic log-likelihoods [frames, symbols, pairs], up to a constant per symbol.

    >>> import torch
    >>> from torchtwr import Observation, TrellisEqualiser
    >>> heard = Observation(torch.zeros(4, 11), [[1, 0.5], [0.7j, 0.2]], 0.1)
    >>> TrellisEqualiser(["bpsk", "bpsk"])(heard).shape
    torch.Size([4, 10, 4])
    """

    has_memory = True
    learnable = ("branches",)
    branch_weights: Tensor | None

    def __init__(
        self,
        constellations: Sequence[Constellation | str],
        taps: int | None = None,
        *,
        learn: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(constellations, taps, **options)
        self.reset_weights(Learn.checked(branches=learn))

    def _fresh_weights(self, learn: Learn) -> dict[str, Any]:
        return {"branch_weights": optional_weights(learn.branches, 2)}  # on the prior and the sample's term

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        windows = weighted(prepared[0].unsqueeze(2), self.branch_weights, 1)
        options: dict[str, Any] = {"exact": self.exact, "backend": self.backend}
        prior = None if prior is None else weighted(prior, self.branch_weights, 0)
        # A transform's own tensors are of no use after it, so they must stay out of the cache.
        tables_of = _tables if active_transform() is None else _tables.__wrapped__
        tables_of = uncompiled(tables_of, "TrellisEqualiser builds its trellis in NumPy")
        tables = tables_of(self.pairs, int(observation.gains.shape[2]), windows.device)
        pairs = trellis.bcjr(tables, windows, prior, outputs=False, **options).inputs
        return marginalise(pairs, members, **options)


@functools.lru_cache(maxsize=16)
def _tables(pairs: int, taps: int, device: torch.device) -> TrellisTables:
    with torch.inference_mode(False):  # a later call may need gradients
        return TrellisTables(shift_register(pairs, taps - 1)).to(device)
