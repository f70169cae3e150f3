"""A capture at any sample rate, as one with a whole number of samples per symbol."""

import math
from fractions import Fraction

import numpy as np

from torchtwr.recordings.stream import SampleStream, require_finite

PIECE_SAMPLES = 1 << 19
# The filter has 2 * HALF_TAPS taps for each of up to MAX_FACTOR phases, which bounds its memory.
HALF_TAPS = 12
MAX_FACTOR = 1 << 17
KAISER_BETA = 7.0


def simple_ratio(ratio: float, tolerance: float) -> Fraction:
    """A fraction with small terms within that relative tolerance, or else the best up to MAX_FACTOR."""
    for bits in range(MAX_FACTOR.bit_length()):
        fraction = Fraction(ratio).limit_denominator(max(1, int(2**bits / max(ratio, 1))))
        if abs(fraction / ratio - 1) <= tolerance:
            break
    return fraction


class ResampledStream:
    """scipy's polyphase resampler, on the pieces that are asked for. Sample i is the source's i / ratio."""

    def __init__(self, source: SampleStream | np.ndarray, ratio: Fraction) -> None:
        from scipy.signal import firwin  # slow to import, and most captures do not need it

        self.source = source
        self.up, self.down = ratio.as_integer_ratio()
        factor = max(self.up, self.down)
        self.taps = firwin(2 * HALF_TAPS * factor + 1, 1 / factor, window=("kaiser", KAISER_BETA))
        # Pieces and margins are whole periods of `down` samples in and `up` out, so all share one grid.
        self.periods = PIECE_SAMPLES // factor
        self.margin = math.ceil(HALF_TAPS * factor / (self.up * self.down))
        self._pieces: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return (len(self.source) - 1) * self.up // self.down + 1

    def __getitem__(self, samples: slice) -> np.ndarray:
        start, stop, _ = samples.indices(len(self))
        size = self.periods * self.up
        parts = [
            self._piece(index)[max(start - index * size, 0) : stop - index * size]
            for index in range(start // size, math.ceil(stop / size))
        ]
        return np.concatenate(parts) if parts else np.zeros(0, np.complex64)

    def _piece(self, index: int) -> np.ndarray:
        from scipy.signal import resample_poly

        if index not in self._pieces:
            first = index * self.periods
            lead = min(first, self.margin)
            start = (first - lead) * self.down
            values = self.source[start : (first + self.periods + self.margin) * self.down]
            require_finite(values, start)
            taps = self.taps.astype(values.real.dtype)
            # "mean" keeps a DC offset out of the filter, whose images of a large one would drown the signal.
            values = resample_poly(values, self.up, self.down, window=taps, padtype="mean")
            # Reads go forward and overlap a little, so the last piece is the only one to keep.
            self._pieces = dict(list(self._pieces.items())[-1:])
            self._pieces[index] = values[lead * self.up :][: self.periods * self.up].copy()
        return self._pieces[index]
