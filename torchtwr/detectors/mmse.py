"""The linear detector of Bhat and Duman, "Decoding Strategies at the Relay with Physical-Layer Network
Coding", with priors added for turbo equalisation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtwr.channels.base import Observation
from torchtwr.detectors.base import Detector
from torchtwr.inference.demapping import fold, squared_magnitude
from torchtwr.inference.weighting import optional_weights
from torchtwr.modulation.constellations import Constellation


class MMSEDetector(Detector):
    """Filters `causal` earlier and `noncausal` later samples, and takes what the other symbols leave in the
    result as Gaussian.

    The paper's one filter estimates √P₁ x₁ + √P₂ x₂. With per_user each user has a filter, which keeps
    what tells the users apart; turbo equalisation needs that to cancel them. Priors cancel the other
    symbols' means, and a frame's filters are those for their mean covariance.
    is_real: taps and points are real, so the imaginary part of the samples is only noise.
    """

    amplitudes: Tensor

    def __init__(
        self,
        constellations: Sequence[Constellation],
        powers: Sequence[float],
        causal: int = 5,
        noncausal: int = 9,
        *,
        per_user: bool = False,
        is_real: bool = False,
        learn: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(constellations, **options)
        self.causal, self.noncausal, self.per_user = causal, noncausal, per_user
        # On a real channel all interference is in one dimension, and only half of the noise.
        self.crowding = 2 if is_real else 1
        # Complex corrections to the taps, in units of the filter's norm, and the log of a factor on the
        # variance.
        filters = self.users if per_user else 1
        self.tap_weights = optional_weights(learn, filters, causal + noncausal + 1, 2, start=0.0)
        self.variance_weight = optional_weights(learn, 1, start=0.0)
        self.values_per_symbol = max(self.pairs, 32)
        self.register_buffer("amplitudes", torch.tensor(powers, dtype=torch.float32).sqrt(), persistent=False)

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        samples, taps = observation.samples, observation.gains
        symbols, centre = samples.shape[1] - taps.shape[2] + 1, self.causal + taps.shape[2] - 1
        means, covariances = self._moments(prior, symbols)
        noise = observation.disturbance / self.crowding
        matrices = self._convolution_matrices(taps)
        filters = self._filters(matrices, covariances.mean(-1), noise, centre).conj()
        crowding: Tensor | int = self.crowding
        if self.tap_weights is not None and self.variance_weight is not None:
            # A real channel's filter stays real, or the noise would not be halved.
            corrections = (
                torch.view_as_complex(self.tap_weights) if self.crowding == 1 else self.tap_weights[..., 0]
            )
            filters = filters + corrections * squared_magnitude(filters).sum(2, keepdim=True).sqrt()
            crowding = crowding * self.variance_weight.exp()
        responses = (filters[:, :, None, :, None] * matrices[:, None]).sum(
            3
        )  # [frames, filters, users, positions]
        own = responses[..., centre]
        leaks = responses * (torch.arange(responses.shape[-1], device=taps.device) != centre)
        estimates = _correlate(samples[:, None], filters, self.causal, symbols)
        if means is not None:
            estimates = estimates - _correlate(means[:, None], leaks, centre, symbols).sum(2)

        if self.per_user:
            # The filters whiten and match, so for a pair u: ln p = 2 Re(uᴴ estimates) - uᴴ own u.
            points = self.pair_points
            energies = (points.conj()[:, None] * own[..., None] * points).sum((1, 2)).real
            matches = sum(
                (estimates[:, user, :, None] * points[user].conj()).real for user in range(self.users)
            )
            pairs = (2 * matches - energies[:, None]) / crowding
            return fold(pairs, members, exact=self.exact, backend=self.backend)
        leak_powers = leaks[:, 0, :, None] * leaks[:, 0, None].conj()
        variances = _correlate(covariances, leak_powers, centre, symbols).sum((1, 2)).real.clamp(min=0)
        variances = variances + noise * squared_magnitude(filters).sum(2)
        scale = (variances * crowding).clamp(min=1e-30).rsqrt()
        return self.demap(
            Observation(estimates[:, 0] * scale, own[:, 0, :, None] * scale[:, None], 1.0), members
        )

    def _moments(self, prior: Tensor | None, symbols: int) -> tuple[Tensor | None, Tensor]:
        """The symbols' means [frames, users, symbols] and covariances [frames, users, users, symbols]."""
        points = self.pair_points
        if prior is None and all(each.is_centred for each in self.constellations):
            identity = torch.eye(self.users, dtype=points.dtype, device=points.device)
            return None, identity[None, :, :, None].expand(-1, -1, -1, symbols)
        prior = points.real.new_zeros(1, symbols, self.pairs) if prior is None else prior
        probabilities = prior.permute(2, 0, 1).contiguous().softmax(0).to(points.dtype)
        means = points.new_zeros(len(prior), self.users, symbols)
        products = points.new_zeros(len(prior), self.users, self.users, symbols)
        for probability, pair in zip(probabilities, points.T, strict=True):
            means = means.addcmul(probability[:, None], pair[:, None])
            products = products.addcmul(
                probability[:, None, None], pair[:, None, None] * pair[:, None].conj()
            )
        return means, products - means[:, :, None] * means[:, None].conj()

    def _convolution_matrices(self, taps: Tensor) -> Tensor:
        """[frames, users, filter length, positions]: the paper's eq. 21."""
        length = self.causal + self.noncausal + 1
        return pad(taps.flip(-1), (length - 1, length - 1)).unfold(-1, length + taps.shape[-1] - 1, 1).flip(2)

    def _filters(self, matrices: Tensor, covariance: Tensor, noise: float, centre: int) -> Tensor:
        """[frames, filters, length]. High SNR needs float64, which TF32 and autocast leave alone too."""
        wide = matrices.to(torch.complex128)
        own, others = wide[..., centre], wide * (torch.arange(wide.shape[-1], device=wide.device) != centre)
        mixed = torch.einsum("fuv,fuij->fvij", covariance.to(wide.dtype).expand(len(wide), -1, -1), others)
        total = torch.einsum("fvij,fvkj->fik", mixed, others.conj())
        total = total + noise * torch.eye(wide.shape[2], device=wide.device, dtype=torch.float64)
        targets = own.mT
        if not self.per_user:
            total, targets = total + targets @ targets.mH, (targets * self.amplitudes).sum(2, keepdim=True)
        return torch.linalg.solve_ex(total, targets).result.mT.to(matrices.dtype)


def _correlate(signal: Tensor, weights: Tensor, lead: int, count: int) -> Tensor:
    """result[..., t] = Σ weights[..., j] signal[..., t + j - lead], with zeros outside the signal."""
    padded = pad(signal, (lead, max(0, count + weights.shape[-1] - 1 - lead - signal.shape[-1])))
    result = padded[..., :count] * weights[..., :1]
    for shift in range(1, weights.shape[-1]):
        result = result.addcmul(padded[..., shift : shift + count], weights[..., shift, None])
    return result
