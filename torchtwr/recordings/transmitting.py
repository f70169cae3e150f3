"""The users' waveforms, for the radios of a testbed."""

import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import upfirdn

from torchtwr._util.errors import InputError, require_count
from torchtwr._util.io.atomic import replacing
from torchtwr._util.labels import random_bits
from torchtwr._util.progress import slow_step, with_progress
from torchtwr.experiments.building import build_link
from torchtwr.experiments.loading import load_experiment
from torchtwr.link.frames import xor_of
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator
from torchtwr.recordings import sigmf
from torchtwr.recordings.decoding import estimating_curve
from torchtwr.recordings.waveform import Waveform, require_waveform
from torchtwr.recordings.writing import has_format
from torchtwr.specs.experiment import Experiment

MESSAGES, MESSAGES_FORMAT, MESSAGES_VERSION = "messages.npz", "torchtwr-messages", 1
BLOCK_FRAMES = 64


@torch.inference_mode()
def write_waveforms(
    experiment: Experiment | str | Path | Link,
    frames: int,
    out: str | os.PathLike[str],
    *,
    curve: str | None = None,
    samples_per_symbol: int = 4,
    rolloff: float = 0.35,
    gap: int = 0,
) -> np.ndarray:
    """Do what `torchtwr transmit` does, and give the true XOR, [frames, bits].

    experiment: a preset or file, or a Link, which sends the messages of seed 0.
    gap: silent symbols after each frame.

    >>> from torchtwr import decode_samples, write_waveforms
    >>> import numpy as np
    >>> sent = write_waveforms("testbed", 2, "sent")
    >>> a, b = (np.fromfile(f"sent/{user}.sigmf-data", np.complex64) for user in "ab")
    >>> np.array_equal(decode_samples("testbed", 0.3 * a + 0.2j * b).bits, sent)
    True
    """
    if not isinstance(experiment, Experiment | Link):
        experiment = load_experiment(experiment)
    frames, gap, folder = require_count("frames", frames), require_count("gap", gap, 0), Path(out)
    waveform = Waveform.checked(samples_per_symbol=samples_per_symbol, rolloff=rolloff)
    if isinstance(experiment, Link):
        link, seed, content = experiment, 0, "message"
    else:
        link = build_link(experiment, estimating_curve(experiment) if curve is None else curve)
        seed = experiment.seed
        content = "codeword" if experiment.count == "codeword" else "message"
    require_waveform(link)
    datasets = [folder / f"{user}{sigmf.DATA}" for user in "ab"[: link.users]]
    _require_free(folder, datasets)

    step, taps, truth = waveform.samples_per_symbol, waveform.taps(), []
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as files, slow_step("Writing the waveforms") as progress:
        outputs = [files.enter_context(replacing(path)) for path in datasets]
        tails = np.zeros((link.users, len(taps) - 1), np.complex64)
        for first in with_progress(range(0, frames, BLOCK_FRAMES), progress):
            symbols, bits = _block(link, seed, first // BLOCK_FRAMES, content)
            stream = (
                np.pad(symbols[: frames - first], ((0, 0), (0, 0), (0, gap)))
                .swapaxes(0, 1)
                .reshape(link.users, -1)
            )
            samples = np.pad(upfirdn(taps.astype(np.float32), stream, step), ((0, 0), (0, step - 1)))
            samples[:, : tails.shape[1]] += tails
            ready, tails = np.split(samples, [stream.shape[1] * step], 1)
            for file, own in zip(outputs, ready, strict=True):
                file.write(own.astype("<c8").tobytes())
            truth.append(bits[: frames - first])
        for path, file, tail in zip(datasets, outputs, tails, strict=True):
            file.write(tail.astype("<c8").tobytes())
            files.enter_context(replacing(path.with_suffix(sigmf.META))).write(_metadata(waveform, path))
        true_bits = np.concatenate(truth)
        starts = step * (waveform.reach + np.arange(frames) * (link.pilots.symbols + gap))
        header: dict[str, Any] = {"format": MESSAGES_FORMAT, "version": MESSAGES_VERSION, "content": content}
        np.savez(
            files.enter_context(replacing(folder / MESSAGES)), true_bits=true_bits, start=starts, **header
        )
    return true_bits


def _block(link: Link, seed: int, block: int, content: str) -> tuple[np.ndarray, np.ndarray]:
    """Symbols [frames, users, symbols], and the XOR of the messages or the codewords [frames, bits]."""
    shape = (BLOCK_FRAMES, link.users, link.layout.words, link.k)
    messages = random_bits(shape, block_generator([seed, "transmit"], block, "test"), link.device)
    codewords, symbols = link.encoded_and_sent(messages, None)
    return symbols.numpy(), xor_of(codewords if content == "codeword" else messages).flatten(1).numpy()


def _require_free(folder: Path, datasets: list[Path]) -> None:
    """Only the files of an earlier call are ever replaced."""
    for path in (*datasets, *(each.with_suffix(sigmf.META) for each in datasets), folder / MESSAGES):
        if path.exists() and not has_format(folder / MESSAGES, MESSAGES_FORMAT):
            raise InputError(
                f"{path} exists and is no output of transmit, so it stays. Choose another --out."
            )


def _metadata(waveform: Waveform, dataset: Path) -> bytes:
    fields = {
        "core:datatype": "cf32_le",
        "core:version": "1.2.0",
        "core:description": f"User {dataset.stem.upper()} of a two-way relay channel",
        "core:extensions": [{"name": "torchtwr", "version": "1.0.0", "optional": True}],
        **{f"torchtwr:{key}": value for key, value in waveform},
    }
    meta = {"global": fields, "captures": [{"core:sample_start": 0}], "annotations": []}
    return json.dumps(meta, indent=2).encode() + b"\n"
