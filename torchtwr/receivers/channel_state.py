"""From a whole frame to the detector's input: the data samples, with true or estimated gains."""

import torch
from torch import Tensor

from torchtwr.channels.observation import Observation
from torchtwr.estimators.estimate import Estimate
from torchtwr.modulation.pilots import Pilots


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
