"""The linear detector of Bhat and Duman, with priors added for turbo equalisation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtwr._util.errors import InputError
from torchtwr.channels.observation import Observation
from torchtwr.detectors.base import Detector
from torchtwr.modulation.constellations import Constellation
from torchtwr.ops.demapping import marginalise, normalised, squared_magnitude
from torchtwr.ops.linear import affine, correlate
from torchtwr.ops.weighting import optional_weights
from torchtwr.specs.channels import ChannelSettings
from torchtwr.specs.receivers import Learn, ReceiverSettings

# A variance is a difference in float32. This keeps it positive where the noise is weaker than that rounding.
MIN_VARIANCE = 1e-6


class MMSEDetector(Detector):
    """Filters the samples round each symbol, and takes what the other symbols leave as Gaussian.

    Let r be the samples from `causal` before the symbol to `noncausal` after it, less the means of all other
    symbols under their priors. H [samples, users] is how the present pair x reaches them. V is the
    covariance of a pair under the priors, averaged over the frame, and

        C = N0 I + Σ_(other symbols j) H_j V H_jᴴ

    The paper's one filter estimates √P_A x_A + √P_B x_B:

        f = (C + H Hᴴ)⁻¹ H √P,        ln p(x) = -|fᴴ r - fᴴ H x|² / σ²

    σ² is the variance that the noise and the other symbols, each under its own prior, leave in fᴴ r. With
    per_user each user has a filter. That keeps what tells the users apart, which turbo equalisation needs:

        F = C⁻¹ H,                    ln p(x) = 2 Re(xᴴ Fᴴ r) - xᴴ Fᴴ H x

    The observation's `gain_errors` add to N0.

    References:
        Bhat and Duman, "Decoding Strategies at the Relay with Physical-Layer Network Coding", 2012.
        Tüchler, Koetter and Singer, "Turbo Equalization: Principles and New Results", 2002.

    Args:
        constellations: one for each of 1 or 2 users, as a Constellation or a name such as "qpsk".
        causal, noncausal: how many earlier and later samples a filter takes.
        per_user: a filter for each user, in place of one for their sum.
        powers: P of each user, by default 1. The gains include them: they only set the one filter's target.
        is_real: taps and points are real, so Im(samples) is only noise. Both N0 and ln p are then halved.
        learn: gives it corrections to the filters' taps, and a factor on the variance.
        algorithm: "exact" or "max-log". It matters where a receiver sums pairs into classes.
        backend: "auto", "native", "triton" or "torch".

    Input:
        observation: samples [frames, symbols + taps - 1], and the taps as gains [frames, users, taps].
        prior: log-probabilities of the pairs, [frames, symbols, pairs], if there are any.

    Output:
        Extrinsic log-likelihoods [frames, symbols, pairs], up to a constant per symbol.

    >>> import torch
    >>> from torchtwr import MMSEDetector, Observation
    >>> heard = Observation(torch.zeros(4, 11), [[1, 0.5], [0.7j, 0.2]], 0.1)
    >>> MMSEDetector(["bpsk", "bpsk"], per_user=True)(heard).shape
    torch.Size([4, 10, 4])
    """

    derived_arguments = ("amplitudes",)
    learnable = ("mmse",)
    amplitudes: Tensor
    tap_weights: Tensor | None
    variance_weight: Tensor | None

    def __init__(
        self,
        constellations: Sequence[Constellation | str],
        causal: int = 5,
        noncausal: int = 9,
        *,
        per_user: bool = False,
        powers: Sequence[float] | None = None,
        is_real: bool = False,
        learn: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(constellations, **options)
        reach = ReceiverSettings.checked(mmse_causal=causal, mmse_noncausal=noncausal)
        powers = ChannelSettings.checked(powers=powers).powers or [1.0] * self.users
        if len(powers) != self.users:
            raise InputError(f"powers needs one for each of the {self.users} users, but got {powers}.")
        self.causal, self.noncausal = reach.mmse_causal, reach.mmse_noncausal
        self.per_user = bool(per_user)
        self.is_real = bool(is_real)
        # On a real channel all interference is in one dimension, and only half of the noise.
        self.variance_factor = 2 if is_real else 1
        self.values_per_symbol = max(self.pairs, 32)
        self.register_buffer("amplitudes", torch.tensor(powers, dtype=torch.float32).sqrt(), persistent=False)
        self.reset_weights(Learn.checked(mmse=learn))

    def _fresh_weights(self, learn: Learn) -> dict[str, Any]:
        """Corrections to the taps, relative to the filter's norm, and a log factor on its variance."""
        shape = (self.users if self.per_user else 1, self.causal + self.noncausal + 1, 2)
        return {
            "tap_weights": optional_weights(learn.mmse, *shape, start=0.0),
            "variance_weight": optional_weights(learn.mmse, 1, start=0.0),
        }

    def shapes(self, observation: Observation) -> tuple[list[int], list[int]]:
        return [], [observation.gains.shape[2]]

    def extra_samples(self, observation: Observation) -> int:
        return observation.gains.shape[2] - 1

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        """What the filters depend on: how the present symbol reaches the filter's samples, [frames, length,
        users], and the correlations of the users' taps, [frames, users, users, lags].

        High SNR needs float64, which TF32 and autocast leave alone too.
        """
        taps = observation.gains.to(torch.complex128)
        own = pad(taps, (self.causal, self.noncausal + 1 - taps.shape[2]))
        reach = self.causal + self.noncausal
        return [own.mT, correlate(taps[:, :, None], taps[:, None].conj(), reach, 2 * reach + 1, "torch")]

    def refine(
        self, observation: Observation, prepared: list[Tensor], members: Tensor, prior: Tensor | None
    ) -> Tensor:
        samples, taps = observation.samples, observation.gains
        memory = taps.shape[2] - 1
        symbols = samples.shape[1] - memory
        centre = self.causal + memory
        means, covariances = self._moments(prior, symbols)
        noise = observation.effective_noise_variance / self.variance_factor
        filters = self._filters(prepared[0], prepared[1], covariances.mean(-1), noise).conj().to(taps.dtype)
        variance_factor: Tensor | int = self.variance_factor
        if self.tap_weights is not None and self.variance_weight is not None:
            # A real channel's filter stays real, or the noise would not be halved.
            corrections = (
                self.tap_weights[..., 0] if self.is_real else torch.view_as_complex(self.tap_weights)
            )
            filters = filters + corrections * squared_magnitude(filters).sum(2, keepdim=True).sqrt()
            variance_factor = variance_factor * self.variance_weight.exp()
        # Of each filter to each user's symbols around the present one, [frames, filters, users, positions].
        responses = correlate(
            filters[:, :, None], taps[:, None], memory, filters.shape[2] + memory, self.backend
        )
        own = responses[..., centre]
        leaks = responses * (torch.arange(responses.shape[-1], device=taps.device) != centre)
        estimates = correlate(samples[:, None], filters, self.causal, symbols, self.backend)
        if means is not None:
            estimates = estimates - correlate(means[:, None], leaks, centre, symbols, self.backend).sum(2)

        if self.per_user:
            # The filters whiten and match, so for a pair u: ln p = 2 Re(uᴴ estimates) - uᴴ own u.
            points = self.pair_points
            energies = (points.conj()[:, None] * own[..., None] * points).sum((1, 2)).real
            heard = torch.view_as_real(estimates.mT.contiguous()).flatten(2)
            slopes = 2 * torch.view_as_real(points).transpose(1, 2).flatten(0, 1)
            offsets = -energies[:, None] / variance_factor
            pairs = affine(heard, slopes[None] / variance_factor, offsets, self.backend)
            return marginalise(pairs, members, exact=self.exact, backend=self.backend)
        leak_powers = leaks[:, 0, :, None] * leaks[:, 0, None].conj()
        leaked = correlate(covariances, leak_powers, centre, symbols, self.backend).sum((1, 2))
        variances = leaked.real.clamp(min=0) + noise * squared_magnitude(filters).sum(2)
        scale = (variances * variance_factor).clamp(min=1e-30).rsqrt()
        filtered = observation.changed(
            samples=estimates[:, 0] * scale,
            gains=own[:, 0, :, None] * scale[:, None],
            noise_variance=1.0,
            gain_errors=(),
        )
        return self.demap(filtered, members)

    def _moments(self, prior: Tensor | None, symbols: int) -> tuple[Tensor | None, Tensor]:
        """The symbols' means [frames, users, symbols] and covariances [frames, users, users, symbols]."""
        points = self.pair_points
        identity = torch.eye(self.users, dtype=points.dtype, device=points.device)[None, :, :, None]
        if prior is None and all(each.is_centred for each in self.constellations):
            return None, identity.expand(-1, -1, -1, symbols)
        prior = points.real.new_zeros(1, symbols, self.pairs) if prior is None else prior
        products = (points[:, None] * points.conj() + MIN_VARIANCE * identity[0]).flatten(0, 1)
        table = torch.view_as_real(torch.cat([points, products]).T.contiguous()).flatten(1)[None]
        probabilities = normalised(prior, self.backend).exp()
        parts = affine(probabilities, table, torch.zeros_like(table[:, :1]), self.backend)
        moments = torch.view_as_complex(parts.unflatten(2, (-1, 2))).mT.contiguous()
        means = moments[:, : self.users]
        products = moments[:, self.users :].unflatten(1, (self.users, -1))
        return means, products - means[:, :, None] * means[:, None].conj()

    def _filters(self, own: Tensor, correlations: Tensor, covariance: Tensor, noise: float) -> Tensor:
        """[frames, filters, length]. By the paper's eq. 21 the samples' covariance is a Toeplitz matrix. The
        present symbol's own prior is taken out of it."""
        length = own.shape[1]
        covariance = covariance.to(own.dtype)
        by_lag = (covariance[..., None] * correlations).sum((1, 2))
        by_lag = by_lag + noise * (torch.arange(2 * length - 1, device=own.device) == length - 1).double()
        total = by_lag.unfold(1, length, 1).flip(2)
        # The paper's filter counts the present symbol too, at its full power.
        share = -covariance if self.per_user else torch.eye(self.users, device=own.device) - covariance
        total = torch.baddbmm(total, own @ share, own.mH)
        targets = own if self.per_user else (own * self.amplitudes).sum(2, keepdim=True)
        return torch.linalg.solve_ex(total, targets).result.mT
