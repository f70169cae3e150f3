"""The linear algebra of the detectors, frame by frame, on whichever back end fits."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtwr.ops import native
from torchtwr.ops.op import Op


class AffineCall(NamedTuple):
    rows: Tensor
    matrix: Tensor
    offset: Tensor


def affine(rows: Tensor, matrix: Tensor, offset: Tensor, backend: str = "auto") -> Tensor:
    """rows @ matrix + offset, from [frames, rows, depth], [frames or 1, depth, columns] and
    [frames or 1, 1, columns]."""
    matrix, offset = (each.expand(len(rows), -1, -1) for each in (matrix, offset))
    return AFFINE(AffineCall(rows, matrix, offset), backend)


def _affine_reference(call: AffineCall) -> Tensor:
    # TF32 and autocast leave float64 alone.
    return torch.baddbmm(call.offset.double(), call.rows.double(), call.matrix.double()).to(call.rows.dtype)


def _affine_native(call: AffineCall) -> Tensor:
    result = native.empty(*call.rows.shape[:2], call.matrix.shape[2])
    native.launch("affine", call.rows, torch.cat([call.matrix, call.offset], 1).mT, result)
    return result


class MetricCall(NamedTuple):
    samples: Tensor
    means: Tensor
    variance: float


def gaussian_metric(samples: Tensor, means: Tensor, variance: float, backend: str = "auto") -> Tensor:
    """-|sample - mean|² / variance, [frames, samples, means], from complex [frames, samples] and
    [frames, means]."""
    return GAUSSIAN_METRIC(MetricCall(samples, means, variance), backend)


def _metric_reference(call: MetricCall) -> Tensor:
    # As one matrix product, in float64 since its terms cancel.
    heard, points = (torch.view_as_real(each).double() for each in (call.samples, call.means))
    rows = torch.cat([2 * heard, -heard.square().sum(2, keepdim=True)], 2) / call.variance
    energies = points.square().sum(2).unsqueeze(1) / call.variance
    return affine(rows, pad(points, (0, 1), value=1).mT, -energies, "torch").to(call.samples.real.dtype)


def _metric_native(call: MetricCall) -> Tensor:
    samples, means, variance = call
    result = native.empty(*samples.shape, means.shape[1])
    native.launch("gaussian_metric", samples * variance**-0.5, means * variance**-0.5, result)
    return result


class CorrelateCall(NamedTuple):
    signal: Tensor
    weights: Tensor
    lead: int
    length: int


def correlate(signal: Tensor, weights: Tensor, lead: int, count: int, backend: str = "auto") -> Tensor:
    """Complex result[..., t] = Σ weights[..., j] signal[..., t + j - lead] for t < count, with zeros outside
    the signal."""
    return CORRELATE(CorrelateCall(signal, weights, lead, count), backend)


def _correlate_reference(call: CorrelateCall) -> Tensor:
    signal, weights, lead, count = call
    padded = pad(signal, (lead, max(0, count + weights.shape[-1] - 1 - lead - signal.shape[-1])))
    result = padded[..., :count] * weights[..., :1]
    for shift in range(1, weights.shape[-1]):
        result = result.addcmul(padded[..., shift : shift + count], weights[..., shift, None])
    return result


def _correlate_native(call: CorrelateCall) -> Tensor:
    batch = torch.broadcast_shapes(call.signal.shape[:-1], call.weights.shape[:-1])
    signal, weights = (each.expand(*batch, -1).flatten(0, -2) for each in (call.signal, call.weights))
    parts = native.empty(len(signal), call.length, 2)
    native.launch("correlate", signal, weights, call.lead, parts)
    return torch.view_as_complex(parts).view(*batch, call.length)


AFFINE = Op(_affine_reference, native.Kernel(_affine_native))
GAUSSIAN_METRIC = Op(_metric_reference, native.Kernel(_metric_native))
CORRELATE = Op(_correlate_reference, native.Kernel(_correlate_native))
