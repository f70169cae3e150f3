"""A curve's receiver on frames at one sample per symbol, and what can be said of its decisions."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchtwr._util.labels import pack, random_bits
from torchtwr.channels.observation import Observation
from torchtwr.estimators.pilots import PilotEstimator
from torchtwr.link.frames import xor_of
from torchtwr.link.link import Link
from torchtwr.measure.curve_runner import CurveRunner
from torchtwr.measure.decisions import Decisions, content_of, decisions_of
from torchtwr.modulation.constellations import spun
from torchtwr.ops.demapping import squared_magnitude

# A short convolutional code loses about half its frames where the doubt is this share of its redundancy.
MAX_DOUBT = 0.6
# In bits: one symbol under a badly tracked phase must not outweigh a frame.
MAX_SYMBOL_DOUBT = 10.0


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


def decode_blind(samples: Tensor, runner: CurveRunner) -> Decisions:
    """samples: [frames, symbols], without gains."""
    return decode_frames(Observation(samples.resolve_conj().to(runner.link.device)), runner, 0)


def has_failed(decided: Decisions) -> np.ndarray:
    """Whether a check speaks against each frame."""
    return ~np.isin(decided.status, ("converged", "unchecked"))


def random_frames(frames: int, runner: CurveRunner, generator: torch.Generator) -> tuple[Tensor, np.ndarray]:
    """Symbols [frames, users, symbols], and the bits that the curve should decide, [frames, bits]."""
    link = runner.link
    messages = random_bits((frames, link.users, link.layout.words, link.k), generator, link.device)
    codewords, symbols = link.encoded_and_sent(messages, None)
    truth = xor_of(codewords if content_of(runner.protocol) == "codeword" else messages)
    return symbols, truth.flatten(1).numpy(force=True)


def decided_words(decided: Decisions, link: Link) -> Tensor | None:
    """The XOR of the codewords, [frames, codewords, n], if the decisions determine it."""
    bits = torch.from_numpy(decided.bits).to(link.device).unflatten(1, (link.layout.words, -1))
    if decided.content == "codeword":
        return bits
    if len(link.codes) > 1:
        return None
    if link.crc is None:
        return link.encode(bits)
    # The checksum is affine, and its constant cancels between two messages.
    constant = link.crc.append(torch.zeros_like(bits)) * (link.users - 1)
    return link.encode(link.crc.append(bits) ^ constant)


def fits(samples: Tensor, decided: Decisions, runner: CurveRunner) -> np.ndarray:
    """Whether the samples bear out each decided word, for frames that no check vouches for.

    The doubt is -Σ_t log2 P(the word's XOR label at t | y_t). A code removes at most its redundancy of it.
    """
    link, estimator = runner.link, runner.receiver.estimator
    words = decided_words(decided, link)
    if words is None:
        return ~has_failed(decided)
    samples = samples.resolve_conj().to(link.device)
    if not isinstance(estimator, PilotEstimator):  # a researcher's own
        estimator = PilotEstimator(link).to(link.device)
    estimate = estimator(samples)
    data_of = link.pilots.data_of
    gains = spun(data_of(estimate.gains), link.spin_deg if link.users == 2 else 0, link.layout.symbols)
    points = [gains[:, user, :, None] * each.points for user, each in enumerate(link.constellations)]
    labels = torch.arange(link.constellations[0].size, device=link.device)
    # [frames, symbols, XOR label, B's label]
    sums = points[0][..., None]
    if link.users == 2:
        sums = points[0][..., labels[:, None] ^ labels] + points[1][..., None, :]
    variance = data_of(estimate.effective_noise_variance)[..., None, None]
    metrics = -squared_magnitude(data_of(samples)[..., None, None] - sums) / variance
    posterior = metrics.logsumexp(3).log_softmax(2) / math.log(2)
    doubts = -posterior.gather(2, pack(link.layout.to_symbols(words))[..., None])
    redundancy = link.layout.words * (link.n - link.k)
    return (doubts.clamp(max=MAX_SYMBOL_DOUBT).sum((1, 2)) < MAX_DOUBT * redundancy + 1).numpy(force=True)
