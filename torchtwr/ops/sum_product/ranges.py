"""The range of the messages: when the floor matters, and how the decoders without one avoid overflow.

A belief is [..., q, frames] in the log domain, where q = 1 stands for an LLR.
"""

import math

import torch
from torch import Tensor

from torchtwr._util.labels import max_normalised
from torchtwr._util.transforms import may_be_any
from torchtwr.ops.sum_product.graph import Weights
from torchtwr.ops.sum_product.rules import LOG_FLOOR, MESSAGE_LIMIT

# With a floor, a check may be violated at the floor's probability. That matters for a check below this.
CONTRADICTED = 1e-5
# LLRs above 32 at most positions mean hard or mismatched input.
LARGE = -2 * LOG_FLOOR

# Limits after scaling: messages can outgrow any finite input, and their sums never reach CERTAIN.
INPUT_LIMIT = MESSAGE_LIMIT / 2**24
CERTAIN = MESSAGE_LIMIT * 2**16


def centred(beliefs: Tensor) -> Tensor:
    return beliefs if beliefs.shape[-2] == 1 else max_normalised(beliefs, -2)


def within(beliefs: Tensor, limit: float) -> Tensor:
    return beliefs.clamp(-limit, limit)


def finite(given: Tensor, values: Tensor) -> Tensor:
    """The values, with CERTAIN for what is given as infinite: a weight would turn that into NaN."""
    return torch.where(given.isinf(), within(given.detach(), CERTAIN), values)


def scaled(channel: Tensor) -> tuple[Tensor, Tensor]:
    """The beliefs [variables, q, frames] divided by a scale of each frame's own, and the scales [frames].

    The scale's power of two prevents overflow. Its mantissa is that of the smallest belief, so that hard and
    quantised inputs add without rounding, and tie alike, at any scale.
    """
    halves = centred(channel / 2)  # their differences cannot overflow
    sizes = halves.detach().abs().nan_to_num(posinf=0).flatten(0, 1)
    least = sizes.masked_fill(sizes == 0, 2.0 ** (127 if sizes.dtype == torch.float32 else 1023)).amin(0)
    excess = (sizes.amax(0) / INPUT_LIMIT).clamp(min=1)
    frame_scale = least.frexp().mantissa * (excess / excess.frexp().mantissa)
    return finite(halves, halves / (frame_scale / 2)), frame_scale


def for_rule(channel: Tensor, floored: bool, is_weighted: bool) -> tuple[Tensor, Tensor | None]:
    """The input as the built-in rules take it, and the frames' scales. The rule with a floor has none."""
    if not floored:
        return scaled(channel)
    channel = centred(channel)
    if is_weighted:
        channel = finite(channel, within(channel, INPUT_LIMIT))
    return channel, None


def scaled_messages(messages: Tensor, frame_scale: Tensor) -> Tensor:
    return within(centred(messages) / frame_scale, MESSAGE_LIMIT)


def unscaled(beliefs: Tensor, frame_scale: Tensor | None) -> Tensor:
    if frame_scale is None:
        return beliefs
    return within(centred(beliefs) * frame_scale, torch.finfo(beliefs.dtype).max)


def posterior(totals: Tensor, channel: Tensor, frame_scale: Tensor | None, is_weighted: bool) -> Tensor:
    """Undoes `for_rule`: what was certain is infinite again."""
    if frame_scale is None and not is_weighted:
        return totals
    return torch.where(channel.abs() == CERTAIN, channel.detach() * math.inf, unscaled(totals, frame_scale))


def normalised(beliefs: Tensor) -> Tensor:
    """A log_softmax in which the likeliest label keeps its lead, however slight."""
    low = max_normalised(beliefs, -2)
    result = low.log_softmax(-2)
    top = result.detach().amax(-2, keepdim=True)
    is_lost = (result == top) & (low < 0)
    return result + is_lost * (top * torch.finfo(top.dtype).eps)


def min_check_probability(incoming: Tensor, outgoing: Tensor) -> Tensor:
    """The least probability that a check holds, [frames].

    It takes both messages on one edge of each check: [checks, q, frames].
    """
    if incoming.shape[-2] == 1:
        return ((1 + torch.tanh(incoming / 2) * torch.tanh(outgoing / 2)) / 2).amin((0, 1))
    return (incoming.softmax(-2) * outgoing.exp()).sum(-2).amin(0)


def clipping_mattered(
    channel: Tensor, weights: Weights | None, extrinsic: Tensor, active: Tensor, check_probability: Tensor
) -> Tensor:
    """Which of the frames that did not stop early must be decoded again: bool [frames]."""
    mattered = is_mostly_large(channel)
    contradicted = active & (check_probability < CONTRADICTED)
    if not channel.is_meta and may_be_any(contradicted):
        last = channel if weights is None else channel * weights.channel[-1, :, None, None]
        mattered = mattered | (contradicted & overrules(last, extrinsic))
    return active & mattered


def overrules(channel: Tensor, extrinsic: Tensor) -> Tensor:
    """Whether somewhere the channel puts the checks' choice below the floor, and wins: bool [frames]."""
    if channel.shape[-2] == 1:
        own, support = channel.abs(), extrinsic * channel.sign()
        found = (own > -LOG_FLOOR) & (support <= 0) & (own + support > 0)
    else:
        wish = max_normalised(extrinsic, -2)
        found = (channel < LOG_FLOOR) & (wish == 0) & (max_normalised(channel + wish, -2) < 0)
    return found.flatten(0, 1).any(0)


def is_mostly_large(channel: Tensor) -> Tensor:
    """Whether at half of the positions one label leads by more than LARGE: bool [frames]."""
    is_large = channel[:, 0].abs() > LARGE if channel.shape[-2] == 1 else (channel >= -LARGE).sum(1) == 1
    return is_large.sum(0) >= math.ceil(len(channel) / 2)
