"""A few numbers from fixed frames, through a curve's link and receivers. If those move, its counts would."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.errors import InputError
from torchtwr._util.labels import LOG_ZERO, max_normalised
from torchtwr._util.modules import placed
from torchtwr._util.records import cloned, mapped
from torchtwr.channels.observation import Observation
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator
from torchtwr.measure.frame_stats import metric_values
from torchtwr.measure.protocols import RelayProtocol
from torchtwr.receivers.receiver import Receiver

FRAMES = 16
ROUNDING = 2e-6  # a few units in the last place of a sample
# Above the Shannon limit of the link's rate: frames fail at the first, and most decode at the second.
_MARGINS_DB = (0, 14)


def fixed_points(link: Link) -> list[float]:
    """They do not depend on a run, so that any two runs can be compared."""
    limit = link.noise_variance(0) * (2**link.bits_per_symbol - 1) / np.mean(link.channel.powers)
    return [float(round(10 * np.log10(limit)) + margin) for margin in _MARGINS_DB]


@torch.inference_mode()
def probe_numbers(protocol: RelayProtocol, db: float, rounding: float = 0.0) -> dict[str, list[float]]:
    """By name, one for each frame. rounding: how far the samples are moved first, relative to their size."""
    # On the CPU, since each GPU model draws other numbers.
    link = placed(protocol.link, torch.device("cpu"))
    generator = block_generator(["probe", db], 0, "design")
    frames = link(FRAMES, db, generator)
    numbers = {}
    for user, name in enumerate("AB" if protocol.end_to_end else ""):
        heard = link.broadcast(frames.xor_codeword, cloned(frames), user, generator)
        numbers[f"samples at {name}"] = heard.samples.abs().flatten(1).mean(1)
        numbers |= _detected(f"likelihoods at {name}", protocol.downlink_receiver.receiver, heard)
    samples = frames.observation.samples
    samples = samples * (1 + rounding * torch.arange(samples.shape[-1], dtype=torch.float32).cos())
    frames = replace(frames, observation=frames.observation.changed(samples=samples))
    frames = mapped(frames, lambda values: values.to(protocol.link.device))
    numbers["samples"] = samples.abs().flatten(1).mean(1)
    numbers |= _detected("likelihoods", protocol.relay.receiver, frames.observation)
    received = protocol.receive(cloned(frames.observation))
    truth = frames.xor_message if received.codeword is None else frames.xor_codeword
    llr = received.final[..., : truth.shape[-1]]
    numbers["LLRs"] = _mean(llr.abs())
    # Added to their size, the agreement with the truth is far from zero, so that rounding moves it little.
    numbers["decisions"] = numbers["LLRs"] + _mean(llr * (1 - 2 * truth.to(llr.dtype))) / 2
    numbers["converged frames"] = received.converged.double()
    numbers |= metric_values(protocol.metrics, frames, received)
    return {name: values.tolist() for name, values in numbers.items()}


def _detected(name: str, receiver: Receiver, heard: Observation) -> dict[str, Tensor]:
    try:
        likelihoods = receiver.detect(cloned(heard).to(receiver.mapping.members.device))
    except InputError:  # a merged detector gives no pairs
        return {}
    return {name: _mean(-max_normalised(likelihoods).clamp(min=LOG_ZERO))}


def _mean(beliefs: Tensor) -> Tensor:
    """On a logarithmic scale, so that no certain bit hides the rest."""
    return beliefs.double().asinh().flatten(1).mean(1)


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
