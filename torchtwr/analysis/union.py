"""The union bound on the frame error rate of BPSK: Bhat and Duman's eq. 15, and its one-user form.

Eq. 15 sums over two weights, their overlap v and its signs g, which is n^4 terms. Craig's form
Q(√γ) = 1/π ∫ exp(−γ (1 + t²)/2) / (1 + t²) dt turns each Q into exponentials. For those the mean over g
is z^v, with z a hyperbolic cosine, and the mean of z^v is Σ_j C(d1, j) C(d2, j) (z − 1)^j / C(n, j). The two
weights then separate, and n² terms remain, all positive.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import log_ndtr, logsumexp
from torch import Tensor

MAX_BITS = 8192
# What is left out at one node of the integral is provably below this share of the bound.
_LOG_TOLERANCE = math.log(1e-6)
_STEP = 0.4
_ROWS = 64


def log_union_bound(
    spectra: Sequence[np.ndarray],
    powers: Sequence[float],
    noise_variances: Sequence[float],
    phase: float = 0.0,
) -> np.ndarray:
    """ln of the bound, capped at ln 1, for each N0. spectra: ln t(d) of each user. phase: B's, in radians."""
    if len(spectra) == 1:
        counts = np.array([_without_zero_word(spectra[0][0]), *spectra[0][1:]])
        distances = 2 * powers[0] * np.arange(len(counts)) / np.array(noise_variances)[:, None]
        return logsumexp(counts + log_ndtr(-np.sqrt(distances)), 1).clip(max=0)
    bound = functools.cache(_PairSum(spectra, powers, phase).log_bound)
    # The cap saves the costliest points, at which every weight matters.
    falling = sorted(noise_variances, reverse=True)
    useful = falling[bisect.bisect(falling, False, key=lambda variance: bound(variance) < 0) :]
    values = {variance: bound(variance) for variance in useful}
    return np.array([values.get(variance, 0.0) for variance in noise_variances])


def _without_zero_word(log_count: float) -> float:
    """Puncturing can leave other messages with weight 0."""
    return log_count + math.log(-math.expm1(-log_count)) if log_count > 0 else -math.inf


def _sum_rows(logs: Tensor) -> Tensor:
    """logsumexp(0), without the exponentials that underflow and are many times slower."""
    top = logs.amax(0)
    return top + (logs - top.clamp(min=-1e300)).clamp_(min=-60).exp_().sum(0).log()


class _PairSum:
    """Eq. 15 with exp(−s × squared distance) in place of Q, and its integral over s."""

    def __init__(self, spectra: Sequence[np.ndarray], powers: Sequence[float], phase: float) -> None:
        self.spectra = torch.tensor(np.stack(spectra))
        self.powers = torch.tensor(powers, dtype=torch.float64)
        self.n = len(spectra[0]) - 1
        self.coupling = 2 * math.sqrt(powers[0] * powers[1]) * abs(math.cos(phase))
        self.farthest = self.n * (sum(powers) + self.coupling)
        self.log_factorials = torch.arange(1, self.n + 2, dtype=torch.float64).lgamma()
        self.bands: dict[int, Tensor] = {}
        # Every term falls as s grows, so the terms at one s are ceilings for all greater s.
        self.ceilings = {0.0: torch.full((self.n + 1,), math.inf, dtype=torch.float64)}

    def log_bound(self, noise_variance: float) -> float:
        """The trapezoid rule in y, with t = scale × sinh y, resolves near and far distances alike."""
        scale = min(1.0, math.sqrt(noise_variance / self.farthest))
        total = -math.inf
        for node in itertools.count():
            t = scale * math.sinh(node * _STEP)
            width = _STEP * scale * math.cosh(node * _STEP) / (1 if node else 2)
            log_weight = math.log(width / (1 + t * t) / math.pi)
            log_sum = self._log_sum((1 + t * t) / noise_variance, total - log_weight)
            total = float(np.logaddexp(total, log_weight + log_sum))
            rest = log_sum + math.log(math.atan2(1, t) / math.pi)
            if total >= 0 or rest <= total + _LOG_TOLERANCE:
                break
        return min(total, 0.0)

    def _log_sum(self, s: float, reference: float) -> float:
        """Takes in more weights until the ceilings of the others are negligible beside it or `reference`."""
        terms = self.ceilings[max(known for known in self.ceilings if known <= s)].clone()
        tails, size = terms.flip(0).logcumsumexp(0).flip(0), min(32, self.n + 1)
        while True:
            terms[:size] = self._terms(s, size)
            total = float(terms[:size].logsumexp(0))
            needed = int((~(tails <= max(total, reference) + _LOG_TOLERANCE)).sum())
            if needed <= size:
                self.ceilings[s] = terms
                return total
            size = needed

    def _terms(self, s: float, size: int) -> Tensor:
        """The sum split by the greater of the two weights, for those below `size`."""
        weights, x = torch.arange(size), max(s * self.coupling, 1e-100)
        log_z = x + math.log1p(math.exp(-2 * x)) - math.log(2)
        log_z_less_one = x + 2 * math.log(-math.expm1(-x)) - math.log(2)
        alone = self.spectra[:, :size] - s * self.powers[:, None] * weights
        of_n = self._log_choose(torch.tensor(self.n), weights)
        terms = alone.new_full((size,), -math.inf)
        terms[0] = _without_zero_word(float(self.spectra[:, 0].sum()))
        for start in range(0, size, _ROWS):
            j, d = weights[start : start + _ROWS, None], weights[start:]
            choices, choices_apart = self._choices(start, size)
            moments = alone[:, None, start:] + choices
            lighter = moments.logcumsumexp(2).flip(0)[..., :-1]
            unequal = moments[..., 1:] + lighter + (j.double() * log_z_less_one - of_n[j])
            terms[start + 1 :] = terms[start + 1 :].logaddexp(_sum_rows(unequal.flatten(0, 1)))
            # Equal weights go by their overlap j. A whole overlap leaves the XOR as it is.
            overlaps = choices_apart + j.double() * log_z
            equal = _sum_rows(overlaps.masked_fill(j == d, -math.inf)) + (alone.sum(0) - of_n)[start:]
            terms[start:] = terms[start:].logaddexp(equal)
        return terms

    def _choices(self, start: int, size: int) -> Tensor:
        """ln C(d, j) and ln C(d, j) C(n − d, d − j), for a band of rows j and for d from start to size."""
        if start not in self.bands:
            d = torch.arange(start, self.n + 1)
            within = self._log_choose(d, j := d[:_ROWS, None])
            self.bands[start] = torch.stack([within, within + self._log_choose(self.n - d, d - j)])
        return self.bands[start][:, : size - start, : size - start]

    def _log_choose(self, n: Tensor, k: Tensor) -> Tensor:
        table, rest = self.log_factorials, n - k
        values = table[n] - table[k.clamp(min=0)] - table[rest.clamp(0, self.n)]
        return values.masked_fill((k < 0) | (rest < 0), -math.inf)
