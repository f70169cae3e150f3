"""The Kalman smoother of a random walk with an unknown start, with and without a constant drift.

Observations come as Gaussian messages: a precision, and the information, which is the precision times the
observed value. A precision of zero means that there is none.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtwr.ops import native
from torchtwr.ops.op import Op

# The least variance of a step: in effect zero, but safe to divide by.
_MIN_STEP = 1e-14
# A step's variance that cuts the link to a neighbour. Its square still fits float32.
_FAR = 1e12


def smooth_walk(precision: Tensor, informations: list[Tensor], steps: Tensor) -> tuple[list[Tensor], Tensor]:
    """The posterior means, one for each of the informations, and their common variance.

    precision and each information: [times, ...]. steps: their variances, [times - 1, ...], which broadcast.
    """
    means, variance, _ = _by_halves(precision, informations, steps.clamp(min=_MIN_STEP))
    return means, variance


class SmoothCall(NamedTuple):
    precision: Tensor
    information: Tensor
    step: float
    drift_variance: float


def smooth_drifting_walk(
    precision: Tensor, information: Tensor, step: float, drift_variance: float, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """The extrinsic mean and variance: at each time, given the observations at all others.

    All are [..., times]. x[t + 1] = x[t] + drift + noise of variance `step`, and the drift is
    Gaussian about zero.
    """
    return SMOOTH(SmoothCall(precision, information, step, drift_variance), backend)


def _native(call: SmoothCall) -> tuple[Tensor, Tensor]:
    shape = call.precision.shape
    mean, variance = native.empty(*shape), native.empty(*shape)
    rows = [each.reshape(-1, shape[-1]) for each in (call.precision, call.information, mean, variance)]
    native.launch("smooth", *rows[:2], call.step, call.drift_variance, *rows[2:])
    return mean, variance


def _reference(call: SmoothCall) -> tuple[Tensor, Tensor]:
    precision, information, step, drift_variance = call
    shape, dtype = precision.shape, precision.dtype
    # In float64, since the lever is a difference.
    precision, information = (each.movedim(-1, 0).double().contiguous() for each in (precision, information))
    times = torch.arange(shape[-1], dtype=precision.dtype, device=precision.device)
    times = (times - shape[-1] / 2).view(-1, *[1] * (precision.ndim - 1))
    timed = precision * times
    steps = torch.full_like(times[1:], step)
    (mean, explained), variance = smooth_walk(precision, [information, timed], steps)
    # What a drift of one adds to the mean: the part of a ramp that the walk does not follow by itself.
    lever = times - explained
    uncertainty = drift_variance / (1 + drift_variance * (timed * lever).sum(0).relu())
    drift = uncertainty * (information * lever).sum(0)
    mean = mean + lever * drift
    variance = variance + lever.square() * uncertainty
    variance = variance / (1 - precision * variance).clamp(min=1e-3)
    mean = mean + variance * (precision * mean - information)
    return mean.movedim(0, -1).to(dtype), variance.movedim(0, -1).to(dtype)


def _by_halves(
    precision: Tensor, informations: list[Tensor], steps: Tensor
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Integrates out every second time, smooths the rest, and fills in. That takes log(times) rounds, where
    the usual recursion takes one for each time. It also gives the covariances of neighbours."""
    count = len(precision)
    if count == 1:
        return [each / precision for each in informations], 1 / precision, precision[:0]
    inner = (count - 1) // 2  # the odd times with two neighbours; an even count leaves one at the end
    odd = precision[1::2]
    before, after = steps[0::2], steps[1::2]
    if len(after) < len(before):
        after = torch.cat([after, torch.full_like(before[:1], _FAR)])
    merged = torch.addcmul(before + after, odd, before * after)
    to_left, to_right = after / merged, before / merged

    def coarse(values: Tensor) -> Tensor:
        result = values[0::2].clone()
        result[: len(odd)].addcmul_(values[1::2], to_left)
        result[1:].addcmul_(values[1::2][:inner], to_right[:inner])
        return result

    means, variance, covariance = _by_halves(
        coarse(precision), list(map(coarse, informations)), merged[:inner].clamp(max=_FAR)
    )

    def from_neighbours(own: Tensor, left: Tensor, right: Tensor) -> Tensor:
        own[: len(left)].addcmul_(to_left[: len(left)], left)
        own[:inner].addcmul_(to_right[:inner], right)
        return own

    alone = before * to_left  # the variance, given both neighbours
    half = len(odd)
    with_left = from_neighbours(torch.zeros_like(odd), variance[:half], covariance)
    with_right = from_neighbours(torch.zeros_like(odd[:inner]), covariance, variance[1:])
    for index, (mean, given) in enumerate(zip(means, informations, strict=True)):
        means[index] = _interleaved(mean, from_neighbours(alone * given[1::2], mean[:half], mean[1:]))
    variance = _interleaved(variance, from_neighbours(alone.clone(), with_left, with_right))
    return means, variance, _interleaved(with_left, with_right)


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    result = even.new_empty(len(even) + len(odd), *even.shape[1:])
    result[0::2], result[1::2] = even, odd
    return result


SMOOTH = Op(_reference, native.Kernel(_native))
