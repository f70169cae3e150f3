"""Information rates of uniform inputs on channels without memory, to a relay that knows the gains."""

import functools
import math
from collections.abc import Sequence

import torch
from scipy.optimize import brentq
from torch import Tensor

from torchtwr._util.errors import InputError
from torchtwr._util.labels import label_bits, members_of, xor_of_users
from torchtwr._util.modules import evaluating, is_ours
from torchtwr.channels.base import Channel
from torchtwr.channels.memoryless import FlatChannel, OFDMChannel, RayleighChannel
from torchtwr.ops.demapping import pair_likelihoods

SAMPLES = 1 << 18
ROUGH_SAMPLES = 1 << 13
# The search ends where the weaker user is this far above the noise.
HIGHEST_SNR_DB = 60.0
_CHUNK_VALUES = 1 << 22
_BATCHES = 16
_KNOWN_FADING = (FlatChannel, RayleighChannel, OFDMChannel)


def require_memoryless(channel: Channel) -> None:
    if is_ours(type(channel)) and type(channel) not in _KNOWN_FADING:
        raise InputError("Information rates are computed for flat, Rayleigh and OFDM channels only.")
    for name in ("forward", "noise", "normal"):
        if getattr(getattr(channel, name), "__func__", None) is not getattr(Channel, name):
            raise InputError(f"Information rates need Gaussian noise and no memory, so no own `{name}`.")


def has_known_fading(channel: Channel) -> bool:
    return type(channel) in _KNOWN_FADING and is_ours(channel.unit_gains) and is_ours(channel.gains)


class InformationRate:
    """I(XOR of the labels; Y | gains) in bits per symbol, or with `alone` that user's I(X; Y | gains).

    points: each user's, complex, by label. The mean over labels, gains and noise runs over scrambled Sobol
    points, the same at every SNR. It is the ergodic rate, however slowly the gains change.
    symbols: of a frame, over which a user's own channel draws its gains.
    """

    def __init__(
        self, points: Sequence[Tensor], channel: Channel, alone: int | None = None, symbols: int = 1
    ) -> None:
        points = [each.detach().to("cpu", torch.complex64) for each in points]
        size = len(points[0])
        self.bits = label_bits(size)
        self.weakest = float(channel.amplitudes.min()) ** 2
        draws = torch.quasirandom.SobolEngine(7, scramble=True, seed=0).draw(SAMPLES, dtype=torch.float64)
        draws = draws.clamp(1e-12, 1 - 1e-12)
        self.noise = torch.view_as_complex(torch.special.ndtri(draws[:, 2:4]).float().contiguous()) / 2**0.5
        if has_known_fading(channel):
            self.gains = _gains(channel, draws[:, 4:])
        else:
            self.gains = _drawn_gains(channel, symbols)
        if alone is None:
            self.points = (points[0], points[1])
            self.members = members_of(xor_of_users(torch.arange(size * size), self.bits))
        else:  # the other user is a single point at the origin
            self.points = (points[alone], points[0].new_zeros(1))
            self.gains = self.gains[[alone, alone]]
            self.members = torch.arange(size)[:, None]
        sent = [each[(draws[:, user] * len(each)).long()] for user, each in enumerate(self.points)]
        self.signal = (self.gains * torch.stack(sent)).sum(0)

    def __call__(self, noise_variance: float, samples: int = SAMPLES) -> float:
        heard = (self.signal[:samples] + math.sqrt(noise_variance) * self.noise[:samples])[None]
        variances = torch.full((self.members.numel(),), noise_variance, dtype=torch.float32)
        chunk = _CHUNK_VALUES // len(variances)
        entropy = 0.0
        for some, gains in zip(heard.split(chunk, 1), self.gains[:, :samples].split(chunk, 1), strict=True):
            beliefs = pair_likelihoods(some, gains[None].contiguous(), self.points, variances, self.members)
            # The posterior is exact, so its entropy has the mean of −log p(true label), and less spread.
            posterior = beliefs[0].T.clamp(min=-60).contiguous().log_softmax(0)
            entropy -= float((posterior.exp() * posterior).sum(0).double().sum())
        return self.bits - entropy / samples / math.log(2)

    @property
    def ceiling(self) -> float:
        return self(self._variance(HIGHEST_SNR_DB))

    def noise_variance_for(self, rate: float) -> float | None:
        """The N0 at which `rate` is reached, or None if it never is."""

        @functools.cache
        def excess(db: float, samples: int = SAMPLES) -> float:
            return self(self._variance(db), samples) - rate

        # A rate that is only the limit for no noise is not reached.
        if excess(HIGHEST_SNR_DB) < 1e-4:
            return None
        rough = HIGHEST_SNR_DB
        if excess(rough, ROUGH_SAMPLES) > 0:
            rough = brentq(excess, -200, rough, (ROUGH_SAMPLES,), xtol=0.02)
        low, high = rough - 0.25, min(rough + 0.25, HIGHEST_SNR_DB)
        while excess(low) > 0:
            low -= high - low
        while excess(high) < 0:
            high = min(2 * high - low, HIGHEST_SNR_DB)
        return self._variance(brentq(excess, low, high, xtol=1e-3))

    def _variance(self, db: float) -> float:
        return self.weakest / 10 ** (db / 10)


class LowestRate(InformationRate):
    """At each SNR, the lowest of several rates on one channel."""

    def __init__(self, rates: Sequence[InformationRate]) -> None:
        self.rates = rates
        self.weakest = rates[0].weakest

    def __call__(self, noise_variance: float, samples: int = SAMPLES) -> float:
        return min(rate(noise_variance, samples) for rate in self.rates)


def _gains(channel: Channel, uniform: Tensor) -> Tensor:
    """Complex [users, samples] from numbers in (0, 1), [samples, 3]. Only B's phase against A matters."""
    magnitudes, phases = (-uniform[:, :2].T.log()).sqrt(), (0.0, 2 * math.pi)
    if isinstance(channel, FlatChannel):
        magnitudes, phases = torch.ones_like(magnitudes), channel.phase_range
    elif isinstance(channel, RayleighChannel) and channel.real:
        phases = (0.0, 0.0)
    angles = torch.tensor([[0], [1]]) * (phases[0] + (phases[1] - phases[0]) * uniform[:, 2])
    gains = torch.polar(magnitudes.contiguous(), angles).to(torch.complex64)
    return gains[: channel.users] * channel.amplitudes.cpu().float()[:, None]


def _drawn_gains(channel: Channel, symbols: int) -> Tensor:
    """Complex [users, samples], from as many frames as is cheap, since those of a frame may be alike."""
    generator = torch.Generator(channel.amplitudes.device).manual_seed(0)
    count = SAMPLES // _BATCHES
    batches = []
    with torch.no_grad(), evaluating(channel):
        width = channel.gains(1, symbols, generator).shape[2]
        frames = min(count, math.ceil(_CHUNK_VALUES / 4 / width))
        for _ in range(_BATCHES):
            places = torch.randint(width, (count,), generator=generator, device=generator.device)
            batches.append(channel.gains(frames, symbols, generator)[torch.arange(count) % frames, :, places])
    gains = torch.stack(batches, 1).flatten(0, 1).T.to("cpu", torch.complex64)
    if not gains.isfinite().all():
        raise InputError(f"{type(channel).__name__}.unit_gains must be finite.")
    return gains
