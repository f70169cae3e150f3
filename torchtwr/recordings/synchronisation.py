"""Finding the frames of a capture by their preamble, and sampling each at the right instants."""

import math
from bisect import bisect
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from scipy.special import betainccinv
from torch import Tensor
from torch.nn.functional import max_pool1d

from torchtwr._util.errors import InputError
from torchtwr.estimators.pilots import rotation
from torchtwr.modulation.pilots import Pilots
from torchtwr.ops.demapping import squared_magnitude
from torchtwr.recordings.stream import SampleStream
from torchtwr.recordings.waveform import MatchedFilter, Waveform

SEARCH_SAMPLES = 1 << 17
# The chance that noise passes for a preamble at one instant. A gigabyte has 1e8 of those.
FALSE_ALARM = 1e-13
# With a higher detection threshold, preambles are missed at the SNRs at which codes work.
RELIABLE_THRESHOLD = 0.75
# Data that happens to resemble the preamble stays below this share of a true preamble's score.
LIKE_SCORE = 0.8


class Found(NamedTuple):
    starts: np.ndarray  # the centre of each frame's first symbol, in symbols from the first sample
    scores: np.ndarray  # the share of the preamble's energy that the two users' known symbols explain


class Synchroniser:
    """A score is a normalised correlation: free of the capture's scale, and beta-distributed in noise.

    threshold: the score that noise reaches with the probability FALSE_ALARM.
    candidate_threshold: from this lower score on, a frame counts if it also decodes.
    """

    def __init__(
        self, stream: SampleStream | np.ndarray, pilots: Pilots, waveform: Waveform, frequency_offset: float
    ) -> None:
        self.stream, self.waveform, self.symbols = stream, waveform, pilots.symbols
        users, length = len(pilots.values), pilots.preamble
        # Enough frequencies that the nearest is at most an eighth of a turn off over the preamble.
        count = max(1, math.ceil(8 * frequency_offset * length))
        frequencies = frequency_offset * ((2 * torch.arange(count) + 1) / count - 1)
        turns = rotation(2 * math.pi * frequencies[:, None] * torch.arange(length), length**-0.5)
        self.templates = pilots.values[:, None, :length].cpu() * turns  # [users, frequencies, preamble]
        chances = np.array([FALSE_ALARM, 1 / self.symbols]) / count**users
        self.threshold, likely = betainccinv(users, length - users, chances)
        self.is_reliable = self.threshold <= RELIABLE_THRESHOLD
        # A long preamble passes the threshold wherever a frame can be decoded.
        self.candidate_threshold = likely if self.threshold > 0.5 else self.threshold

    def search(self, start: int, count: int) -> Found:
        """The candidate frames that start in `count` symbols from `start` on."""
        margin, length = self.waveform.reach + 1, self.templates.shape[2]
        phases = 1 if self.waveform.samples_per_symbol == 1 else 4
        matched, _ = self._filtered(np.array([start - margin]), count + length + 2 * margin)
        heard = matched.sampled(torch.arange(phases) / phases)[0]
        spectra, templates = torch.fft.fft(heard), torch.fft.fft(self.templates, matched.symbols).conj()
        explained: Any = sum(
            squared_magnitude(torch.fft.ifft(spectra * own[:, None])).amax(0) for own in templates
        )
        totals = squared_magnitude(heard).double().cumsum(1)
        energies = totals[:, length:] - totals[:, :-length]  # of the windows that start one symbol later
        # In digital silence there is nothing but the rounding of the transforms.
        scores = (
            explained[:, 1:][:, : energies.shape[1]] / (energies + 1e-9 * energies.max() + 1e-30)
        ).T.flatten()
        is_peak = scores == max_pool1d(scores[None], 2 * phases + 1, 1, phases)[0]
        places = (is_peak & (scores > self.candidate_threshold)).nonzero()[:, 0].numpy()
        starts = start - margin + 1 + places / phases
        inside = (starts >= start) & (starts < start + count)
        return Found(starts[inside], scores.numpy()[places[inside]])

    def without_overlaps(self, found: Found, contenders: np.ndarray) -> np.ndarray:
        """Which frames stay, bool, when each contender removes those of a lower score that it overlaps.

        A second clear preamble within a frame stays too: the radio has lost samples of the first frame.
        """
        taken: list[tuple[float, float]] = []
        stays = np.zeros(len(found.starts), bool)

        def is_apart(start: float, score: float, other_start: float, other_score: float) -> bool:
            is_clear = self.is_reliable and score > max(self.threshold, LIKE_SCORE * other_score)
            return abs(start - other_start) > (self.templates.shape[2] if is_clear else self.symbols - 2)

        for index in np.argsort(-found.scores, kind="stable"):
            peak = found.starts[index], found.scores[index]
            place = bisect(taken, peak)
            stays[index] = all(is_apart(*peak, *other) for other in taken[max(place - 1, 0) : place + 1])
            if stays[index] and contenders[index]:
                taken.insert(place, peak)
        return stays

    def cut(self, starts: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The frames' samples [frames, symbols], the units that they are in, and their exact starts.

        The timing maximises the preamble's squared correlation plus the energy of the other samples.
        """
        margin, length = self.waveform.reach + 1, self.templates.shape[2]
        firsts = np.floor(starts).astype(int) - margin
        matched, units = self._filtered(firsts, self.symbols + 2 * margin)
        matched.advance(torch.from_numpy(starts % 1))
        for step in (0.25, 0.1) if self.waveform.samples_per_symbol > 1 else ():
            heard = matched.sampled(torch.tensor([-step, 0, step]))[..., margin : margin + self.symbols]
            scores = squared_magnitude(
                torch.einsum("fdt,uwt->fduw", heard[..., :length], self.templates.conj())
            )
            energies = scores.amax(3).sum(2) + squared_magnitude(heard[..., length:]).sum(2)
            early, now, late = energies.unbind(1)
            peaks = ((late - early) / (2 * (2 * now - early - late)).clamp(min=1e-20)).clamp(-1, 1) * step
            matched.advance(peaks)
            starts = starts + peaks.numpy()
        return matched.sampled(torch.zeros(1))[:, 0, margin : margin + self.symbols], units, starts

    def _filtered(self, firsts: np.ndarray, symbols: int) -> tuple[MatchedFilter, np.ndarray]:
        """Rows from those symbols on, each in units of its largest value. Outside the capture is silence."""
        step = self.waveform.samples_per_symbol
        rows = np.zeros((len(firsts), scipy.fft.next_fast_len(symbols) * step), np.complex64)
        units = np.ones(len(firsts))
        for row, first in enumerate(firsts * step):
            values = self.stream[max(first, 0) : max(first + rows.shape[1], 0)]
            units[row] = np.abs(values).max(initial=0) or 1
            if not np.isfinite(units[row]):
                place = max(first, 0) + np.isfinite(np.abs(values)).argmin()
                raise InputError(
                    f"sample {place:,} is {self.stream[place : place + 1][0]}. All must be finite."
                )
            rows[row, max(-first, 0) :][: len(values)] = values / values.real.dtype.type(units[row])
        return MatchedFilter(self.waveform, torch.from_numpy(rows)), units
