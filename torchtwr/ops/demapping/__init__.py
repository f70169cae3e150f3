"""Likelihoods of pairs of constellation points, and the beliefs about parts of a label."""

import torch
from torch import Tensor

from torchtwr._util.labels import LOG_ZERO, from_llr, label_bits, log_sum, max_normalised, to_llr
from torchtwr.ops import native, triton
from torchtwr.ops.demapping.triton_launch import DIGIT_EXTRINSICS, PAIR_LIKELIHOODS


def squared_magnitude(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def normalised(beliefs: Tensor, backend: str = "auto") -> Tensor:
    """Log-probabilities [..., q] that add up to one. LLRs, which have q = 1, stay as they are."""
    if beliefs.shape[-1] == 1:
        return beliefs
    if kernels := native.select(backend, beliefs):
        result = native.empty(*beliefs.shape)
        native.call(kernels.normalise, beliefs.flatten(0, -2), result.flatten(0, -2))
        return result
    # With the labels first, a CPU works along whole rows and is several times faster.
    return beliefs.movedim(-1, 0).contiguous().log_softmax(0).movedim(0, -1).contiguous()


def marginalise(beliefs: Tensor, members: Tensor, *, exact: bool = True, backend: str = "auto") -> Tensor:
    """Beliefs [..., labels] to beliefs [..., classes], for classes of labels given as [classes, size]."""
    if kernels := native.select(backend, beliefs):
        if torch.equal(members, torch.arange(beliefs.shape[-1])[:, None]):
            return beliefs
        result = native.empty(*beliefs.shape[:-1], len(members))
        native.call(kernels.marginalise, beliefs.flatten(0, -2), members, exact, result.flatten(0, -2))
        return result
    gathered = beliefs.clamp(min=LOG_ZERO).index_select(-1, members.flatten()).unflatten(-1, members.shape)
    if exact and members.shape[1] == 2:  # one kernel, where logsumexp is nine
        return torch.logaddexp(*gathered.unbind(-1))
    return gathered.squeeze(-1) if members.shape[1] == 1 else log_sum(gathered, -1, exact)


def pair_likelihoods(
    samples: Tensor,
    gains: Tensor,
    points: tuple[Tensor, Tensor],
    variances: Tensor,
    members: Tensor,
    *,
    exact: bool = True,
    backend: str = "auto",
) -> Tensor:
    """Log-likelihoods [frames, symbols, classes] of classes of pairs, the largest being 0.

    samples: complex [frames, symbols]. gains: complex [frames, 2, symbols or 1].
    points: A's and B's, complex, by label. Pair a + b * len(points[0]) is heard in circular Gaussian
    noise of variance variances[pair]. members: the pairs of each class, [classes, size].
    """
    precision, offset = 1 / variances, (variances[:1] / variances).log()
    if kernels := native.select(backend, samples, gains, *points, variances):
        result = native.empty(*samples.shape, len(members))
        native.call(
            kernels.pair_likelihoods, samples, gains, *points, precision, offset, members, exact, result
        )
        return result
    arguments = members, exact, samples, gains, *points, precision, offset
    return triton.call(backend, PAIR_LIKELIHOODS, _pairs_on_torch, *arguments)


def _pairs_on_torch(
    members: Tensor,
    exact: bool,
    samples: Tensor,
    gains: Tensor,
    points_a: Tensor,
    points_b: Tensor,
    precision: Tensor,
    offset: Tensor,
) -> Tensor:
    without_a = samples[..., None] - gains[:, 0, :, None] * points_a
    heard_b = gains[:, 1, :, None] * points_b
    distances = squared_magnitude(without_a[..., None, :] - heard_b[..., None]).flatten(-2)
    return max_normalised(marginalise(offset - precision * distances, members, exact=exact, backend="torch"))


def joint_prior(priors: Tensor) -> Tensor:
    """Independent beliefs about digits [..., digits, q], lowest first, to one [..., q ** digits]."""
    joint = priors[..., 0, :]
    for digit in range(1, priors.shape[-2]):
        joint = (priors[..., digit, :, None] + joint[..., None, :]).flatten(-2)
    return joint


def digit_extrinsics(
    beliefs: Tensor, q: int, priors: Tensor | None = None, *, exact: bool = True, backend: str = "auto"
) -> Tensor:
    """Beliefs [..., q ** digits] to a belief about each base-q digit [..., digits, q], lowest first.

    Each digit's belief uses the priors [..., digits, q] of the others. Its own is left out, not
    divided out, so a prior may be certain. q = 1 stands for binary digits with LLRs as beliefs.
    """
    *batch, labels = beliefs.shape
    digits = label_bits(labels) // label_bits(max(q, 2))
    if digits == 1:
        return to_llr(beliefs)[..., None, None] if q == 1 else beliefs.unsqueeze(-2)
    if kernels := native.select(backend, beliefs, priors):
        rows = beliefs.reshape(-1, labels)
        result = native.empty(len(rows), digits, q)
        flat_priors = None if priors is None else priors.reshape(-1, digits, q)
        native.call(kernels.digit_extrinsics, rows, flat_priors, exact, result)
        return result.view(*batch, digits, q)
    return triton.call(backend, DIGIT_EXTRINSICS, _digits_on_torch, beliefs, priors, q, exact)


def _digits_on_torch(beliefs: Tensor, priors: Tensor | None, q: int, exact: bool) -> Tensor:
    digits = label_bits(beliefs.shape[-1]) // label_bits(max(q, 2))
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
