"""A curve's receiver on recorded samples."""

import itertools
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchtwr._util.errors import InputError, require_type
from torchtwr._util.modules import evaluating
from torchtwr._util.progress import slow_step
from torchtwr.detectors.mmse import MMSEDetector
from torchtwr.experiments.building import build_link, build_receiver
from torchtwr.experiments.loading import load_experiment
from torchtwr.link.link import Link
from torchtwr.measure.curve_runner import CurveRunner, checked_device, require_receiver
from torchtwr.measure.decisions import Decisions, content_of
from torchtwr.receivers.receiver import Receiver
from torchtwr.recordings.capture import decode_capture, stream_of
from torchtwr.recordings.frames import decode_frames
from torchtwr.recordings.reading import Contents, files_of, from_mapping, read_contents
from torchtwr.recordings.recording import Recording, has_phase
from torchtwr.recordings.shapes import arranged
from torchtwr.recordings.waveform import Waveform
from torchtwr.recordings.writing import require_free, write_decisions
from torchtwr.specs.experiment import Experiment


@slow_step("Decoding the samples")
def decode_samples(
    experiment: Experiment | str | Path | Link | Receiver | tuple[Link, Receiver],
    samples: str | os.PathLike[str] | Mapping[str, Any] | ArrayLike,
    out: str | os.PathLike[str] | None = None,
    *,
    curve: str | None = None,
    receiver: Receiver | None = None,
    gains: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
    axes: str | None = None,
    samples_per_symbol: float | None = None,
    rolloff: float | None = None,
    conjugate: bool | None = None,
    device: str = "cpu",
    backend: str = "auto",
) -> Decisions:
    """Do what `torchtwr decode` does, and write `out` if it is given.

    experiment: a preset or file; or from Python a Link and its `receiver`, the two as a pair, or a Receiver.
    receiver: in place of the curve's. It may have parts of your own, which run as in `simulate`.
    samples: a file, a point's folder of saved frames, a mapping with a file's keys, or the samples alone.
    One stream without gains, on a link with a preamble, is a capture, in which the frames are searched for.
    The keywords from gains to conjugate take the place of those keys. curve: by default the one that saved
    the frames; without gains, the one with the best estimator; or else the first.
    conjugate: whether the radio inverts the spectrum. The samples are then conjugated, and the gains are not.
    By default a capture is conjugated if its frames show the need.

    If a capture's frames fail or vanish, a warning names the likely cause.

    Gives .bits and .llr [frames, bits], and .status [frames].

    >>> from torchtwr import build_modules, decode_samples
    >>> link, _ = build_modules("quickstart", "jcnc")
    >>> heard = link(3, 12.0).observation
    >>> known = {"gains": heard.gains, "noise_variance": heard.noise_variance}
    >>> decode_samples("quickstart", heard.samples, curve="jcnc", **known).bits.shape
    (3, 400)
    """
    if isinstance(experiment, str | os.PathLike):
        experiment = load_experiment(experiment)
    if out is not None:
        require_free(Path(out))
    files = _all_contents(samples)
    first = next(files)
    given = {"gains": gains, "noise_variance": noise_variance, "axes": axes}
    given |= {"samples_per_symbol": samples_per_symbol, "rolloff": rolloff, "conjugate": conjugate}
    given = {key: value for key, value in given.items() if value is not None}
    first = replace(first, values=first.values | given)
    if isinstance(experiment, Experiment):
        curve = _usual_curve(experiment, first) if curve is None else curve
        link = build_link(experiment, curve)
        receiver = receiver or _receiver_of(experiment, curve, link, first, backend)
        counting = experiment.model_dump(include={"count", "broadcast"})
    else:
        link, receiver = _link_and_receiver(experiment, receiver)
        has_no_message = link.frame_offsets and (receiver.settings.receiver == "xor" or link.crc is None)
        count = "codeword" if has_no_message else "message"
        counting = {"count": first.text("content") if first.is_saved else count}
        curve = curve or (first.text("curve") if first.is_saved else receiver.settings.receiver)
    runner = CurveRunner(curve, link, receiver, device=checked_device(device), **counting)
    if runner.receiver.estimator is not None and given.keys() & {"gains", "noise_variance"}:
        raise InputError(f"Curve {curve!r} estimates the gains and the noise variance, so it takes neither.")
    if first.is_saved and first.text("link") != runner.link_fingerprint:
        warnings.warn(
            f"{first.source} was saved on another link (code, modulation or channel) than curve {curve!r} "
            "has. The run's own is the experiment.toml in its folder.",
            stacklevel=2,
        )
    origin = ("fingerprint", "seed", "db") if first.is_saved else ()
    parts = []
    for contents in itertools.chain([first], files):
        if any(contents.text(key) != first.text(key) for key in origin):
            raise InputError(f"{contents.source} is of another curve, seed or point than {first.source}.")
        contents = replace(contents, values=contents.values | given)
        with evaluating(*runner.modules):
            if _is_capture(contents, runner):
                parts.append(decode_capture(contents, runner))
            else:
                recording = Recording(contents, runner.link, runner.receiver.estimator is not None)
                parts.append(_decode(recording, runner))
    result = parts[0]
    if len(parts) > 1:
        result = Decisions.joined(parts)
        # The files of a run that was killed and resumed can overlap.
        result = result.select(np.unique(result.frame, return_index=True)[1])
    if out is not None:
        write_decisions(Path(out), result)
    return result


def _usual_curve(experiment: Experiment, contents: Contents) -> str:
    if contents.is_saved and contents.text("curve") in experiment.curves:
        return contents.text("curve")
    return next(iter(experiment.curves)) if contents.has("gains") else estimating_curve(experiment)


def _receiver_of(
    experiment: Experiment, curve: str, link: Link, contents: Contents, backend: str
) -> Receiver:
    if contents.has("gains") or not link.pilots.known or experiment.curve(curve).estimator != "genie":
        return build_receiver(experiment, curve, link, backend=backend)
    warnings.warn(f'No gains are given, so curve {curve!r} runs with estimator = "pilots".', stacklevel=3)
    return build_receiver(experiment, curve, link, backend=backend, estimator="pilots")


def _link_and_receiver(given: Any, receiver: Any) -> tuple[Link, Receiver]:
    if isinstance(given, Receiver):
        return Link(**vars(given.link_spec)), given
    link, receiver = given if isinstance(given, tuple) and len(given) == 2 else (given, receiver)
    require_type("The first argument", link, Link, "It may also be a Receiver, a preset or a file.")
    require_receiver(receiver, link)
    return link, receiver


def estimating_curve(experiment: Experiment) -> str:
    """The first of the curves with the best estimator."""
    ranks = ("code-aided", "pilots", "genie")
    return min(experiment.curves, key=lambda name: ranks.index(experiment.curves[name].estimator))


def _is_capture(contents: Contents, runner: CurveRunner) -> bool:
    if any(map(contents.has, Waveform.model_fields)):
        if runner.receiver.estimator is None and runner.link.pilots.preamble:
            raise InputError(
                f"{contents.source}: a capture needs a curve with an estimator, and takes no gains."
            )
        return True
    if runner.receiver.estimator is None or contents.is_saved or stream_of(contents) is None:
        return False
    if not runner.link.pilots.preamble:
        warnings.warn(
            f"{contents.source}: the link has no preamble to find frames by, so the stream is taken to "
            "have one sample per symbol, from the first symbol of a frame.",
            stacklevel=2,
        )
    return runner.link.pilots.preamble > 0


def _all_contents(samples: Any) -> Iterator[Contents]:
    if isinstance(samples, str | os.PathLike):
        yield from map(read_contents, files_of(Path(samples)))
    else:
        yield from_mapping("The recording", samples if isinstance(samples, Mapping) else {"samples": samples})


@torch.inference_mode()
def _decode(recording: Recording, runner: CurveRunner) -> Decisions:
    contents = recording.contents
    link = runner.link
    is_real = any(isinstance(part, MMSEDetector) and part.is_real for part in runner.receiver.modules())
    if is_real and has_phase(recording.gains):
        raise contents.problem(
            "gains",
            "they are complex, but the curve's MMSE filter is built for the experiment's real taps. "
            "Give channel.taps_a a complex tap.",
        )
    content = content_of(runner.protocol)
    length = link.k if content == "message" else link.n
    what = f"the bits of the XOR {content}, which is what the curve decides"
    comparable = not contents.is_saved or contents.text("content") == content
    truth = recording.bits("true_bits", length, what) if comparable and contents.has("true_bits") else None

    parts, done = [], 0
    for observation in recording.observations():
        parts.append(decode_frames(observation, runner, done))
        done += len(observation.samples)
    result = Decisions.joined(parts)
    if truth is not None:
        result = replace(result, bit_errors=(result.bits != truth).sum(1))
    if contents.is_saved:
        result = replace(result, frame=arranged(contents, "frame", {"per frame": (done,)}, "frame numbers"))
    if contents.is_saved and comparable:
        result = replace(result, changed=(result.bits != recording.bits("bits", length, what)).any(1))
    return result
