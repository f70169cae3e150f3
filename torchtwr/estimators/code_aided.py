"""The gains and the noise variance from all samples, with the decoder's beliefs in place of known symbols."""

from typing import Any

from torch import Tensor

from torchtwr._util.errors import require_count, require_type
from torchtwr.detectors.base import checked_pair_beliefs
from torchtwr.estimators.estimate import Estimate
from torchtwr.estimators.pilots import PilotEstimator, Track, least_power, noise_within
from torchtwr.link.link import Link
from torchtwr.ops.demapping import squared_magnitude
from torchtwr.ops.expectation import Expected


class CodeAidedEstimator(PilotEstimator):
    """The gains and N0 from all samples, with the decoder's beliefs in place of known symbols.

    It starts from the known symbols, as PilotEstimator does. Each step first weighs the pairs x of each data
    symbol, with σ² the sum of N0 and the gains' error variances:

        P_t(x) ∝ prior_t(x) exp(-|y_t - h_A x_A - h_B x_B|² / σ²)

    Constant gains then follow by expectation maximisation, each given the old gain of the other user v. E is
    under P_t, and the means are over the frame:

        h_u' = mean E[x_u* (y - h_v x_v)] / mean E|x_u|²
        N0'  = mean E|y - h_A x_A - h_B x_B|² - Σ_u |h_u' - h_u|² mean E|x_u|²

    Their error variance is N0' / symbols. Drifting phases follow by expectation propagation. Each sample
    sends PilotEstimator's smoother a Gaussian message about θ_u, with the precision J and the mean
    μ_u + g / J. Here g is the slope of the sample's log-likelihood in θ_u. J is 2 |h_u|² / σ² at a known
    symbol, and at the others the mean of their g².

    References:
        Dempster, Laird and Rubin, "Maximum Likelihood from Incomplete Data via the EM Algorithm", 1977.
        Minka, "Expectation Propagation for Approximate Bayesian Inference", 2001.

    Args:
        link: a Link with a preamble or pilots.
        first_steps: the steps of a call without `last`. By default 12, or 2 if the gains drift.
        later_steps: those of a call with it. By default 3, or 1 if the gains drift.
        **options: assumed_frequency_offset, assumed_phase_noise_deg, backend and senders, as for
            PilotEstimator.

    Input:
        samples: complex [frames, symbols], the known symbols included.
        prior: log-probabilities of the pairs, [frames, data symbols, pairs], if there are any.
        last: its previous result, to continue from.

    Output:
        An Estimate with `gains` and `error_variance` [frames, users, 1], and `noise_variance` [frames]. If
        the gains drift they are [frames, users, symbols], and `frequency_offset` is [frames, users].

    >>> from torchtwr import CodeAidedEstimator, FlatChannel, Link, regular_code
    >>> link = Link(regular_code(96), channel=FlatChannel(90, phase_noise_deg=1), pilot_spacing=20)
    >>> CodeAidedEstimator(link)(link(8, 10.0).observation.samples).gains.shape
    torch.Size([8, 2, 110])
    """

    uses_feedback = True

    def __init__(
        self, link: Link, *, first_steps: int | None = None, later_steps: int | None = None, **options: Any
    ) -> None:
        super().__init__(link, **options)
        usual = (2, 1) if self.drifts else (12, 3)
        self.first_steps = require_count("first_steps", usual[0] if first_steps is None else first_steps, 0)
        self.later_steps = require_count("later_steps", usual[1] if later_steps is None else later_steps, 0)

    def forward(self, samples: Tensor, prior: Tensor | None = None, last: Estimate | None = None) -> Estimate:
        """prior: log-probabilities of the pairs, [frames, data symbols, pairs]. last: its previous result."""
        samples = self._checked(samples)
        floor = least_power(samples)
        alphabet = self._alphabet(samples)
        if prior is not None:
            shape = len(samples), len(self.pilots.data_positions), alphabet.pairs.shape[1]
            prior = checked_pair_beliefs("prior", prior, shape).to(floor.dtype)
        if last is not None:
            require_type("last", last, Track if self.drifts else Estimate)
        estimate = self._from_known(samples, floor) if last is None else last
        for _ in range(self.first_steps if last is None else self.later_steps):
            expected = self._expect(samples, estimate, prior, alphabet)
            step = self._propagate if self.drifts else self._maximise
            estimate = step(estimate, expected, floor)
        return estimate

    def _maximise(self, estimate: Estimate, expected: Expected, floor: Tensor) -> Estimate:
        """Each user's gain, given the other's."""
        factors = (expected.matches.conj() + floor[:, None]) / (expected.energies + floor[:, None])
        explained = (squared_magnitude(factors - 1) * expected.energies).sum(1)
        noise = (expected.residual - explained).maximum(floor)
        errors = (noise / self.pilots.symbols)[:, None, None].expand_as(estimate.gains)
        return Estimate(estimate.gains * factors[..., None], noise, errors)

    def _propagate(self, estimate: Any, expected: Expected, floor: Tensor) -> Track:
        """Each sample's message about a phase has the slope of its log-likelihood there. Its precision is the
        Fisher information, which for the data is measured as the mean square of those slopes."""
        pilots = self.pilots
        slopes = expected.slopes
        least = floor[:, None, None]
        squares = slopes.square().sum(2, keepdim=True) - pilots.known_of(slopes).square().sum(2, keepdim=True)
        errors = pilots.known_of(estimate.error_variance).sum(1, keepdim=True)
        variances = estimate.noise_variance[:, None, None] + errors
        of_known = 2 * (squared_magnitude(pilots.known_of(estimate.gains)) + least) / variances
        of_data = squares.relu() / len(pilots.data_positions)
        precision = of_data.expand_as(slopes).index_copy(2, pilots.known_positions, of_known)
        factors = (expected.matches.real[..., None] + least) / (expected.energies[..., None] + least)
        magnitudes = (estimate.magnitudes * factors).maximum(least.sqrt())
        noise = noise_within(expected.residual, estimate, floor)
        return self._track(precision, slopes.addcmul(precision, estimate.phases), magnitudes, noise, 0.0)
