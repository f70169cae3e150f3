"""Check-node rules and hard decisions in torch.

A belief is [..., q, frames] in the log domain, where q = 1 stands for an LLR. With frames last, every
step works on long contiguous rows.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtwr._util.labels import label_bits, max_normalised, xor_of_users
from torchtwr.ops.compiling import inner_step

# A check node's transform loses smaller probabilities in float32, so no message of the fast rule goes
# below this in any back end or dtype. For a bit it is an LLR of ±16.1.
FLOOR = 1e-7
LOG_FLOOR = math.log(FLOOR)
# The other rules' messages are clamped here, after scaling, since they grow with every iteration.
MESSAGE_LIMIT = 2.0**104
# exp(-60) vanishes beside 1. Exponents are clamped there, since underflow is slow.
NEGLIGIBLE = 60

# A position is decided when one label has this probability. Above one half, every marginal that a
# receiver takes later agrees with the decision; the margin keeps rounding from breaking a tie.
MAJORITY = 0.501
UNDECIDED = -1

# The rules, as the Triton kernel numbers them.
FLOORED, EXACT, MAX_LOG = range(3)


@inner_step
def floored_messages(incoming: Tensor) -> Tensor:
    """What checks tell their variables, from what these tell them: [degree, checks, q, frames]."""
    if incoming.shape[-2] == 1:
        spectra = torch.tanh(incoming / 2)
        others = _all_but_one(spectra, torch.mul, spectra.new_ones(()))
        return ((1 + others).clamp(min=2 * FLOOR) / (1 - others).clamp(min=2 * FLOOR)).log()
    spectra = walsh_hadamard(incoming.softmax(-2))
    others = _all_but_one(spectra, torch.mul, spectra.new_ones(()))
    return (walsh_hadamard(others) / incoming.shape[-2]).clamp(min=FLOOR).log()


@inner_step
def unfloored_messages(incoming: Tensor, frame_scale: Tensor | None, offset: Tensor | None) -> Tensor:
    """The same in the log domain: exact on beliefs divided by `frame_scale` [frames], or else max-log."""
    if incoming.shape[-2] == 1:
        combine = _min_sum if frame_scale is None else functools.partial(_box_plus, frame_scale=frame_scale)
        terms = incoming.clamp(-MESSAGE_LIMIT, MESSAGE_LIMIT)
        others = _all_but_one(terms, combine, incoming.new_full((), MESSAGE_LIMIT))
        return others if offset is None else others - others.clamp(-offset, offset)
    is_zero = torch.arange(incoming.shape[-2], device=incoming.device)[:, None] == 0
    certain_zero = torch.where(is_zero, 0, incoming.new_full((), -MESSAGE_LIMIT))
    combine = _max_log_sum if frame_scale is None else functools.partial(_log_sum, frame_scale=frame_scale)
    others = _all_but_one(max_normalised(incoming, -2).clamp(min=-MESSAGE_LIMIT), combine, certain_zero)
    return others if offset is None else (others + offset).clamp(max=0)


def walsh_hadamard(values: Tensor) -> Tensor:
    """Along axis -2. Butterflies, since a matrix product would lose the floor under TF32 or autocast."""
    span = 1
    while span < values.shape[-2]:
        low, high = values.unflatten(-2, (values.shape[-2] // (2 * span), 2, span)).unbind(-3)
        values = torch.stack([low + high, low - high], -3).flatten(-4, -2)
        span *= 2
    return values


def _all_but_one(terms: Tensor, combine: Callable[[Tensor, Tensor], Tensor], neutral: Tensor) -> Tensor:
    """Combines, for each term along axis 0, all the others: from the left and from the right."""
    rows = terms.unbind()
    if len(rows) == 1:
        return neutral.expand_as(terms)
    left, right = [rows[0]], [rows[-1]]
    for step in range(1, len(rows) - 1):
        left.append(combine(left[-1], rows[step]))
        right.append(combine(right[-1], rows[-1 - step]))
    inner = [combine(before, after) for before, after in zip(left[:-1], right[-2::-1], strict=True)]
    return torch.stack([right[-1], *inner, left[-1]])


def _min_sum(a: Tensor, b: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(a, b), -torch.maximum(a, b))


def _box_plus(a: Tensor, b: Tensor, frame_scale: Tensor) -> Tensor:
    like, unlike = (((x.abs() * -frame_scale).clamp(min=-NEGLIGIBLE)).exp().log1p() for x in (a + b, a - b))
    return _min_sum(a, b) + (like - unlike) / frame_scale


def _log_sum(a: Tensor, b: Tensor, frame_scale: Tensor) -> Tensor:
    labels = torch.arange(a.shape[-2], device=a.device)
    best = _max_log_sum(a.detach(), b.detach())
    sums = torch.zeros_like(best)
    for label in range(a.shape[-2]):
        gaps = a[..., label : label + 1, :] + b.index_select(-2, labels ^ label) - best
        sums = sums + (gaps * frame_scale).clamp(min=-NEGLIGIBLE).exp()
    return max_normalised(best + sums.log() / frame_scale, -2)


def _max_log_sum(a: Tensor, b: Tensor) -> Tensor:
    labels = torch.arange(a.shape[-2], device=a.device)
    best = a[..., :1, :] + b
    for label in range(1, a.shape[-2]):
        best = torch.maximum(best, a[..., label : label + 1, :] + b.index_select(-2, labels ^ label))
    return best


def decide(totals: Tensor, xor_only: bool) -> Tensor:
    """[variables, q, frames] to the label with the majority, or UNDECIDED: [variables, frames]."""
    q = totals.shape[1]
    if q == 1:
        undecided = totals[:, 0].abs() <= math.log(MAJORITY / (1 - MAJORITY))
        return (totals[:, 0] < 0).to(torch.int8).masked_fill(undecided, UNDECIDED)
    probabilities = totals.softmax(1)
    largest, labels = (_by_xor(probabilities).sum(2) if xor_only else probabilities).max(1)
    return labels.masked_fill(largest <= MAJORITY, UNDECIDED)


def likeliest(totals: Tensor, xor_only: bool) -> Tensor:
    """As `decide`, for max-log, which knows no scale: only a tie is UNDECIDED."""
    if totals.shape[1] == 1:
        return (totals[:, 0] < 0).to(torch.int8).masked_fill(totals[:, 0] == 0, UNDECIDED)
    totals = _by_xor(totals).amax(2) if xor_only else totals
    largest, labels = totals.max(1)
    return labels.masked_fill((totals == largest[:, None]).sum(1) > 1, UNDECIDED)


def _by_xor(beliefs: Tensor) -> Tensor:
    """[variables, q, frames] to [variables, XOR, labels with that XOR, frames]."""
    half = label_bits(beliefs.shape[1]) // 2
    members = xor_of_users(torch.arange(beliefs.shape[1], device=beliefs.device), half).argsort(stable=True)
    return beliefs.index_select(1, members).unflatten(1, (1 << half, -1))
