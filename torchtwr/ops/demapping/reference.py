"""The demappers' calls, and their results in torch. This back end defines the right answer."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtwr._util.labels import LOG_ZERO, from_llr, log_sum, max_normalised, to_llr


class NormaliseCall(NamedTuple):
    beliefs: Tensor


class MarginaliseCall(NamedTuple):
    beliefs: Tensor
    members: Tensor
    exact: bool


class PairsCall(NamedTuple):
    samples: Tensor
    gains: Tensor
    points_a: Tensor
    points_b: Tensor
    precision: Tensor  # [pairs]: a log-likelihood is offset - precision * squared distance
    offset: Tensor
    members: Tensor
    exact: bool


class DigitsCall(NamedTuple):
    beliefs: Tensor
    priors: Tensor | None
    digits: int
    q: int
    exact: bool


def squared_magnitude(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def normalise(call: NormaliseCall) -> Tensor:
    # With the labels first, a CPU works along whole rows and is several times faster.
    return call.beliefs.movedim(-1, 0).contiguous().log_softmax(0).movedim(0, -1).contiguous()


def marginalise(call: MarginaliseCall) -> Tensor:
    beliefs, members, exact = call
    gathered = beliefs.clamp(min=LOG_ZERO).index_select(-1, members.flatten()).unflatten(-1, members.shape)
    if exact and members.shape[1] == 2:  # one kernel, where logsumexp is nine
        return torch.logaddexp(*gathered.unbind(-1))
    return gathered.squeeze(-1) if members.shape[1] == 1 else log_sum(gathered, -1, exact)


def pair_likelihoods(call: PairsCall) -> Tensor:
    without_a = call.samples[..., None] - call.gains[:, 0, :, None] * call.points_a
    heard_b = call.gains[:, 1, :, None] * call.points_b
    distances = squared_magnitude(without_a[..., None, :] - heard_b[..., None]).flatten(-2)
    likelihoods = call.offset - call.precision * distances
    return max_normalised(marginalise(MarginaliseCall(likelihoods, call.members, call.exact)))


def joint_prior(priors: Tensor) -> Tensor:
    """Independent beliefs about digits [..., digits, q], lowest first, to one [..., q ** digits]."""
    joint = priors[..., 0, :]
    for digit in range(1, priors.shape[-2]):
        joint = (priors[..., digit, :, None] + joint[..., None, :]).flatten(-2)
    return joint


def digit_extrinsics(call: DigitsCall) -> Tensor:
    beliefs, priors, digits, q, exact = call
    priors = beliefs.new_zeros(digits, q) if priors is None else priors
    priors = (from_llr(priors[..., 0]) if q == 1 else priors).clamp(min=LOG_ZERO)
    result = torch.stack(_split(beliefs, priors, exact), -2)
    return to_llr(result).unsqueeze(-1) if q == 1 else max_normalised(result)


def _split(beliefs: Tensor, priors: Tensor, exact: bool) -> list[Tensor]:
    """Sums each half of the digits out under its priors, and goes on in the other half."""
    half = priors.shape[-2] // 2
    if half == 0:
        return [beliefs]
    low_priors, high_priors = priors[..., :half, :], priors[..., half:, :]
    table = beliefs.unflatten(-1, (-1, priors.shape[-1] ** half))
    low = log_sum(table + joint_prior(high_priors)[..., None], -2, exact)
    high = log_sum(table + joint_prior(low_priors)[..., None, :], -1, exact)
    return _split(low, low_priors, exact) + _split(high, high_priors, exact)
