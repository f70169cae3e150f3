"""Pulse shapes of unit energy, known by their autocorrelation ρ. Time is in symbols."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from torchtwr._util.errors import InputError


class SampledPulse:
    """Real samples, each held for 1 / samples_per_symbol. A single sample is the rectangular pulse."""

    def __init__(self, samples: Sequence[float] = (1.0,), samples_per_symbol: int = 1) -> None:
        values = np.asarray(samples, float)
        if not values.any():
            raise InputError("Some sample of the pulse must differ from zero.")
        values = values / np.abs(values).max()
        self._values = np.pad(np.correlate(values, values, "full"), 1) / (values @ values)
        self._lags = np.arange(-len(values), len(values) + 1) / samples_per_symbol
        self.reach = math.ceil(len(values) / samples_per_symbol)  # beyond this many symbols ρ is zero

    def autocorrelation(self, lags: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(lags, float), self._lags, self._values)

    def spectrum(self, delay: float, size: int) -> np.ndarray:
        """The DFT of ρ(l + delay) over all whole l, wrapped round `size` points."""
        lags = np.arange(-self.reach - 1, self.reach + 2)
        return np.fft.fft(np.bincount(lags % size, self.autocorrelation(lags + delay), size))


class RootRaisedCosine:
    def __init__(self, rolloff: float) -> None:
        self.rolloff = rolloff
        # The envelope of ρ is 1 / (4π rolloff² t³): under 1e-6 from here on, but for the smallest roll-offs.
        self.reach = math.ceil(min(1024, 43 / max(rolloff, 1e-3) ** (2 / 3)))

    def autocorrelation(self, lags: ArrayLike) -> np.ndarray:
        t = np.asarray(lags, float)
        # The raised cosine, as sincs: the usual quotient is 0 / 0 at t = 1 / (2 rolloff).
        return np.sinc(t) * math.pi / 4 * (np.sinc(self.rolloff * t + 0.5) + np.sinc(self.rolloff * t - 0.5))

    def spectrum(self, delay: float, size: int) -> np.ndarray:
        aliases = np.arange(size) / size - np.array([[0], [1]])
        into_slope = np.clip((np.abs(aliases) - 0.5) / max(self.rolloff, 1e-12), -0.5, 0.5)
        return ((1 - np.sin(math.pi * into_slope)) / 2 * np.exp(2j * math.pi * aliases * delay)).sum(0)


Pulse = SampledPulse | RootRaisedCosine
