"""Root-raised-cosine pulses: the users' waveforms, and the relay's matched filter."""

import copy
import math
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from torchtwr._util.errors import InputError
from torchtwr.estimators.pilots import rotation
from torchtwr.link.link import Link
from torchtwr.specs.fields import Number, Size, Table

# The waveforms' root mean square, which leaves a converter with a full scale of 1 room for the peaks.
AMPLITUDE = 0.5
SHORTEST_PREAMBLE = 8
MAX_SAMPLES_PER_SYMBOL = 256


class Waveform(Table):
    """At one sample per symbol there is no pulse."""

    samples_per_symbol: Annotated[Size, Field(le=MAX_SAMPLES_PER_SYMBOL)] = 4
    rolloff: Annotated[Number, Field(ge=0.05, le=1)] = 0.35

    @property
    def reach(self) -> int:
        """The symbols on either side beyond which the pulse is below a thousandth of its peak."""
        return 0 if self.samples_per_symbol == 1 else math.ceil(6 / self.rolloff)

    def response(self, frequencies: Tensor) -> Tensor:
        """The pulse's spectrum, at frequencies in cycles per symbol."""
        into_slope = ((frequencies.abs() - 0.5) / self.rolloff + 0.5).clamp(0, 1)
        return (into_slope * (math.pi / 2)).cos()

    def taps(self) -> np.ndarray:
        """[2 * reach * samples_per_symbol + 1]"""
        step, half = self.samples_per_symbol, self.reach * self.samples_per_symbol
        if step == 1:
            return np.array([AMPLITUDE])
        pulse = torch.fft.irfft(self.response(torch.fft.rfftfreq(32 * half, 1 / step, dtype=torch.float64)))
        return AMPLITUDE * step * pulse.roll(half)[: 2 * half + 1].numpy()


class CapturedWaveform(Table):
    """A receiver's rate need not be a whole multiple of the symbol rate."""

    samples_per_symbol: Annotated[Number, Field(ge=1, le=100_000)] = 4
    rolloff: Annotated[Number, Field(ge=0.05, le=1)] = 0.35

    def resampled(self) -> Waveform:
        """The same if the matched filter takes this rate, and else the one to resample to."""
        rate = self.samples_per_symbol
        if rate % 1 == 0 and rate <= MAX_SAMPLES_PER_SYMBOL:
            return Waveform(samples_per_symbol=int(rate), rolloff=self.rolloff)
        if rate < round(1 + self.rolloff, 9):
            raise InputError(
                f"samples_per_symbol: at {rate:g} the pulses alias, since their bandwidth is 1 + rolloff. "
                f"Needed: {1 + self.rolloff:g} or more, or exactly 1 for symbols without a pulse."
            )
        return Waveform(rolloff=self.rolloff)


class MatchedFilter:
    """Filters rows of samples [rows, symbols * samples_per_symbol] as if they were periodic. It works on
    their spectra, where a delay by any part of a sample is exact."""

    def __init__(self, waveform: Waveform, samples: Tensor) -> None:
        step, spectra = waveform.samples_per_symbol, torch.fft.fft(samples)
        self.waveform = waveform
        self.symbols = symbols = samples.shape[1] // step
        if step == 1:
            self.frequencies, self.spectra = torch.zeros(symbols), spectra / AMPLITUDE
            return
        self.frequencies = torch.arange(-symbols, symbols) / symbols
        band = torch.cat([spectra[:, -symbols:], spectra[:, :symbols]], 1)
        self.spectra = band * (waveform.response(self.frequencies) / (step * AMPLITUDE))

    def advance(self, delays: Tensor) -> None:
        """Moves each row's instants later, by symbols [rows]."""
        self.spectra = self.spectra * self._turns(delays)

    def sampled(self, delays: Tensor) -> Tensor:
        """One sample per symbol, [rows, delays, symbols], at each of the further delays."""
        aliases = (self.spectra[:, None] * self._turns(delays)).unflatten(2, (-1, self.symbols))
        return torch.fft.ifft(
            aliases[:, :, 0] + aliases[:, :, 1] if aliases.shape[2] > 1 else aliases[:, :, 0]
        )

    def windows(self, starts: np.ndarray, symbols: int, delays: Tensor) -> Tensor:
        """As `sampled`, but that many symbols from each row's own start, which may have a fraction."""
        moved = copy.copy(self)
        moved.advance(torch.from_numpy(starts % 1))
        places = self._places(starts, symbols)[:, None].expand(-1, len(delays), -1)
        return moved.sampled(delays).gather(2, places)

    def without(self, symbols: Tensor, starts: np.ndarray) -> "MatchedFilter":
        """A copy, less the pulses of symbols [rows, count] that were sent from each row's start on."""
        rows = symbols.new_zeros(len(symbols), self.symbols)
        rows.scatter_(1, self._places(starts, symbols.shape[1]), symbols)
        spectra = torch.fft.fft(rows).tile(len(self.frequencies) // self.symbols)
        pulses = self.waveform.response(self.frequencies) ** 2 * self._turns(-torch.from_numpy(starts % 1))
        rest = copy.copy(self)
        rest.spectra = self.spectra - spectra * pulses
        return rest

    def _places(self, starts: np.ndarray, count: int) -> Tensor:
        return (torch.from_numpy(starts).floor().long()[:, None] + torch.arange(count)) % self.symbols

    def _turns(self, delays: Tensor) -> Tensor:
        return rotation(2 * math.pi * delays[:, None].float() * self.frequencies)


def require_waveform(link: Link) -> None:
    if link.pilots.preamble < SHORTEST_PREAMBLE:
        raise InputError(
            f"A frame is found in a capture by its preamble, which needs {SHORTEST_PREAMBLE} symbols or "
            f"more, and this link's has {link.pilots.preamble}. Use the preset testbed, or "
            "--set modulation.preamble=64 for both transmit and decode."
        )
    if link.draws_interleavers:
        raise InputError(
            'A capture does not tell the relay a drawn interleaver, so use interleaver = "fixed".'
        )
