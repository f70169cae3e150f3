"""A file's arrays, checked against a link and handed to its receiver in slices."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.errors import InputError
from torchtwr.channels.asynchronous import MARGIN, AsynchronousChannel, foreign_positions
from torchtwr.channels.multipath import MultipathChannel
from torchtwr.channels.observation import Observation
from torchtwr.link.link import Link
from torchtwr.recordings.reading import Contents
from torchtwr.recordings.shapes import ORDERS, Reading, Shapes, arranged, only_reading, readings
from torchtwr.recordings.stream import from_i_and_q

SLICE_SAMPLES = 1 << 19
# A single noise variance in this range is used as it is, so that no rounding sets `decode` apart from `run`.
PLAIN_VARIANCES = (1e-8, 1e8)
# Samples or gains this far above the noise (150 dB) would overflow the detectors' float32.
MAX_AMPLITUDE = 10**7.5


class Recording:
    """samples [frames, filters, length], gains [frames, users, 1 or symbols or taps], variances [frames].

    is_blind: the receiver has an estimator, so the last two are not read.
    """

    def __init__(self, contents: Contents, link: Link, is_blind: bool = False) -> None:
        self.contents, self.link = contents, link
        if contents.text("axes") not in ("", *ORDERS):
            raise contents.problem("axes", f"found {contents.text('axes')!r}. Needed: {' or '.join(ORDERS)}.")
        self.asynchronous = isinstance(link.channel, AsynchronousChannel)
        self.taps = link.channel.taps if isinstance(link.channel, MultipathChannel) else 0
        self.samples, self.dropped = self._samples()
        if contents.flag("conjugate"):
            self.samples = self.samples.conj()
        self.frames = len(self.samples)
        self.slice_frames = max(1, SLICE_SAMPLES // self.samples[0].size)
        self.gains = np.ones((self.frames, 1, 1)) if is_blind else self._gains()
        self.variances = np.ones(self.frames) if is_blind else self._variances()
        self.gain_errors, self.permutation = self._gain_errors(), self._permutation()
        if not np.iscomplexobj(self.samples):
            self._require_real_signal()
        if not contents.is_saved and not is_blind:
            self._check_levels()

    def bits(self, key: str, length: int, what: str) -> np.ndarray:
        """uint8 [frames, codewords * length]"""
        words = self.link.layout.words

        def shapes(frames: int) -> Shapes:
            return {
                "by codeword": (frames, words, length),
                "frames × bits": (frames, words * length),
                "one stream": (frames * words * length,),
            }

        bits = self._per_frame(key, shapes, what, flat=True).reshape(self.frames, -1)
        if (other := (bits != 0) & (bits != 1)).any():
            raise self.contents.problem(key, f"found {bits[other][0]}. Needed: bits, 0 or 1.")
        return bits.real.astype(np.uint8)

    def observations(self) -> Iterator[Observation]:
        starts = set(range(0, self.frames, self.slice_frames))
        if any(self.gain_errors):  # no scale makes both these and unequal noise variances equal
            starts |= set((np.flatnonzero(np.diff(self.variances)) + 1).tolist())
        for start, stop in itertools.pairwise([*sorted(starts), self.frames]):
            yield self._observation(slice(start, stop))

    def _observation(self, frames: slice) -> Observation:
        link, variances = self.link, self.variances[frames]
        samples, gains, variance = self.samples[frames], self.gains[frames], float(variances[0])
        errors = self.gain_errors
        in_range = self.contents.is_saved or PLAIN_VARIANCES[0] <= variance <= PLAIN_VARIANCES[1]
        if not (in_range and (variances == variance).all()):
            scale = variances[:, None, None] ** -0.5
            samples, gains, errors = samples * scale, gains * scale, tuple(each / variance for each in errors)
            variance = 1.0
        foreign = None
        if link.frame_offsets:
            positions = foreign_positions(*link.frame_offsets, link.layout.symbols, link.device)
            foreign = positions.expand(len(samples), -1)
        return Observation(
            self._tensor(samples if self.asynchronous else samples[:, 0], np.complex64),
            self._tensor(gains, np.complex64),
            variance,
            None if self.permutation is None else self._tensor(self.permutation[frames], np.int64),
            foreign,
            errors,
        )

    def _tensor(self, array: np.ndarray, dtype: type) -> Tensor:
        return torch.from_numpy(np.array(array, dtype, order="C")).to(self.link.device)

    def _per_frame(
        self, key: str, shapes: Callable[[int], Shapes], what: str, flat: bool = False
    ) -> np.ndarray:
        """shapes: for a number of frames. A key may also cover the partial frame that was dropped."""
        try:
            return arranged(self.contents, key, shapes(self.frames), what, flat)
        except InputError:
            if self.dropped:
                with suppress(InputError):
                    values = arranged(self.contents, key, shapes(self.frames + 1), what, flat)
                    each, rest = divmod(len(values), self.frames + 1)
                    if not rest:
                        return values[: each * self.frames]
            raise

    def _samples(self) -> tuple[np.ndarray, int]:
        """The whole frames, and how many samples follow them."""
        link, contents, order = self.link, self.contents, self.contents.text("axes")
        filters = link.users if self.asynchronous else 1
        extra = 2 * MARGIN if link.frame_offsets else max(0, self.taps - 1)
        length = link.pilots.symbols + extra
        reason = f"{MARGIN} on either side" if link.frame_offsets else f"{extra} of echoes"
        rows = f"{filters}, " if filters > 1 else ""
        needed = (
            f"whole frames of {length} samples"
            + (f" ({link.layout.symbols} symbols and {reason})" if extra else "")
            + (" from each matched filter" if rows else "")
            + f", shaped [frames, {rows}{length}] or [{rows}frames × {length}]"
        )
        array = contents.numbers("samples", needed)
        if array.dtype.kind in "ub":
            raise contents.problem(
                "samples", f"found {array.dtype}, which has no sign. Subtract the converter's zero level."
            )

        def framed(values: np.ndarray, order: str, note: str = "") -> Iterator[Reading]:
            frames = values.size // (filters * length)
            yield from readings(values, {f"{frames} frames{note}": (frames, filters, length)}, order)
            for name, stream in readings(values, {f"a stream{note}": (filters, frames * length)}, ""):
                yield name, stream.reshape(filters, frames, length).swapaxes(0, 1)

        forms = [(array, order, "")]
        if array.shape[-1:] == (2,) and not np.iscomplexobj(array) and order != "frames-last":
            forms.append((from_i_and_q(array), "frames-first", " of I and Q"))
        found, dropped = [each for form in forms for each in framed(*form)], 0
        for values, _, note in () if found or contents.is_saved else forms:
            for _, stream in readings(values, {"": (filters, values.size // filters)}, ""):
                frames, rest = divmod(stream.shape[1], length)
                # [1, length + a few] is rather one frame of the wrong length than a stream.
                if frames > (values.ndim > 1 + (filters > 1)):
                    found, dropped = list(framed(stream[:, :-rest], "frames-first", note)), rest
        samples = only_reading(contents, "samples", array, found, needed)
        if dropped:
            warnings.warn(
                f"{contents.source}: the last {dropped:,} samples are a partial frame, and are dropped; "
                f"{len(samples):,} whole frames of {length:,} remain.",
                stacklevel=1,
            )
        return samples, dropped

    def _gains(self) -> np.ndarray:
        frames, users, symbols = self.frames, self.link.users, self.link.pilots.symbols
        inner, each = (self.taps, " × taps") if self.taps else (1, "")

        def shapes(frames: int) -> Shapes:
            known: dict[str, tuple[int, ...]] = {
                f"frames × users{each}": (frames, users, inner),
                f"users{each}": (1, users, inner),
            }
            if self.taps > 1 and users > 1:
                known["A's taps, then B's"] = (users * inner,)
            if not self.taps and not self.asynchronous:
                known["frames × users × symbols"] = (frames, users, symbols)
                known["users × symbols"] = (1, users, symbols)
            return known

        gains = self._per_frame("gains", shapes, "the channel's gains, in the file or as --gains")
        gains = gains.reshape(1, users, inner) if gains.ndim == 1 else gains
        if not gains.any():
            raise self.contents.problem("gains", "all are 0, so the samples say nothing of the bits.")
        return np.broadcast_to(gains, (frames, *gains.shape[1:]))

    def _variances(self) -> np.ndarray:
        what = "N0 = E|n|², in the file or as --noise-variance"
        values = self._per_frame(
            "noise_variance", lambda frames: {"per frame": (frames,), "for all frames": (1,)}, what
        )
        if (wrong := (values.imag != 0) | (values.real <= 0)).any():
            raise self.contents.problem(
                "noise_variance", f"found {values[wrong][0]}. Needed: a positive number, not in dB."
            )
        return np.broadcast_to(values.real.astype(float), self.frames)

    def _gain_errors(self) -> tuple[float, ...]:
        key, users = "gain_error_variance", self.link.users
        if not self.contents.has(key) and not self.link.channel.estimation_error:
            return ()
        what = "the variance of the error in the gains (the curve has an estimation_error)"
        values = arranged(self.contents, key, {"for both users": (1,), "per user": (users,)}, what)
        if (wrong := (values.imag != 0) | (values.real < 0)).any():
            raise self.contents.problem(key, f"found {values[wrong][0]}. Needed: 0 or a positive number.")
        return tuple(np.broadcast_to(values.real.astype(float), users).tolist())

    def _permutation(self) -> np.ndarray | None:
        contents, k = self.contents, self.link.k
        if not self.link.draws_interleavers:
            if contents.has("permutation"):
                raise contents.problem("permutation", 'it needs a turbo code with interleaver = "per-frame".')
            return None
        rows = self._per_frame(
            "permutation",
            lambda frames: {"frames × message bits": (frames, 1, k), "for all frames": (1, 1, k)},
            "the turbo interleaver of each frame",
        ).real
        rows = rows - 1 if rows.min() == 1 else rows  # as MATLAB counts
        if (wrong := (np.sort(rows) != np.arange(k)).any((1, 2))).any():
            raise contents.problem(
                "permutation", f"frame {wrong.argmax()} must hold each of 0 to {k - 1}, or of 1 to {k}, once."
            )
        return np.broadcast_to(rows, (self.frames, 1, k))

    def _require_real_signal(self) -> None:
        points_are_real = all(each.is_real for each in self.link.constellations)
        if not points_are_real or has_phase(self.gains):
            raise self.contents.problem(
                "samples",
                f"they are real, but the {'gains are' if points_are_real else 'constellation is'} complex. "
                "Needed: complex samples, or I and Q on a last axis of length 2.",
            )

    def _check_levels(self) -> None:
        """Gains in other units than the samples are the commonest mistake, and decode to nonsense."""
        heard, expected, source = 0.0, 0.0, self.contents.source
        for start in range(0, self.frames, self.slice_frames):
            frames = slice(start, start + self.slice_frames)
            scale = self.variances[frames, None, None] ** -0.5
            samples, gains = np.abs(self.samples[frames] * scale), np.abs(self.gains[frames] * scale)
            if max(samples.max(), gains.max()) > MAX_AMPLITUDE:
                raise InputError(
                    f"{source}: samples or gains lie more than 150 dB above noise_variance. "
                    "Needed: the true variance, in the samples' units."
                )
            powers = np.square(gains).sum(1)
            heard += np.square(samples).mean((1, 2)).sum()
            expected += (1 + (powers.sum(1) if self.taps else powers.mean(1))).sum()
        if not 1 / 4 < heard / expected < 4:
            warnings.warn(
                f"{source}: the samples have {heard / expected:.3g} times the power that gains and "
                "noise_variance imply. Are all three in the same units?",
                stacklevel=1,
            )


def has_phase(gains: np.ndarray) -> bool:
    """Whether gains are complex beyond the rounding of, say, exp(jπ)."""
    return np.iscomplexobj(gains) and bool(np.abs(gains.imag).max() > 1e-6 * np.abs(gains.real).max())
