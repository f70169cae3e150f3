"""The detector of channels without memory."""

from torch import Tensor

from torchtwr.channels.observation import Observation
from torchtwr.detectors.base import Detector


class PairDemapper(Detector):
    """The Gaussian likelihood of each pair of points, from the distance of their sum to the sample.

    constellations: one for each user. algorithm: "exact" or "max-log".

    >>> import torch
    >>> from torchtwr import Observation, PairDemapper
    >>> heard = Observation(torch.tensor([[2.0, 0.0]]), [1, 1], 1.0)
    >>> PairDemapper(["bpsk", "bpsk"])(heard).tolist()  # the pairs add up to 2, 0, 0 and -2
    [[[0.0, -4.0, -4.0, -16.0], [-4.0, 0.0, 0.0, -4.0]]]
    """

    has_memory = False

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        return [self.demap(observation, members)]
