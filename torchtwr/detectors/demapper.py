"""The detector of channels without memory."""

import torch
from torch import Tensor

from torchtwr.channels.base import Observation
from torchtwr.detectors.base import Detector
from torchtwr.inference.demapping import pair_likelihoods


class PairDemapper(Detector):
    """Weighs each pair of points by the distance of their sum from the sample."""

    has_memory = False

    def forward(self, observation: Observation, members: Tensor, prior: Tensor | None = None) -> Tensor:
        points, gains = self.points, observation.gains
        if self.users == 1:  # B is a single point at the origin
            points, gains = [points[0], points[0].new_zeros(1)], gains.expand(-1, 2, -1)
        variances = torch.full_like(members.flatten(), observation.noise_variance, dtype=gains.real.dtype)
        return pair_likelihoods(
            observation.samples,
            gains,
            (points[0], points[1]),
            variances,
            members,
            exact=self.exact,
            backend=self.backend,
        )
