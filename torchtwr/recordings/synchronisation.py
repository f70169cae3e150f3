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

from torchtwr.estimators.pilots import rotation
from torchtwr.link.link import Link
from torchtwr.ops.demapping import squared_magnitude
from torchtwr.recordings.dc_offset import dc_offsets, has_large_mean
from torchtwr.recordings.resampling import ResampledStream
from torchtwr.recordings.stream import SampleStream, require_finite
from torchtwr.recordings.waveform import AMPLITUDE, MatchedFilter, Waveform

SEARCH_SAMPLES = 1 << 17
# The chance that noise passes for a preamble at one instant. A gigabyte has 1e8 of those.
FALSE_ALARM = 1e-13
# With a higher detection threshold, preambles are missed at the SNRs at which codes work.
RELIABLE_THRESHOLD = 0.75
# Data that happens to resemble the preamble stays below this share of a true preamble's score.
LIKE_SCORE = 0.8
LEVEL_SYMBOLS = 64
# A large DC offset spoils the timing, and that its own first estimate.
DC_STEPS = 2


class Found(NamedTuple):
    starts: np.ndarray  # the centre of each frame's first symbol, in symbols from the first sample
    scores: np.ndarray  # the share of the preamble's energy that the two users' known symbols explain


class Levels(NamedTuple):
    places: np.ndarray  # the centres of short blocks, in symbols
    powers: np.ndarray  # of each, without its mean


class Synchroniser:
    """A score is a normalised correlation: free of the capture's scale, and beta-distributed in noise.

    threshold: the score that noise reaches with the probability FALSE_ALARM.
    candidate_threshold: from this lower score on, a frame counts if it also decodes.
    """

    def __init__(
        self,
        stream: SampleStream | ResampledStream | np.ndarray,
        link: Link,
        waveform: Waveform,
        frequency_offset: float,
    ) -> None:
        pilots = link.pilots
        self.stream, self.waveform, self.symbols = stream, waveform, pilots.symbols
        self.link, self.frequency_offset = link, frequency_offset
        self.last = (len(stream) - 1) / waveform.samples_per_symbol  # the last sample's time, in symbols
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

    def search(self, start: int, count: int) -> tuple[Found, Levels]:
        """The candidate frames that start in `count` symbols from `start` on, and the power there."""
        margin, length = self.waveform.reach + 1, self.templates.shape[2]
        phases = 1 if self.waveform.samples_per_symbol == 1 else 4
        firsts, span = np.array([start - margin]), count + length + 2 * margin
        matched, units = self.filtered(firsts, span, np.zeros(1))
        heard = matched.sampled(torch.arange(phases) / phases)[0]
        if has_mean := has_large_mean(heard[0]):
            matched, units = self.filtered(firsts, span, None)
            heard = matched.sampled(torch.arange(phases) / phases)[0]
        scores = self._scores(heard, has_mean)
        is_peak = scores == max_pool1d(scores[None], 2 * phases + 1, 1, phases)[0]
        places = (is_peak & (scores > self.candidate_threshold)).nonzero()[:, 0].numpy()
        starts = start - margin + 1 + places / phases
        inside = (starts >= start) & (starts < start + count)

        size = min(LEVEL_SYMBOLS, self.symbols // 2, count)
        blocks = heard[0, margin : margin + count].unfold(0, size, size)
        powers = squared_magnitude(blocks - blocks.mean(1, keepdim=True)).mean(1).double() * units[0] ** 2
        levels = Levels(start + size * (np.arange(len(blocks)) + 0.5), powers.numpy())
        return Found(starts[inside], scores.numpy()[places[inside]]), levels

    def _scores(self, heard: Tensor, has_mean: bool) -> Tensor:
        """Of the windows of heard [phases, symbols] from the second symbol on, in the order of time.

        has_mean: each window is scored without its own mean, whatever the DC offset is there.
        """
        length, templates = self.templates.shape[2], self.templates

        def window_sums(values: Tensor) -> Tensor:
            totals = values.cumsum(1)
            return totals[:, length:] - totals[:, :-length]

        precise = heard.to(torch.complex128) if has_mean else heard
        energies = window_sums(squared_magnitude(precise).double())
        # In digital silence there is nothing but the rounding of the transforms.
        floor = 1e-9 * energies.max() + 1e-30
        if has_mean:
            energies = energies - squared_magnitude(window_sums(precise)) / length
            templates = templates - templates.mean(2, keepdim=True)
            templates = templates / torch.linalg.vector_norm(templates, dim=2, keepdim=True)
        spectra, filters = torch.fft.fft(heard), torch.fft.fft(templates, heard.shape[1]).conj()
        explained: Any = sum(
            squared_magnitude(torch.fft.ifft(spectra * own[:, None])).amax(0) for own in filters
        )
        return (explained[:, 1:][:, : energies.shape[1]] / (energies + floor)).T.flatten()

    def is_whole(self, starts: np.ndarray) -> np.ndarray:
        """Whether the capture holds all of the frames that start there."""
        return (starts > -0.5) & (starts + self.symbols - 1 < self.last + 0.5)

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
        """The frames' samples [frames, symbols] without a DC offset, their units, and their exact starts."""
        offsets = np.zeros(len(starts), complex)
        samples, units, exact = self._timed(starts, offsets)
        for _ in range(DC_STEPS):
            remaining = dc_offsets(samples, units, self.templates, self.link)
            if not remaining.any():
                break
            offsets += AMPLITUDE * remaining
            samples, units, exact = self._timed(starts, offsets)
        return samples, units, exact

    def _timed(self, starts: np.ndarray, offsets: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The timing maximises the preamble's squared correlation plus the energy of the other samples."""
        margin, length = self.waveform.reach + 1, self.templates.shape[2]
        firsts = np.floor(starts).astype(int) - margin
        matched, units = self.filtered(firsts, self.symbols + 2 * margin, offsets)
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

    def filtered(
        self, firsts: np.ndarray, symbols: int, offsets: np.ndarray | None
    ) -> tuple[MatchedFilter, np.ndarray]:
        """Rows from those symbols on, each in units of its largest value. Outside the capture is silence.

        offsets: what to subtract from each row. None is the row's own mean.
        """
        step = self.waveform.samples_per_symbol
        rows = np.zeros((len(firsts), scipy.fft.next_fast_len(symbols) * step), np.complex64)
        units = np.ones(len(firsts))
        source, skipped = self.stream, 0
        if np.ptp(firsts) * step < rows.size:  # rows that lie close together take one read
            skipped = max(firsts.min() * step, 0)
            source = self.stream[skipped : max(firsts.max() * step + rows.shape[1], 0)]
        for row, first in enumerate(firsts * step):
            values = source[max(first, 0) - skipped : max(first + rows.shape[1], 0) - skipped]
            units[row] = np.abs(values).max(initial=0) or 1
            if not np.isfinite(units[row]):
                require_finite(values, max(first, 0))
            if len(values) and (offsets is None or offsets[row]):
                offset = values.mean(dtype=complex) if offsets is None else offsets[row]
                values = values - values.dtype.type(offset)
                units[row] = np.abs(values).max() or 1
            rows[row, max(-first, 0) :][: len(values)] = values / values.real.dtype.type(units[row])
        return MatchedFilter(self.waveform, torch.from_numpy(rows)), units
