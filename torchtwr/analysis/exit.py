"""EXIT charts: the extrinsic against the a priori information of detector and decoder, in bits per coded bit.

Beliefs are LLRs [frames, words, n] or log-probabilities [frames, words, n, q], as in the receiver's mapping.
"""

import functools
import math
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar
from torch import Tensor, nn

from torchtwr._util.errors import InputError, require_count, require_type
from torchtwr._util.labels import from_llr, max_normalised, pack, to_llr
from torchtwr._util.modules import evaluating, has_our_forward, independent_copy, placed, switched_off
from torchtwr.analysis.bounds import checked_points
from torchtwr.analysis.plots import draw_exit
from torchtwr.decoders.beliefs import EVERYTHING, Decoder
from torchtwr.link.link import Link
from torchtwr.link.seeds import block_generator
from torchtwr.measure.curve_runner import require_receiver
from torchtwr.receivers.mapping import LabelMapping
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.slices import values_per_frame

# A chart averages over about so many positions, as far as the detector's likelihoods fit the memory.
POSITIONS = 1 << 16
MAX_VALUES = 1 << 25
PRIOR_LEVELS = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 1)
_STRONGEST = 60.0
# A curve gets more points where it rises by more than this between two.
_STEEP = 0.08
_HALVINGS = 3


class Transfer(NamedTuple):
    """The information into and out of a part, at each point of its curve."""

    prior: np.ndarray
    extrinsic: np.ndarray


class ExitChart(NamedTuple):
    """In bits per coded bit. What depends on the SNR is a dict by rising dB."""

    decoder: Transfer
    detector: dict[float, Transfer]
    trajectory: dict[float, np.ndarray]  # [outer iterations, 2]: out of the detector, then out of the decoder

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws on the axes, by default those of a new figure, and gives them."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(layout="constrained").add_subplot()
        for name, line in draw_exit(ax, *self):
            line.set_label(name)
        ax.legend()
        return ax


def exit_chart(link: Link, receiver: Receiver, db: ArrayLike, *, seed: int = 0) -> ExitChart:
    """The transfer curves of a receiver's detector and decoder, and the path of its iterations.

    Beliefs p over q labels hold I = max over s of 1 + E log_q (p(true label)^s / Σ p^s) bits per coded bit.
    That is the mutual information if they are posteriors up to a scale, and less otherwise. The curves feed
    each part the posterior of q orthogonal signals in Gaussian noise: for q = 2, LLRs of mean μ, variance 2μ.

    Args:
        link: draws the frames. Its channel may be any.
        receiver: built for that link, with any parts and weights. A copy runs on the receiver's device, in
            eval mode and without early stopping. The decoder must give extrinsics.
        db: one point on the link's axis, or several.
        seed: of the frames and the priors, as in an experiment file.

    Returns:
        An ExitChart. `decoder` and each `detector[db]` have the arrays `prior` and `extrinsic`, [levels].
        `trajectory[db]` is [outer iterations, 2]: the information out of the detector and out of the decoder.
        `plot(ax=None)` draws them and gives the axes.

    >>> from torchtwr import ConvolutionalCode, Link, Receiver, exit_chart
    >>> link = Link(ConvolutionalCode(["5", "7"], 254), "qpsk", interleave=True)
    >>> chart = exit_chart(link, Receiver(link, "xor", outer_iterations=3), 6)
    >>> chart.trajectory[6].shape, round(float(chart.decoder.extrinsic[-1]), 2)
    ((3, 2), 1.0)
    >>> axes = chart.plot()
    """
    require_exit_chart(link, receiver)
    points = sorted({float(each) for each in checked_points(link, db)})
    seed = require_count("seed", seed, 0, 2**63 - 1)
    count = max(1, min(POSITIONS // link.n, MAX_VALUES // values_per_frame(receiver)))
    mapping = receiver.mapping
    detector = {}
    trajectory = {}
    link = placed(link, mapping.members.device)
    try:
        receiver = independent_copy(receiver, [receiver])  # so that a part with a state stays as it is
    except Exception as error:  # a user's object can refuse in any way
        warnings.warn(f"The receiver cannot be copied, so the chart runs it itself: {error}", stacklevel=2)
    with torch.no_grad(), evaluating(link, receiver), switched_off("early_stop", [receiver]):
        for point in points:
            generator = block_generator([seed, link.seed_key, point + 0.0], 0, "design", link.device)
            frames = link(count, point, generator)
            words = frames.codewords
            if link.users == 2:  # B's word as the relay hears it, which a frame offset shifts
                words = torch.stack([words[:, 0], words[:, 0] ^ frames.xor_codeword], 1)
            labels = true_labels(mapping, words)
            steps = []
            for step in receiver.passes(frames.observation, EVERYTHING):
                steps.append(
                    [information(step.detected, labels), information(step.decoded.extrinsic, labels)]
                )
            trajectory[point] = np.array(steps)
            detector[point] = transfer_curve(step.detect, labels, mapping.q, generator)
        decoder = transfer_curve(lambda prior: step.decode(prior).extrinsic, labels, mapping.q, generator)
    return ExitChart(decoder, detector, trajectory)


def require_exit_chart(link: Link, receiver: Receiver) -> None:
    require_type("link", link, Link)
    require_receiver(receiver, link)
    if receiver.senders != link.users:
        raise InputError("An EXIT chart is of the relay's receiver, but this one has senders=1.")
    if not has_our_forward(receiver):
        raise InputError("An EXIT chart runs the receiver's parts, so it would miss its own `forward`.")
    if receiver.settings.receiver == "successive":
        raise InputError("A successive receiver passes decisions, not extrinsics.")
    if receiver.settings.detector == "merged":
        raise InputError("A merged detector is part of the decoder, so nothing passes between them.")
    for decoder in receiver.decoding.decoders:
        if isinstance(decoder, Decoder) and not decoder.traits.soft_output:
            raise InputError(f'algorithm = "{decoder.algorithm}" gives no extrinsics.')


def information(beliefs: Tensor, labels: Tensor) -> float:
    """1 + E log_q p(true label), at the scaling of the beliefs that makes it greatest.

    That is the mutual information if the beliefs are true posteriors up to a scale, and less otherwise.
    """
    log_probs = from_llr(beliefs) if beliefs.shape == labels.shape else max_normalised(beliefs)
    log_probs = log_probs.clamp(min=-1e4).flatten(0, -2).T.contiguous()
    of_truth = float(log_probs.gather(0, labels.reshape(1, -1)).double().mean())

    def loss(scale: float) -> float:
        return float((scale * log_probs).clamp(min=-60).logsumexp(0).double().mean()) - scale * of_truth

    best = minimize_scalar(loss, bounds=(0, 4), method="bounded", options={"xatol": 0.003}).fun
    return max(0.0, 1 - min(best, loss(1)) / math.log(len(log_probs)))


def gaussian_prior(labels: Tensor, q: int, level: float, generator: torch.Generator) -> Tensor:
    """Beliefs that hold `level` bits per bit: the posterior of q orthogonal signals in Gaussian noise.

    For q = 2 these are the usual LLRs of mean μ and variance 2μ. For q = 4 they equal three such LLRs,
    independent and equally strong, about A's bit, B's bit and their XOR.
    """
    informations, strengths = _strength_table(q)
    strength = _STRONGEST if level >= 1 else float(np.interp(level, informations, strengths))
    noise = torch.randn(*labels.shape, q, generator=generator, device=labels.device, dtype=torch.float32)
    beliefs = strength * nn.functional.one_hot(labels, q) + math.sqrt(strength) * noise
    return to_llr(beliefs) if q == 2 else max_normalised(beliefs)


@functools.cache
def _strength_table(q: int) -> tuple[np.ndarray, np.ndarray]:
    noise = torch.randn(q, 1 << 13, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    strengths = np.linspace(0, 6, 40) ** 2
    informations = []
    for strength in strengths:
        beliefs = math.sqrt(strength) * noise
        beliefs[0] += strength
        informations.append(1 + float(beliefs.log_softmax(0)[0].mean()) / math.log(q))
    return np.maximum.accumulate([0, *informations[1:]]), strengths


def true_labels(mapping: LabelMapping, codewords: Tensor) -> Tensor:
    """The users' words [frames, users, words, n] to what the mapping's decoder sees, [frames, words, n]."""
    if mapping.whole_symbols:
        return pack(torch.cat([mapping.layout.to_symbols(user) for user in codewords.unbind(1)], 2))[:, None]
    if mapping.separate:
        return codewords.flatten(1, 2).long()
    return pack(codewords.movedim(1, -1)) if mapping.q > 2 else codewords.sum(1) % 2


def transfer_curve(
    part: Callable[[Tensor], Tensor], labels: Tensor, q: int, generator: torch.Generator
) -> Transfer:
    """part: from prior to extrinsic beliefs. The same noise at every level keeps the curve smooth."""
    state = generator.get_state()

    @functools.cache
    def at(level: float) -> tuple[float, float]:
        prior = gaussian_prior(labels, q, level, generator.set_state(state))
        return information(prior, labels), information(part(prior), labels)

    levels = list(PRIOR_LEVELS)
    for _ in range(_HALVINGS):
        steep = [(low, high) for low, high in pairwise(levels) if at(high)[1] - at(low)[1] > _STEEP]
        levels = sorted(levels + [(low + high) / 2 for low, high in steep])
    return Transfer(*np.transpose([at(level) for level in levels]))
