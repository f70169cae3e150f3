"""The BCJR detector of the asynchronous channel."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtwr._util.errors import InputError, require_type
from torchtwr._util.labels import LOG_ZERO, log_sum
from torchtwr._util.transforms import may_branch
from torchtwr.channels.asynchronous import MARGIN, AsynchronousChannel
from torchtwr.channels.observation import Observation
from torchtwr.codes.trellis import Trellis, explore, require_few_states
from torchtwr.detectors.base import Detector
from torchtwr.modulation.constellations import Constellation
from torchtwr.ops import trellis
from torchtwr.ops.demapping import marginalise, squared_magnitude
from torchtwr.ops.linear import affine
from torchtwr.ops.trellis.tables import TrellisTables
from torchtwr.ops.weighting import optional_weights, weighted
from torchtwr.specs.receivers import Learn, ReceiverSettings

# Unless the memory is set, the squares of the correlations left out add up to no more than this.
NEGLECTED_ENERGY = 1e-3
_ROUNDING = 1e-12


class _ISITerm(NamedTuple):
    """Intersymbol interference: the correlation of a user's present symbol with an earlier one of `other`."""

    user: int
    other: int
    lag: int
    correlation: float


class UngerboeckDetector(Detector):
    """BCJR for the asynchronous channel, on the matched filters' outputs. It needs no whitening filter.

    Let s_u(t) = h_u x_u(t) be user u's signal and y_u(t) the output of u's filter. With the pulse's
    autocorrelation ρ and the delays τ, let ρ_uv(l) = ρ(l + τ_u - τ_v). An edge has the metric

        γ_t = ln P_t(x_A(t), x_B(t)) + (2 / N0) Re[ Σ_u (s_u(t)* y_u(t) - |s_u(t)|² / 2)
              - ρ_AB(0) s_A(t)* s_B(t) - Σ_(l = 1..memory) Σ_u Σ_v ρ_uv(l) s_u(t)* s_v(t - l) ]

    The recursions are those of BCJRDecoder, and a pair's extrinsic leaves out its own prior. Each term's two
    labels are one output of the trellis, whose state holds only the symbols that some term needs: for
    rectangular pulses that is B's last one. The observation's `gain_errors` add to N0. Where it marks B's
    symbol as `foreign`, that symbol is summed out, so the result informs only about A's.

    References:
        Ungerboeck, "Adaptive Maximum-Likelihood Receiver for Carrier-Modulated Data-Transmission Systems",
        1974.
        Wu, Zhao and You, "Joint LDPC and Physical-layer Network Coding for Asynchronous Bi-directional
        Relaying", 2011, for the channel and the receiver round the detector.

    Args:
        constellations: one for each of 1 or 2 users, of the same size, as a Constellation or a name.
        channel: the AsynchronousChannel, for its pulse and delays.
        memory: in symbols. By default the longest lags are dropped while their ρ² add up to at most 1e-3.
        learn: gives it a weight on the prior, on the present pair's term and on each term with l ≥ 1.
        algorithm: "exact", or "max-log" for a maximum in place of each sum of probabilities.
        backend: "auto", "native", "triton" or "torch".

    Input:
        observation: samples [frames, users, symbols], and gains [frames, users, 1]. With `foreign` the
            samples have a margin at either end.
        prior: log-probabilities of the pairs, [frames, symbols, pairs], if there are any.

    Output:
        Extrinsic log-likelihoods [frames, symbols, pairs], up to a constant per symbol.

    >>> from torchtwr import AsynchronousChannel, Link, UngerboeckDetector, regular_code
    >>> channel = AsynchronousChannel(symbol_offset=0.5)
    >>> heard = Link(regular_code(96), channel=channel)(4, 3.0).observation
    >>> UngerboeckDetector(["bpsk", "bpsk"], channel)(heard).shape
    torch.Size([4, 96, 4])
    """

    derived_arguments = ("timing",)
    learnable = ("branches",)
    branch_weights: Tensor | None

    def __init__(
        self,
        constellations: Sequence[Constellation | str],
        channel: AsynchronousChannel,
        memory: int | None = None,
        *,
        learn: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(constellations, **options)
        require_type("channel", channel, AsynchronousChannel)
        self.memory = memory = ReceiverSettings.checked(detector_memory=memory).detector_memory
        if self.pairs != self.size**self.users:
            raise InputError(f"Both users need as many points, but they have {list(map(len, self.points))}.")
        self.timing = channel.timing
        self.overlap = float(channel.correlation(0, 1, 0))
        self.isi_terms = _isi_terms(channel, self.users, memory)
        self.values_per_symbol = (4 + len(self.isi_terms)) * self.size**2
        self.tables = TrellisTables(self._trellis())
        self.reset_weights(Learn.checked(branches=learn))

    def _fresh_weights(self, learn: Learn) -> dict[str, Any]:
        """On the prior, the present pair's term and each interference term."""
        return {"branch_weights": optional_weights(learn.branches, 2 + len(self.isi_terms), 1)}

    def shapes(self, observation: Observation) -> tuple[list[int], list[int]]:
        return [self.users], [1]

    def extra_samples(self, observation: Observation) -> int:
        return 0 if observation.foreign is None else 2 * MARGIN

    def _trellis(self) -> Trellis:
        size, users = self.size, range(self.users)
        lengths = [
            max((term.lag for term in self.isi_terms if term.other == user), default=0) for user in users
        ]
        require_few_states(
            size ** sum(lengths), "The detector's trellis for this pulse", "Set a smaller detector_memory."
        )

        def step(
            past: tuple[tuple[int, ...], ...], pair: int
        ) -> tuple[tuple[tuple[int, ...], ...], list[int]]:
            labels = [(pair // size**user % size, *past[user]) for user in users]
            outputs = [labels[term.user][0] + size * labels[term.other][term.lag] for term in self.isi_terms]
            return tuple(own[:-1] for own in labels), [pair, *outputs]

        return explore(tuple((0,) * length for length in lengths), self.pairs, size**2, step, lambda _: True)

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        """The terms of the metric, [frames, symbols, 1 + terms, size²]: a product of samples and gains, plus
        a part that is the same at every symbol."""
        scale = 2 / observation.effective_noise_variance
        sent = observation.gains * self.pair_points  # [frames, users, pairs]
        constants = -scale * self._interference(observation.gains, sent)
        slopes = scale * torch.view_as_real(sent).transpose(2, 3).flatten(1, 2)
        slopes = pad(slopes, (0, constants[0].numel() - self.pairs))
        heard = torch.view_as_real(torch.stack(observation.samples.unbind(1), -1)).flatten(2)
        terms = affine(heard, slopes, constants.flatten(1).unsqueeze(1), self.backend)
        terms = terms.unflatten(2, constants.shape[1:])
        for index, term in enumerate(self.isi_terms):
            terms[:, : term.lag, 1 + index] = 0  # nothing was sent before the first symbol
        return [weighted(terms, self.branch_weights, slice(1, None))]

    def _interference(self, gains: Tensor, sent: Tensor) -> Tensor:
        """The metric's quadratic part, [frames, 1 + terms, size²]: the present pair, then each ISI term."""
        present = squared_magnitude(sent).sum(1) / 2
        if self.users == 2:
            present = present + self.overlap * (sent[:, 0].conj() * sent[:, 1]).real
        own = [gains[:, user] * points for user, points in enumerate(self.points)]
        isi_terms = [
            term.correlation * (own[term.other][:, :, None] * own[term.user][:, None].conj()).real.flatten(1)
            for term in self.isi_terms
        ]
        return torch.stack([pad(present, (0, self.size**2 - self.pairs)), *isi_terms], 1)

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        options: dict[str, Any] = {"exact": self.exact, "backend": self.backend}
        foreign = observation.foreign
        if prior is not None:
            prior = weighted(prior, self.branch_weights, 0)
            if foreign is not None:
                prior = pad(self._marginalise_b(prior, foreign), (0, 0, MARGIN, MARGIN))
        pairs = trellis.bcjr(self.tables, prepared[0], prior, outputs=False, **options).inputs
        if foreign is not None:
            pairs = self._marginalise_b(pairs[:, MARGIN:-MARGIN], foreign)
        return marginalise(pairs, members, **options)

    def _marginalise_b(self, beliefs: Tensor, foreign: Tensor) -> Tensor:
        """Where B's symbol may be another frame's it is marginalised out, so the sample informs only A's."""
        # Those are a few positions at the ends. On a GPU, finding them would force a synchronisation.
        if foreign.is_cpu and may_branch():
            ends = foreign.any(0).nonzero()[:, 0]
        else:
            ends = torch.arange(foreign.shape[1], device=foreign.device)
        by_user = beliefs[:, ends].clamp(min=LOG_ZERO).unflatten(-1, (self.size, self.size))
        of_a = log_sum(by_user.movedim(-2, 0).contiguous(), 0, self.exact)
        erased = torch.where(foreign[:, ends, None, None], of_a.unsqueeze(-2), by_user)
        return beliefs.index_copy(1, ends, erased.flatten(-2))


def _isi_terms(channel: AsynchronousChannel, users: int, memory: int | None) -> list[_ISITerm]:
    isi_terms = [
        _ISITerm(user, other, lag, float(channel.correlation(user, other, lag)))
        for lag in range(1, channel.pulse.reach + 2)
        for other in reversed(range(users))
        for user in range(users)
    ]
    isi_terms = [term for term in isi_terms if abs(term.correlation) > _ROUNDING]
    if memory is not None:
        return [term for term in isi_terms if term.lag <= memory]
    # The energy of each term and all later ones. The first always stays, so rectangular pulses are exact.
    remaining = np.cumsum([term.correlation**2 for term in reversed(isi_terms)])[::-1]
    return isi_terms[: max(1, int((remaining > NEGLECTED_ENERGY).sum()))]
