"""A file's arrays, checked against a link and handed to its receiver in slices."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchtwr.channels.asynchronous import MARGIN, AsynchronousChannel, foreign_positions
from torchtwr.channels.multipath import MultipathChannel
from torchtwr.channels.observation import Observation
from torchtwr.errors import InputError
from torchtwr.link.link import Link
from torchtwr.recordings.reading import Contents
from torchtwr.recordings.shapes import ORDERS, Reading, arranged, only_reading, readings

SLICE_SAMPLES = 1 << 19
# A single noise variance in this range is used as it is, so that no rounding sets `decode` apart from `run`.
PLAIN_VARIANCES = (1e-8, 1e8)
# Samples or gains this far above the noise (150 dB) would overflow the detectors' float32.
MOST_AMPLITUDE = 10**7.5


class Recording:
    """samples [frames, filters, length], gains [frames, users, 1 or symbols or taps], variances [frames]."""

    def __init__(self, contents: Contents, link: Link) -> None:
        self.contents, self.link = contents, link
        if contents.text("axes") not in ("", *ORDERS):
            raise contents.problem("axes", f"found {contents.text('axes')!r}. Needed: {' or '.join(ORDERS)}.")
        self.asynchronous = isinstance(link.channel, AsynchronousChannel)
        self.taps = link.channel.taps if isinstance(link.channel, MultipathChannel) else 0
        self.samples = self._samples()
        self.frames = len(self.samples)
        self.slice_frames = max(1, SLICE_SAMPLES // self.samples[0].size)
        self.gains, self.variances = self._gains(), self._variances()
        self.gain_errors, self.permutation = self._gain_errors(), self._permutation()
        if not np.iscomplexobj(self.samples):
            self._require_real_signal()
        if not contents.is_saved:
            self._check_levels()

    def bits(self, key: str, length: int, what: str) -> np.ndarray:
        """uint8 [frames, codewords * length]"""
        frames, words = self.frames, self.link.layout.words
        shapes = {
            "by codeword": (frames, words, length),
            "frames × bits": (frames, words * length),
            "one stream": (frames * words * length,),
        }
        bits = arranged(self.contents, key, shapes, what, flat=True).reshape(frames, -1)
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

    def _samples(self) -> np.ndarray:
        link, contents, order = self.link, self.contents, self.contents.text("axes")
        filters = link.users if self.asynchronous else 1
        extra = 2 * MARGIN if link.frame_offsets else max(0, self.taps - 1)
        length = link.layout.symbols + extra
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

        found = list(framed(array, order))
        if array.shape[-1:] == (2,) and not np.iscomplexobj(array) and order != "frames-last":
            pairs = np.ascontiguousarray(array, np.result_type(array, np.float32))
            joined = pairs.view(np.result_type(pairs, np.complex64))[..., 0]
            found += framed(joined, "frames-first", " of I and Q")
        return only_reading(contents, "samples", array, found, needed)

    def _gains(self) -> np.ndarray:
        frames, users, symbols = self.frames, self.link.users, self.link.layout.symbols
        inner, each = (self.taps, " × taps") if self.taps else (1, "")
        shapes: dict[str, tuple[int, ...]] = {
            f"frames × users{each}": (frames, users, inner),
            f"users{each}": (1, users, inner),
        }
        if self.taps > 1 and users > 1:
            shapes["A's taps, then B's"] = (users * inner,)
        if not self.taps and not self.asynchronous:
            shapes |= {
                "frames × users × symbols": (frames, users, symbols),
                "users × symbols": (1, users, symbols),
            }
        gains = arranged(self.contents, "gains", shapes, "the channel's gains, in the file or as --gains")
        gains = gains.reshape(1, users, inner) if gains.ndim == 1 else gains
        if not gains.any():
            raise self.contents.problem("gains", "all are 0, so the samples say nothing of the bits.")
        return np.broadcast_to(gains, (frames, *gains.shape[1:]))

    def _variances(self) -> np.ndarray:
        shapes = {"per frame": (self.frames,), "for all frames": (1,)}
        what = "N0 = E|n|², in the file or as --noise-variance"
        values = arranged(self.contents, "noise_variance", shapes, what)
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
        shapes = {"frames × message bits": (self.frames, 1, k), "for all frames": (1, 1, k)}
        rows = arranged(contents, "permutation", shapes, "the turbo interleaver of each frame").real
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
            if max(samples.max(), gains.max()) > MOST_AMPLITUDE:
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
