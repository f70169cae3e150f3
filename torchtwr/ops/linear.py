"""The linear algebra of the detectors, frame by frame, on whichever back end fits."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtwr.ops import native


def affine(rows: Tensor, matrix: Tensor, offset: Tensor, backend: str = "auto") -> Tensor:
    """rows @ matrix + offset, from [frames, rows, depth], [frames or 1, depth, columns] and
    [frames or 1, 1, columns]."""
    matrix, offset = (each.expand(len(rows), -1, -1) for each in (matrix, offset))
    if kernels := native.select(backend, rows, matrix, offset):
        result = native.empty(*rows.shape[:2], matrix.shape[2])
        native.call(kernels.affine, rows, torch.cat([matrix, offset], 1).mT, result)
        return result
    # TF32 and autocast leave float64 alone.
    return torch.baddbmm(offset.double(), rows.double(), matrix.double()).to(rows.dtype)


def gaussian_metric(samples: Tensor, means: Tensor, variance: float, backend: str = "auto") -> Tensor:
    """-|sample - mean|² / variance, [frames, samples, means], from complex [frames, samples] and
    [frames, means]."""
    if kernels := native.select(backend, samples, means):
        result = native.empty(*samples.shape, means.shape[1])
        native.call(kernels.gaussian_metric, samples * variance**-0.5, means * variance**-0.5, result)
        return result
    # As one matrix product, in float64 since its terms cancel.
    heard, points = (torch.view_as_real(each).double() for each in (samples, means))
    rows = torch.cat([2 * heard, -heard.square().sum(2, keepdim=True)], 2) / variance
    energies = points.square().sum(2).unsqueeze(1) / variance
    return affine(rows, pad(points, (0, 1), value=1).mT, -energies, "torch").to(samples.real.dtype)


def correlate(signal: Tensor, weights: Tensor, lead: int, count: int, backend: str = "auto") -> Tensor:
    """Complex result[..., t] = Σ weights[..., j] signal[..., t + j - lead] for t < count, with zeros outside
    the signal."""
    if kernels := native.select(backend, signal, weights):
        batch = torch.broadcast_shapes(signal.shape[:-1], weights.shape[:-1])
        signal, weights = (each.expand(*batch, -1).flatten(0, -2) for each in (signal, weights))
        parts = native.empty(len(signal), count, 2)
        native.call(kernels.correlate, signal, weights, lead, parts)
        return torch.view_as_complex(parts).view(*batch, count)
    padded = pad(signal, (lead, max(0, count + weights.shape[-1] - 1 - lead - signal.shape[-1])))
    result = padded[..., :count] * weights[..., :1]
    for shift in range(1, weights.shape[-1]):
        result = result.addcmul(padded[..., shift : shift + count], weights[..., shift, None])
    return result
