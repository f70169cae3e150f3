"""Decoding what a radio recorded: a stream with frames at unknown times, on an unknown channel."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.errors import naming
from torchtwr._util.progress import slow_step, with_progress
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.measure.decisions import Decisions
from torchtwr.ops.stopping import SURE_LLR
from torchtwr.recordings.diagnosis import diagnose, spread
from torchtwr.recordings.frames import decode_blind, fits, has_failed
from torchtwr.recordings.inversion import hides_inversion, is_inverted
from torchtwr.recordings.reading import Contents
from torchtwr.recordings.resampling import ResampledStream, simple_ratio
from torchtwr.recordings.stream import SampleStream, from_i_and_q
from torchtwr.recordings.synchronisation import SEARCH_SAMPLES, Found, Levels, Synchroniser
from torchtwr.recordings.waveform import CapturedWaveform, require_waveform

BATCH_SAMPLES = 1 << 20
# Of each batch: the frames that are tried conjugated, or held against their samples if nothing checks them.
EXAMINED_FRAMES = 8
# In symbols: how far the resampler's ratio may shift the end of a frame.
MAX_SLIP = 0.002


def stream_of(contents: Contents) -> SampleStream | np.ndarray | None:
    """The samples, if they are one complex stream."""
    samples = contents.values.get("samples")
    if isinstance(samples, SampleStream):
        return samples if (samples.parts, samples.channels) == (2, 1) else None
    array = contents.numbers("samples", "the relay's samples").squeeze()
    if array.ndim == 2 and array.shape[1] == 2 and array.dtype.kind in "if":
        return from_i_and_q(array)
    return array if array.ndim == 1 and np.iscomplexobj(array) else None


@torch.inference_mode()
def decode_capture(contents: Contents, runner: CurveRunner) -> Decisions:
    require_waveform(runner.link)
    stream = stream_of(contents)
    if stream is None:
        raise contents.problem("samples", "a capture is one stream of complex samples, and these are not.")
    given: dict[str, Any] = {
        key: contents.numbers(key, "a number").squeeze()
        for key in CapturedWaveform.model_fields
        if contents.has(key)
    }
    conjugate = contents.flag("conjugate")
    with naming(contents.source):
        capture = Capture(contents.source, stream, CapturedWaveform.checked(**given), conjugate, runner)
        return capture.decode()


class Capture:
    """conjugate: whether the spectrum is inverted, or None to go by what the frames show."""

    def __init__(
        self,
        source: str,
        stream: SampleStream | np.ndarray,
        captured: CapturedWaveform,
        conjugate: bool | None,
        runner: CurveRunner,
    ) -> None:
        self.source, self.samples, self.captured = source, len(stream), captured
        self.conjugate, self.runner = conjugate, runner
        link, waveform = runner.link, captured.resampled()
        ratio = simple_ratio(
            waveform.samples_per_symbol / captured.samples_per_symbol, MAX_SLIP / link.pilots.symbols
        )
        self.samples_per_symbol = float(waveform.samples_per_symbol / ratio)
        most_offset = runner.receiver.settings.oscillators(link.channel.settings)[0]
        resampled = stream if ratio == 1 else ResampledStream(stream, ratio)
        self.finder = Synchroniser(resampled, link, waveform, most_offset)
        # Whether the frames decode better the other way round than `conjugate` says, once they have told.
        self.is_reversed: bool | None = None

    def decode(self) -> Decisions:
        finder = self.finder
        found, levels = self._whole_frames()
        misfits = np.zeros(len(found.starts), bool)
        if len(found.starts):
            result = _collected(self._decoded_batches(found, misfits), len(found.starts))
        else:
            result = self._no_frames()
        kept = Found(found.starts[result.frame], found.scores[result.frame])
        if not (stays := finder.without_overlaps(kept, np.ones(len(kept.scores), bool))).all():
            result = result.select(stays)

        self._report_inversion(result)
        self._report_losses(result, found.starts[result.frame], misfits[result.frame], levels)
        return replace(result, frame=np.arange(len(result.frame)))

    def _whole_frames(self) -> tuple[Found, Levels]:
        finder = self.finder
        # Small arrays kept from every search would fragment the heap, by half a gigabyte for a gigabyte.
        columns = [bytearray() for _ in (*Found._fields, *Levels._fields)]
        count = max(SEARCH_SAMPLES // finder.waveform.samples_per_symbol, 4 * finder.templates.shape[2])
        end = int(finder.last) + 1
        with slow_step("Searching for frames") as progress:
            for start in with_progress(range(-1, end, count), progress):
                found, levels = finder.search(start, min(count, end - start))
                for column, values in zip(columns, (*found, *levels), strict=True):
                    column.extend(values.astype(float).tobytes())
        starts, scores, places, powers = (np.frombuffer(column, float) for column in columns)
        is_detected = scores > finder.threshold
        stays = finder.without_overlaps(Found(starts, scores), is_detected)
        is_whole = finder.is_whole(starts)
        for start in starts[stays & is_detected & ~is_whole]:
            self._warn(
                f"the frame at sample {start * self.samples_per_symbol:,.0f} is cut short, and is dropped."
            )
        return Found(starts[stays & is_whole], scores[stays & is_whole]), Levels(places, powers)

    def _decoded_batches(self, found: Found, misfits: np.ndarray) -> Iterator[Decisions]:
        """Of the candidates that are frames, numbered as in `found`. It fills in `misfits`."""
        finder = self.finder
        size = max(1, BATCH_SAMPLES // (finder.waveform.samples_per_symbol * finder.symbols))
        with slow_step("Decoding the frames") as progress:
            for first in with_progress(range(0, len(found.starts), size), progress):
                batch = slice(first, first + size)
                part, misfits[batch] = self._decode_batch(Found(found.starts[batch], found.scores[batch]))
                kept = (found.scores[batch] > finder.threshold) | _is_confirmed(part, self.runner)
                yield replace(part, frame=first + part.frame).select(kept)

    def _decode_batch(self, found: Found) -> tuple[Decisions, np.ndarray]:
        """The decisions, and which unchecked ones were seen not to fit their samples."""
        samples, units, starts = self.finder.cut(found.starts)
        # The known symbols are real, so conjugation changes neither the search nor the timing.
        samples = samples.conj() if self._is_conjugated else samples
        result = decode_blind(samples, self.runner)
        misfits = self._misfits(samples, result)
        if self.is_reversed is None and not (has_failed(result) | misfits).any():
            self.is_reversed = False
        if self.is_reversed is None:
            clearest = np.argsort(-found.scores)[:EXAMINED_FRAMES]
            self.is_reversed = is_inverted(samples[clearest], result.select(clearest), self.runner)
            if self.is_reversed and self.conjugate is None:
                samples = samples.conj()
                result = decode_blind(samples, self.runner)
                misfits = self._misfits(samples, result)
        assert result.gains is not None
        result = replace(result, start=starts * self.samples_per_symbol, gains=result.gains * units[:, None])
        return result, misfits

    @property
    def _is_conjugated(self) -> bool:
        return bool(self.is_reversed if self.conjugate is None else self.conjugate)

    def _misfits(self, samples: Tensor, decided: Decisions) -> np.ndarray:
        assert decided.snr_db is not None
        misfits = np.zeros(len(samples), bool)
        by_snr = np.argsort(decided.snr_db.min(1))
        examined = spread(by_snr[decided.status[by_snr] == "unchecked"], EXAMINED_FRAMES)
        if len(examined):
            misfits[examined] = ~fits(samples[examined], decided.select(examined), self.runner)
        return misfits

    def _no_frames(self) -> Decisions:
        """Decoding silence gives the result its empty arrays."""
        result = decode_blind(torch.zeros(1, self.finder.symbols, dtype=torch.complex64), self.runner)
        return replace(result, start=np.zeros(1)).select(slice(0))

    def _report_inversion(self, result: Decisions) -> None:
        if self.is_reversed and self.conjugate is None:
            self._warn(
                "the spectrum is inverted (I and Q are swapped, or Q is negated), so the samples were "
                "conjugated. Give --conjugate, or conjugate=True, to say so."
            )
        elif self.is_reversed:
            self._warn(
                f"the spectrum is {'not ' * bool(self.conjugate)}inverted, so the frames fail as they are "
                f"read. Leave out --{'no-' * (not self.conjugate)}conjugate, or conjugate={self.conjugate}."
            )
        elif self.conjugate is None and len(result.frame) and hides_inversion(self.runner):
            self._warn(
                "this link cannot tell an inverted spectrum (I and Q swapped, or Q negated), which gives "
                "other bits that pass every check. Say which it is with --conjugate or --no-conjugate "
                "(conjugate=True or False), or use a coded link with modulation.spin_deg = 45."
            )

    def _report_losses(
        self, result: Decisions, starts: np.ndarray, misfits: np.ndarray, levels: Levels
    ) -> None:
        preamble, failed = self.runner.link.pilots.preamble, has_failed(result) | misfits
        if len(starts) and not self.finder.is_reliable:
            self._warn(
                f"a preamble of {preamble} symbols is too short to tell a frame from noise, so frames that "
                "do not decode may be missing. For error rates, use 32 or more."
            )
        if self.is_reversed and self.conjugate is not None:
            return
        has_missed, causes = diagnose(self.finder, self.runner, levels, starts, failed, self._is_conjugated)
        symptoms = []
        if failed.any():
            bound = "at least " if misfits.any() else ""  # not all unchecked frames are examined
            symptoms.append(f"{bound}{failed.sum():,} of {len(failed):,} frames fail")
        if not len(starts):
            symptoms.append(f"found no frame in {self.samples:,} samples")
        elif has_missed:
            symptoms.append("some frames are missing")
        symptom = ", and ".join(symptoms)
        for cause in causes:
            self._warn(f"{symptom}. Likely cause: {cause}")
        if causes or not symptoms:
            return
        rate = f"{self.captured.samples_per_symbol:.10g} samples per symbol"
        if len(starts):
            self._warn(
                f"{symptom}, and their preambles show no cause. Check for lost or clipped samples, for "
                f"interference, and that the code, the roll-off and the {rate} are those of the radios."
            )
        else:
            self._warn(
                f"{symptom}, at {rate} and with a preamble of {preamble}. If there are some, check those "
                "two, and that the signal is in the band and above the noise."
            )

    def _warn(self, text: str) -> None:
        warnings.warn(f"{self.source}: {text}", stacklevel=2)


def _collected(parts: Iterator[Decisions], most: int) -> Decisions:
    """As Decisions.joined, which would hold a long capture's LLRs twice. most: the frames of all parts."""
    arrays: dict[str, Any] = {}
    count = 0
    for part in parts:
        for name, values in part.arrays.items():
            if name not in arrays:
                arrays[name] = np.empty((most, *values.shape[1:]), values.dtype)
            arrays[name][count : count + len(values)] = values
        count += len(part.frame)
    return replace(part, **arrays).select(slice(count))


def _is_confirmed(decided: Decisions, runner: CurveRunner) -> np.ndarray:
    """Whether the code shows that these are frames. Noise does not satisfy parity checks."""
    if all(getattr(code, "checks", 0) for code in runner.link.codes):
        return decided.status == "converged"
    return np.abs(decided.llr).min(1) > SURE_LLR
