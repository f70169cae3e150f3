"""From a whole frame to the detector's input: the data samples, with true or estimated gains."""

from typing import Any

import torch
from torch import Tensor, nn

from torchtwr._util.errors import InputError, naming, require_type
from torchtwr.channels.observation import Observation
from torchtwr.estimators.estimate import Estimate
from torchtwr.modulation.pilots import Pilots
from torchtwr.receivers.adapters import has_our_forward, own_prior


def checked_estimate(
    estimator: nn.Module, samples: Tensor, prior: Tensor | None, last: Estimate | None, users: int
) -> Estimate:
    if has_our_forward(estimator):
        return estimator(samples, prior, last)
    estimate = estimator(samples, own_prior(prior), last)
    frames, symbols = samples.shape
    of_gains = [[frames, users, 1], [frames, users, symbols]]
    shapes: dict[str, Any] = {"gains": of_gains, "noise_variance": [[frames]]}
    with naming(type(estimator).__name__):
        require_type("The result", estimate, Estimate)
        optional = {"error_variance": of_gains, "frequency_offset": [[frames, users]]}
        shapes |= {name: shape for name, shape in optional.items() if getattr(estimate, name) is not None}
        for name, allowed in shapes.items():
            values = getattr(estimate, name)
            found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            if found not in allowed:
                raise InputError(f"{name} must have shape {' or '.join(map(str, allowed))}, but got {found}.")
            if not values.is_meta and not values.isfinite().all():
                raise InputError(f"{name} must be finite.")
        if not samples.is_meta and (
            estimate.effective_noise_variance.is_complex()
            or not (estimate.effective_noise_variance > 0).all()
        ):
            raise InputError("The variances must be real, and their sum positive.")
    return estimate


def of_data(observation: Observation, pilots: Pilots, estimate: Estimate | None) -> Observation:
    """A detector takes one variance, so an estimate's is made 1 by scaling each sample and its gains."""
    if estimate is not None:
        samples = observation.samples
        scale = estimate.effective_noise_variance.rsqrt().to(samples.real.dtype)
        gains = estimate.gains.to(samples.dtype) * scale[:, None]
        observation = observation.changed(
            samples=samples * scale, gains=gains, noise_variance=1.0, gain_errors=()
        )
    return observation.changed(
        samples=pilots.data_of(observation.samples), gains=pilots.data_of(observation.gains)
    )


def summary(estimate: Estimate | None) -> dict[str, Tensor]:
    """The fields of ReceiverOutput that describe the channel."""
    if estimate is None:
        return {}
    gains, offsets = estimate.gains[:, :, 0], estimate.frequency_offset
    offsets = torch.zeros_like(gains.real) if offsets is None else offsets
    return {"gains": gains, "frequency_offset": offsets, "noise_variance": estimate.noise_variance}
