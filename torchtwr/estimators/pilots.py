"""The gains and the noise variance from the known symbols alone."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError, require_choice, require_type
from torchtwr._util.modules import own_copy
from torchtwr.channels.observation import Observation
from torchtwr.decoders.inputs import require_same_device
from torchtwr.estimators.estimate import Estimate
from torchtwr.link.link import Link
from torchtwr.modulation.constellations import as_constellation, spun
from torchtwr.ops.demapping import squared_magnitude
from torchtwr.ops.expectation import Alphabet, Expected, expect
from torchtwr.ops.native import BACKENDS
from torchtwr.ops.smoothing import smooth_drifting_walk, smooth_walk
from torchtwr.specs.combinations import estimator_problems, refuse
from torchtwr.specs.receivers import ReceiverSettings

# Relative to the power of the samples: float32 resolves no smaller residual, nor a phase of a weaker gain.
MIN_POWER = 1e-5
NOISE_STEPS = 3


@dataclass(frozen=True)
class Track(Estimate):
    """Of drifting gains. At each symbol it leaves out that symbol's own sample."""

    phases: Tensor = field(kw_only=True)  # unwrapped, [frames, users, symbols]
    magnitudes: Tensor = field(kw_only=True)  # [frames, users, 1]


class PilotEstimator(nn.Module):
    """Least squares for constant gains, and a Kalman smoother on phase and frequency for drifting ones.

    The users' K known symbols p_uk are ±1 and orthogonal. From their samples y_k, constant gains are

        h_u = Σ_k p_uk y_k / K,        N0 = Σ_k |y_k - Σ_u h_u p_uk|² / (K - users)

    with the error variance N0 / K. A drifting gain has a constant magnitude a, and the phase

        θ(t + 1) = θ(t) + ω + w(t)

    w has the phase noise's variance, and ω the prior variance (2π frequency_offset)² / 3. Each pair of known
    symbols measures θ. The smoother gives its mean μ and variance v at each symbol, from all the others, so
    h = a exp(jμ - v / 2).

    The known symbols give N0 only roughly, so three steps then fit it to all samples, under those gains:

        N0 ← mean_t E|y_t - Σ_u h_u x_u(t)|² - Σ_u (u's mean error variance)

    but to no less than a tenth of the first term. E is over the pairs x, given y_t. Of the link the
    estimator reads what may be sent and the ranges of the oscillators, never a gain, a power or N0.

    Reference:
        Rauch, Tung and Striebel, "Maximum Likelihood Estimates of Linear Dynamic Systems", 1965, for the
        smoother.

    Args:
        link: a Link with a preamble or pilots.
        assumed_frequency_offset: in place of the link's range, in cycles per symbol.
        assumed_phase_noise_deg: in place of the link's. If both are 0 the gains are taken as constant.
        backend: "auto", "native", "triton" or "torch".
        senders: how many users are heard, by default all of the link's.

    Input:
        samples: complex [frames, symbols], the known symbols included.
        prior, last: ignored. CodeAidedEstimator reads them.

    Output:
        An Estimate with `gains` and `error_variance` [frames, users, 1], and `noise_variance` [frames]. If
        the gains drift they are [frames, users, symbols], and `frequency_offset` is [frames, users].

    >>> from torchtwr import Link, PilotEstimator, regular_code
    >>> link = Link(regular_code(96), preamble=16)
    >>> frames = link(8, 40.0)
    >>> estimate = PilotEstimator(link)(frames.observation.samples)
    >>> bool((estimate.gains - frames.gains).abs().max() < 0.05)
    True
    """

    derived_arguments = ("frequency_offset", "phase_noise_deg", "users")
    uses_feedback = False

    def __init__(
        self,
        link: Link,
        *,
        assumed_frequency_offset: float | None = None,
        assumed_phase_noise_deg: float | None = None,
        backend: str = "auto",
        senders: int | None = None,
    ) -> None:
        super().__init__()
        require_type("link", link, Link)
        settings = ReceiverSettings.checked(
            estimator="pilots",
            assumed_frequency_offset=assumed_frequency_offset,
            assumed_phase_noise_deg=assumed_phase_noise_deg,
        )
        refuse(estimator_problems(link.spec, settings))
        self.pilots = own_copy(link.pilots)
        self.users = senders or link.users
        require_choice("backend", backend, BACKENDS)
        self.constellations = nn.ModuleList(map(as_constellation, link.constellations[: self.users]))
        self.spin_deg = link.spin_deg if self.users == 2 else 0.0
        self.backend = backend
        self.link_spec = link.spec
        self.frequency_offset, self.phase_noise_deg = settings.oscillators(link.channel.settings)

    @property
    def drifts(self) -> bool:
        return bool(self.frequency_offset or self.phase_noise_deg)

    def forward(self, samples: Tensor, prior: Tensor | None = None, last: Estimate | None = None) -> Estimate:
        """samples: complex [frames, symbols], the known symbols included. It needs no other argument."""
        samples = self._checked(samples)
        floor = least_power(samples)
        alphabet = self._alphabet(samples)
        estimate = self._from_known(samples, floor)
        for _ in range(NOISE_STEPS):
            residual = self._expect(samples, estimate, None, alphabet).residual
            estimate = replace(estimate, noise_variance=noise_within(residual, estimate, floor))
        return estimate

    def _from_known(self, samples: Tensor, floor: Tensor) -> Estimate:
        heard = self.pilots.known_of(samples)[:, None] * self.pilots.values[: self.users]
        if self.drifts:
            return self._from_pairs(heard.unflatten(2, (-1, 2)).mean(3), floor)
        known = self.pilots.known
        gains = heard.mean(2, keepdim=True)
        residual = self.pilots.known_of(samples) - (gains * self.pilots.values[: self.users]).sum(1)
        noise = squared_magnitude(residual).sum(1) / (known - self.users) + floor
        return Estimate(gains, noise, (noise / known)[:, None, None].expand(-1, self.users, 1))

    def _checked(self, samples: Tensor) -> Tensor:
        samples = Observation(samples).samples
        require_same_device(samples, self.pilots.values)
        if samples.shape[1:] != (self.pilots.symbols,):
            raise InputError(
                f"samples must have shape [frames, {self.pilots.symbols}], with the {self.pilots.known} "
                f"known symbols, but got {list(samples.shape)}."
            )
        return samples

    def _alphabet(self, like: Tensor) -> Alphabet:
        """Without a second user, B is a single point at the origin."""
        pilots = self.pilots
        data = len(pilots.data_positions)
        points: list[Any] = [each.points for each in self.constellations]
        a, b, *_ = [*points, like.new_zeros(1)]
        pairs = torch.stack([a.repeat(len(b)), b.repeat_interleave(len(a))]).to(like.dtype)
        turns = like.new_ones(pilots.symbols)
        turns[pilots.data_positions] = spun(like.new_ones(1, 2, data), self.spin_deg, data)[0, 1]
        known = like.real.new_zeros(pilots.symbols, 2)
        known[pilots.known_positions, : self.users] = pilots.values[: self.users].T.to(known.dtype)
        return Alphabet(pairs, turns, known, pilots.order.clamp(max=data - 1))

    def _expect(
        self, samples: Tensor, estimate: Estimate, prior: Tensor | None, alphabet: Alphabet
    ) -> Expected:
        gains = estimate.gains.expand(-1, 2, -1)
        *of_users, residual = expect(
            samples, gains, estimate.effective_noise_variance, prior, alphabet, self.backend
        )
        slopes, matches, energies = (each[:, : self.users] for each in of_users)
        return Expected(slopes, matches, energies, residual)

    def _from_pairs(self, measured: Tensor, floor: Tensor) -> Track:
        """measured: the least-squares gains of each pair of known symbols, [frames, users, pairs]."""
        pairs = measured.shape[2]
        least = floor[:, None, None]
        # The spread of the magnitudes gives a first N0, since no phase is needed for it.
        sizes = (squared_magnitude(measured) + least).sqrt()
        phases = self._rough_phases(measured, sizes.mean(2) ** 2 / _noise_of(sizes, floor)[:, None])
        turned = measured * rotation(-phases)
        magnitudes = turned.real.mean(2, keepdim=True).maximum(least.sqrt())
        noise = _noise_of(turned.real, floor)
        # Each symbol of a pair carries half of what the pair says.
        precision = 2 * magnitudes * sizes / noise[:, None, None]
        at_pilots = torch.stack([precision, precision * (phases + turned.angle())]).repeat_interleave(2, 3)
        messages = at_pilots.new_zeros(*at_pilots.shape[:3], self.pilots.symbols)
        messages = messages.index_copy(3, self.pilots.known_positions, at_pilots)
        return self._track(messages[0], messages[1], magnitudes, noise, noise[:, None, None] / (4 * pairs))

    def _rough_phases(self, measured: Tensor, snr: Tensor) -> Tensor:
        """Unwrapped phases to linearise about, from smoothing the complex gains."""
        times = self.pilots.known_positions[::2].to(snr.dtype)
        count = math.ceil(8 * self.frequency_offset * self.pilots.symbols) + 1
        trials = torch.linspace(-1, 1, count, dtype=torch.float32).to(times) * (
            2 * math.pi * self.frequency_offset
        )
        # TF32 and autocast leave float64 alone.
        tones = rotation(-times[:, None] * trials).to(torch.complex128)
        periodogram = squared_magnitude(measured.detach().to(tones.dtype) @ tones)
        ramp = trials[periodogram.argmax(2)][..., None] * times
        derotated = (measured * rotation(-ramp)).movedim(2, 0)
        # The grid of frequencies leaves a residual offset, which counts as further phase noise.
        step = math.radians(self.phase_noise_deg) ** 2 + 0.1 / self.pilots.symbols
        precision = (4 * snr).expand(len(times), -1, -1)
        informations = [precision * derotated.real, precision * derotated.imag]
        (real, imaginary), _ = smooth_walk(precision, informations, step * times.diff()[:, None, None])
        angles = torch.complex(real, imaginary).angle().movedim(0, 2)
        wraps = (angles.diff(prepend=angles[..., :1]) / (2 * math.pi)).round().cumsum(2)
        return ramp + angles - 2 * math.pi * wraps

    def _track(
        self,
        precision: Tensor,
        information: Tensor,
        magnitudes: Tensor,
        noise: Tensor,
        of_magnitudes: Tensor | float,
    ) -> Track:
        """From each sample's Gaussian message about the phase, [frames, users, symbols]."""
        step = math.radians(self.phase_noise_deg) ** 2
        of_drift = (2 * math.pi * self.frequency_offset) ** 2 / 3
        phases, variance = smooth_drifting_walk(precision, information, step, of_drift, self.backend)
        sizes = magnitudes * (variance * -0.5).exp()
        errors = (magnitudes.square() + of_magnitudes).addcmul(sizes, sizes, value=-1)
        # The smoother's frequency state is biased towards zero by its prior, so use the phase's slope.
        offsets = (phases[..., -1] - phases[..., 0]) / (2 * math.pi * (phases.shape[2] - 1))
        gains = rotation(phases, sizes)
        return Track(gains, noise, errors, offsets, phases=phases, magnitudes=magnitudes)


def _noise_of(radial: Tensor, floor: Tensor) -> Tensor:
    """N0 from [frames, users, pairs]. One component of the mean of a pair has a quarter of it."""
    deviations = radial - radial.mean(2, keepdim=True)
    return 4 * deviations.square().sum(2).mean(1) / (radial.shape[2] - 1) + floor


def noise_within(residual: Tensor, estimate: Estimate, floor: Tensor) -> Tensor:
    """N0 from the mean squared residual. Gain errors that seem to explain all of it are overrated."""
    assert estimate.error_variance is not None
    return (residual - estimate.error_variance.mean(2).sum(1)).maximum(residual / 10).maximum(floor)


def least_power(samples: Tensor) -> Tensor:
    """[frames], and positive even for silence."""
    energy = torch.view_as_real(samples.resolve_conj()).square().sum((1, 2))
    return MIN_POWER * energy / samples.shape[1] + 1e-30


def rotation(angles: Tensor, sizes: Tensor | float = 1.0) -> Tensor:
    """As torch.polar, which is several times slower on a CPU."""
    return torch.complex(sizes * angles.cos(), sizes * angles.sin())
