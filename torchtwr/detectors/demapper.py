"""The detector of channels without memory."""

from torch import Tensor

from torchtwr.channels.base import Observation
from torchtwr.detectors.base import Detector


class PairDemapper(Detector):
    """Weighs each pair of points by the distance of their sum from the sample."""

    has_memory = False

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        return [self.demap(observation, members)]
