"""The detectors' linear algebra against NumPy, at sizes around the width of a vector."""

import numpy as np
import pytest
import torch
from support import randn
from torch.testing import assert_close

from torchtwr.ops.demapping import normalised
from torchtwr.ops.linear import affine, correlate, gaussian_metric


@pytest.mark.parametrize("frames", [0, 3])
@pytest.mark.parametrize(("rows", "depth", "columns"), [(1, 1, 1), (35, 4, 8), (16, 2, 3), (19, 17, 33)])
def test_affine(backend, frames, rows, depth, columns):
    left = randn(frames, depth, rows).mT
    matrix, offset = randn(frames, depth, columns, seed=1), randn(1, 1, columns, seed=2)
    assert_close(affine(left, matrix, offset, backend), torch.tensor(left.numpy() @ matrix.numpy()) + offset)


@pytest.mark.parametrize(("samples", "means"), [(1, 4), (37, 64), (16, 5)])
def test_the_gaussian_metric_keeps_its_precision_at_high_snr(backend, samples, means):
    points = randn(3, means, dtype=torch.complex64)
    heard = points[:, :1] + 1e-3 * randn(3, 2 * samples, seed=1, dtype=torch.complex64)[:, ::2]
    expected = -(heard.cdouble()[:, :, None] - points.cdouble()[:, None]).abs().square() / 1e-6
    assert_close(gaussian_metric(heard, points, 1e-6, backend), expected.float(), rtol=1e-5, atol=2e-3)


@pytest.mark.parametrize(
    ("length", "taps", "lead", "count"), [(1, 1, 0, 1), (70, 15, 5, 68), (3, 9, 8, 20), (90, 4, 0, 33)]
)
def test_correlate(backend, length, taps, lead, count):
    signal = randn(2, 1, length, dtype=torch.complex64)
    weights = randn(2, 3, taps, seed=1, dtype=torch.complex64)
    found = correlate(signal, weights.conj(), lead, count, backend)
    for frame, row in np.ndindex(2, 3):
        whole = np.pad(
            np.correlate(signal[frame, 0].numpy(), weights[frame, row].numpy(), "full"), (0, count)
        )
        assert_close(found[frame, row], torch.tensor(whole[taps - 1 - lead :][:count]))


@pytest.mark.parametrize("shape", [(0, 4), (35, 2), (2, 21, 4), (17, 8), (33, 16), (5, 64)])
def test_normalised(backend, shape):
    beliefs = 40 * randn(*shape) + 300
    beliefs[..., 1] = -torch.inf
    assert_close(normalised(beliefs, backend), beliefs.log_softmax(-1))
