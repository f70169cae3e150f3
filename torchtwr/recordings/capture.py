"""Decoding what a radio recorded: a stream with frames at unknown times, on an unknown channel."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtwr._util.errors import naming
from torchtwr._util.progress import slow_step, with_progress
from torchtwr.channels.observation import Observation
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.measure.decisions import Decisions, decisions_of
from torchtwr.ops.stopping import SURE_LLR
from torchtwr.recordings.reading import Contents
from torchtwr.recordings.stream import SampleStream, from_i_and_q
from torchtwr.recordings.synchronisation import SEARCH_SAMPLES, Found, Synchroniser
from torchtwr.recordings.waveform import Waveform, require_waveform

BATCH_SAMPLES = 1 << 20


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
    link, source, stream = runner.link, contents.source, stream_of(contents)
    require_waveform(link)
    if stream is None:
        raise contents.problem("samples", "a capture is one stream of complex samples, and these are not.")
    with naming(source):
        given: dict[str, Any] = {
            key: contents.numbers(key, "a number").squeeze()
            for key in Waveform.model_fields
            if contents.has(key)
        }
        waveform = Waveform.checked(**given)
        step = waveform.samples_per_symbol
        most_offset = runner.receiver.settings.oscillators(link.channel.settings)[0]
        finder = Synchroniser(stream, link.pilots, waveform, most_offset)
        found = _whole_frames(finder, source)
        parts, size = [], max(1, BATCH_SAMPLES // (step * link.pilots.symbols))
        with slow_step("Decoding the frames") as progress:
            # Where there is no frame, decoding one at the start gives the result its empty arrays.
            for first in with_progress(range(0, max(1, len(found.starts)), size), progress):
                starts = found.starts[first : first + size]
                part = _decode(finder, starts if len(starts) else np.zeros(1), runner).select(
                    slice(len(starts))
                )
                kept = (found.scores[first : first + size] > finder.threshold) | _is_confirmed(part, runner)
                parts.append(replace(part, frame=first + part.frame).select(kept))
    result = Decisions.joined(parts)
    del parts
    kept = Found(found.starts[result.frame], found.scores[result.frame])
    if not (stays := finder.without_overlaps(kept, np.ones(len(kept.scores), bool))).all():
        result = result.select(stays)

    if not len(result.frame):
        warnings.warn(
            f"{source}: found no frame in {len(stream):,} samples, at {step} samples per symbol and with a "
            f"preamble of {link.pilots.preamble}. If there are some, check those two and frequency_offset.",
            stacklevel=2,
        )
    elif not finder.is_reliable:
        warnings.warn(
            f"{source}: a preamble of {link.pilots.preamble} symbols is too short to tell a frame from "
            "noise, so frames that do not decode may be missing. For error rates, use 32 or more.",
            stacklevel=2,
        )
    return replace(result, frame=np.arange(len(result.frame)))


def _whole_frames(finder: Synchroniser, source: str) -> Found:
    step, parts = finder.waveform.samples_per_symbol, []
    count, last = max(SEARCH_SAMPLES // step, 4 * finder.templates.shape[2]), (len(finder.stream) - 1) / step
    with slow_step("Searching for frames") as progress:
        for start in with_progress(range(-1, int(last) + 1, count), progress):
            parts.append(finder.search(start, min(count, int(last) + 1 - start)))
    starts, scores = map(np.concatenate, zip(*parts, strict=True))
    is_detected = scores > finder.threshold
    stays = finder.without_overlaps(Found(starts, scores), is_detected)
    is_whole = (starts > -0.5) & (starts + finder.symbols - 1 < last + 0.5)
    for start in starts[stays & is_detected & ~is_whole]:
        warnings.warn(
            f"{source}: the frame at sample {start * step:,.0f} is cut short, and is dropped.", stacklevel=3
        )
    return Found(starts[stays & is_whole], scores[stays & is_whole])


def _decode(finder: Synchroniser, starts: np.ndarray, runner: CurveRunner) -> Decisions:
    samples, units, starts = finder.cut(starts)
    result = decode_frames(Observation(samples.to(runner.link.device)), runner, 0)
    assert result.gains is not None
    return replace(
        result, start=starts * finder.waveform.samples_per_symbol, gains=result.gains * units[:, None]
    )


def decode_frames(observation: Observation, runner: CurveRunner, first: int) -> Decisions:
    """With what the receiver's estimator found, if it has one. first: the number of the first frame."""
    decided = runner.protocol.decide(observation)
    result, received = decisions_of(runner.name, runner.protocol, decided, first), decided.received
    if received.gains is None or received.frequency_offset is None or received.noise_variance is None:
        return result
    snr_db = 10 * (received.gains.abs().square() / received.noise_variance[:, None]).log10()
    gains, offsets, snr = (
        each.numpy(force=True) for each in (received.gains, received.frequency_offset, snr_db)
    )
    return replace(result, gains=gains, frequency_offset=offsets, snr_db=snr)


def _is_confirmed(decided: Decisions, runner: CurveRunner) -> np.ndarray:
    """Whether the code shows that these are frames. Noise does not satisfy parity checks."""
    if all(getattr(code, "checks", 0) for code in runner.link.codes):
        return decided.status == "converged"
    return np.abs(decided.llr).min(1) > SURE_LLR
