"""When, at which frequency and how strongly each user arrives, measured for each on its own.

The synchroniser expects both users at one instant and in the declared range. This expects neither, and is too
slow for more than a few frames. Its evidence is a log-likelihood ratio, which in noise is exponential with a
mean of 1, less the logarithm of the number of places that were tried.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtwr.estimators.pilots import rotation
from torchtwr.ops.demapping import squared_magnitude
from torchtwr.recordings.synchronisation import Synchroniser
from torchtwr.recordings.waveform import MatchedFilter

MIN_EVIDENCE = 7.0
# B's preamble is A's, half a cycle per symbol away. So offsets can be told up to a quarter.
MAX_OFFSET = 0.25
# In frames. The nearest preamble of the other user is taken to belong to the same frame.
REACHES = (0.5, 1, 2, 4)
BLOCK_VALUES = 1 << 21
# Next to an edge of the preamble, the pulses of unknown symbols reach in.
EDGE_SYMBOLS = 3


@dataclass(frozen=True)
class Arrivals:
    """Each array is [frames, users], but for the noise."""

    is_heard: np.ndarray
    starts: np.ndarray  # in symbols; for a user who is not heard, the other's
    frequencies: np.ndarray  # in cycles per symbol
    gains: np.ndarray  # in the capture's units, over those of the strongest frame
    disturbance: np.ndarray  # the variance of all else in the user's preamble, in the same units
    noise: np.ndarray  # N0 [frames], or NaN where the preambles hardly overlap


class Peak(NamedTuple):
    evidence: float
    user: int
    start: float
    frequency: float


class Fit(NamedTuple):
    """One user's preamble in each row. Each array is [frames]."""

    users: np.ndarray
    starts: np.ndarray
    frequencies: np.ndarray
    gains: np.ndarray
    disturbance: np.ndarray


class ArrivalMeter:
    def __init__(self, finder: Synchroniser) -> None:
        self.finder = finder
        pilots = finder.link.pilots
        self.length, self.symbols = pilots.preamble, pilots.symbols
        self.known, self.positions = pilots.values.cpu().float(), pilots.known_positions.cpu()
        self.users = len(self.known)
        self.phases = 1 if finder.waveform.samples_per_symbol == 1 else 2
        self.margin = finder.waveform.reach + 2
        grid = torch.fft.fftfreq(2 * self.length)
        self.bins = (grid.abs() < MAX_OFFSET).nonzero()[:, 0]
        self.grid = grid[self.bins]

    def measure(self, sites: np.ndarray) -> Arrivals | None:
        """Of the frames that hold these symbols of the capture. None if no preamble shows."""
        peaks: list[Peak] = []
        for site in sites:
            peak = self._strongest(int(site) - self.symbols)
            is_new = all(abs(peak.start - other.start) > self.symbols / 2 for other in peaks)
            if peak.evidence > MIN_EVIDENCE and is_new and self.finder.is_whole(np.array(peak.start)):
                peaks.append(peak)
        if not peaks:
            return None
        for frames in REACHES:
            arrivals = self._around(peaks, int(frames * self.symbols))
            # If each user shows without the other, they are further apart.
            if arrivals.is_heard.mean(0).max() > 0.8:
                break
        return arrivals

    def _around(self, peaks: list[Peak], reach: int) -> Arrivals:
        """reach: in symbols, how far from each peak the other user is looked for."""
        _, leaders, starts, frequencies = map(np.array, zip(*peaks, strict=True))
        lead = reach + self.margin
        firsts = np.floor(starts).astype(int) - lead
        matched, units = self.finder.filtered(firsts, 2 * lead + self.symbols, None)

        frames = np.arange(len(starts))
        fit = self._refined(matched, leaders, starts - firsts, frequencies)
        parts, is_heard = [fit], np.ones((len(starts), self.users), bool)
        if self.users == 2:
            rest = self._without(matched, fit)
            heard, delays, frequencies = self._other_user(rest, fit, reach)
            is_heard[frames, 1 - leaders] = heard
            # Each user's known symbols disturb the other's fit, so they are taken out in turn.
            other = self._refined(rest, 1 - leaders, fit.starts + delays, frequencies)
            fit = self._refined(self._without(matched, other), leaders, fit.starts, fit.frequencies)
            other = self._refined(self._without(matched, fit), 1 - leaders, other.starts, other.frequencies)
            parts = [fit, other]

        def by_user(name: str) -> np.ndarray:
            values = np.stack([getattr(part, name) for part in parts], 1)
            return np.where(leaders[:, None] == 0, values, values[:, ::-1])

        scale = (units / units.max())[:, None]
        return Arrivals(
            is_heard=is_heard,
            starts=firsts[:, None] + np.where(is_heard, by_user("starts"), fit.starts[:, None]),
            frequencies=by_user("frequencies"),
            gains=by_user("gains") * scale,
            disturbance=by_user("disturbance") * scale**2,
            noise=self._noise(matched, parts) * scale[:, 0] ** 2,
        )

    def _shares(self, samples: Tensor) -> Tensor:
        """The share of each window's energy that a preamble explains, [users, windows, frequencies]."""
        parts = []
        for windows in samples.unfold(0, self.length, 1).split(max(1, BLOCK_VALUES // self.length)):
            windows = windows - windows.mean(1, keepdim=True)
            spectra = squared_magnitude(
                torch.fft.fft(windows * self.known[0, : self.length], 2 * self.length)
            )
            own = [
                spectra[:, (self.bins + user * self.length) % (2 * self.length)] for user in range(self.users)
            ]
            # The floor keeps rounding, in a silence, from passing for a preamble.
            floor = 1e-4 * self.length * squared_magnitude(samples).mean() + 1e-30
            parts.append(torch.stack(own) / (self.length * (squared_magnitude(windows).sum(1, True) + floor)))
        return torch.cat(parts, 1)

    def _scan(self, samples: Tensor) -> Tensor:
        """`_shares` of [phases, symbols], with the windows in the order of time."""
        return torch.stack([self._shares(each) for each in samples], 2).flatten(1, 2)

    def _log_ratio(self, shares: Tensor) -> Tensor:
        return -(self.length - 2) * (-shares.clamp(max=0.999)).log1p()

    def _strongest(self, first: int) -> Peak:
        """The clearest preamble that starts within a frame's length from that symbol on."""
        span = self.symbols + self.length
        matched, _ = self.finder.filtered(np.array([first - self.margin]), span + 2 * self.margin, None)
        samples = matched.sampled(torch.arange(self.phases) / self.phases)[0]
        shares = self._scan(samples[:, self.margin : self.margin + span])
        user, time, tone = np.unravel_index(int(shares.argmax()), shares.shape)
        evidence = float(self._log_ratio(shares.max())) - math.log(shares.numel())

        # Where each user is too weak alone, they may still show together and within the range.
        in_range = self.grid.abs() <= self.finder.frequency_offset + 0.25 / self.length
        expected = shares * in_range
        together = expected.amax(2).sum(0)
        ratio = float(self._log_ratio(together.max()))
        tries = len(together) * int(in_range.sum()) ** self.users * (1 + ratio) ** (self.users - 1)
        if ratio - math.log(tries) > evidence:
            evidence, time = ratio - math.log(tries), np.intp(together.argmax())
            user, tone = np.unravel_index(int(expected[:, time].argmax()), expected[:, time].shape)
        return Peak(evidence, int(user), first + time / self.phases, float(self.grid[tone]))

    def _other_user(
        self, rest: MatchedFilter, leader: Fit, reach: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether it is heard, its delay after the leader and its frequency, each [frames]."""
        steps = torch.arange(self.phases) / self.phases
        delays = (torch.arange(-reach, reach + 1)[:, None] + steps).flatten()
        samples = rest.windows(leader.starts - reach, 2 * reach + self.length, steps)
        ratios = torch.stack(
            [
                self._log_ratio(self._scan(row)[1 - user])
                for row, user in zip(samples, leader.users, strict=True)
            ]
        )
        # It is as likely to be within a symbol of the leader as anywhere else.
        tries = torch.where(delays.abs() <= 1, 3.0 * self.phases, len(delays))[:, None] * len(self.grid)
        evidence, places = (ratios - tries.log()).flatten(1).max(1)
        is_heard = evidence > MIN_EVIDENCE
        for user in range(self.users):
            # A weak user shows in the sum over the frames, in which noise has a gamma distribution.
            frames = torch.from_numpy(leader.users == user) & ~is_heard
            if count := int(frames.sum()):
                chances = torch.special.gammaincc(torch.tensor(count), ratios[frames].sum(0).double())
                pooled, place = (-(chances + 1e-300).log() - tries.log()).flatten().max(0)
                is_heard[frames] = pooled > 2 * MIN_EVIDENCE
                places[frames] = place
        delay = torch.where(is_heard, delays[places // len(self.grid)], 0.0)
        frequency = torch.where(is_heard, self.grid[places % len(self.grid)], 0.0)
        return is_heard.numpy(), delay.numpy(), frequency.numpy()

    def _refined(
        self, matched: MatchedFilter, users: np.ndarray, starts: np.ndarray, frequencies: np.ndarray
    ) -> Fit:
        """From rough starts within the rows, and rough frequencies, each [frames]."""
        known = self.known[users]
        for step in (0.25, 0.1, 0.1) if self.phases > 1 else ():
            heard = matched.windows(starts, self.length, torch.tensor([-step, 0, step]))
            sums = (heard * self._preambles(users, frequencies).conj()[:, None]).sum(2)
            early, now, late = sums.abs().numpy().T
            starts = starts + step * np.clip(
                (late - early) / (2 * (2 * now - early - late)).clip(1e-20), -1, 1
            )

        # The pilots narrow the preamble's peak in frequency to that of the whole frame.
        heard = matched.windows(starts, self.symbols, torch.zeros(1))[:, 0]
        tones = torch.zeros_like(heard)
        tones[:, self.positions] = heard[:, self.positions] * known
        size = 32 * self.symbols
        grid = np.fft.fftfreq(size)
        is_near = abs(grid - frequencies[:, None]) < 0.5 / self.length
        frequencies = grid[(torch.fft.fft(tones, size).abs().numpy() * is_near).argmax(1)]

        preambles = self._preambles(users, frequencies)
        gains = (heard[:, : self.length] * preambles.conj()).mean(1, keepdim=True)
        disturbance = (heard[:, : self.length] - gains * preambles).var(1)
        return Fit(users, starts, frequencies, gains[:, 0].numpy(), disturbance.numpy())

    def _preambles(self, users: np.ndarray, frequencies: np.ndarray) -> Tensor:
        angles = 2 * math.pi * torch.from_numpy(frequencies).float()[:, None] * torch.arange(self.length)
        return rotation(angles, self.known[users, : self.length])

    def _without(self, matched: MatchedFilter, fit: Fit) -> MatchedFilter:
        preambles = torch.from_numpy(fit.gains)[:, None] * self._preambles(fit.users, fit.frequencies)
        return matched.without(preambles, fit.starts)

    def _noise(self, matched: MatchedFilter, parts: list[Fit]) -> np.ndarray:
        """From what is left where all users send known symbols."""
        for part in parts:
            matched = self._without(matched, part)
        starts = np.stack([part.starts for part in parts])
        rest = matched.windows(starts.max(0), self.length, torch.zeros(1))[:, 0].numpy()
        edge = min(EDGE_SYMBOLS, self.length // 8)
        overlaps = np.round(self.length - np.ptp(starts, axis=0)).astype(int)
        variances = [
            row[edge : overlap - edge].var() if 2 * overlap > self.length else np.nan
            for row, overlap in zip(rest, overlaps, strict=True)
        ]
        # Each user's fit, and the mean, took a little of the noise with them.
        return np.array(variances) * self.length / (self.length - 1 - 1.5 * self.users)
