"""A few numbers from fixed frames, through a curve's link and receivers. If those move, its counts would."""

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchtwr.link.frames import Frames
from torchtwr.link.link import Link
from torchtwr.receivers.output import ReceiverOutput

FRAMES = 16
# Above the Shannon limit of the link's rate: most frames fail at the first, and decode at the second.
_MARGINS_DB = (2, 14)


def fixed_points(link: Link) -> list[float]:
    """They do not depend on a run, so that any two runs can be compared."""
    limit = link.noise_variance(0) * (2**link.bits_per_symbol - 1) / np.mean(link.channel.powers)
    return [float(round(10 * np.log10(limit)) + margin) for margin in _MARGINS_DB]


def of_samples(frames: Frames) -> dict[str, Tensor]:
    return {"samples": frames.observation.samples.abs().flatten(1).mean(1)}


def of_output(frames: Frames, received: ReceiverOutput, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Both measures of the LLRs are far from zero and smooth, so that rounding moves them little."""
    truth = frames.xor_message if received.codeword is None else frames.xor_codeword
    llr = received.final[..., : truth.shape[-1]].double().asinh()  # so that no certain bit hides the rest
    size = llr.abs().flatten(1).mean(1)
    agreement = (llr * (1 - 2 * truth.double())).flatten(1).mean(1)
    return {"LLRs": size, "decisions": size + agreement / 2, **values}


@contextmanager
def seeded_globals() -> Iterator[None]:
    """A part that draws from a global generator then repeats itself, and leaves the caller's as it was."""
    of_python = random.getstate()
    of_numpy = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            np.random.seed(0)
            random.seed(0)
            yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)
