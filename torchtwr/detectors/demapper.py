"""The detector of channels without memory."""

from torch import Tensor

from torchtwr.channels.observation import Observation
from torchtwr.detectors.base import Detector


class PairDemapper(Detector):
    """The Gaussian likelihood of each pair of points, from the distance of their sum to the sample.

    For the sample y, the gains h and the users' points x:

        ln p(y | x_A, x_B) = -|y - h_A x_A - h_B x_B|² / σ² - ln σ²

    σ² is N0. If the observation has `gain_errors` e, it is N0 + e_A |x_A|² + e_B |x_B|². A pair's index is
    that of A's point, plus that of B's times the size of A's constellation.

    Reference:
        Chen, Yakufu, Yuan and Sun, "Design of BICM-ID for Two-Way Relay Channels".

    Args:
        constellations: one for each of 1 or 2 users, as a Constellation or a name such as "qpsk".
        algorithm: "exact" or "max-log". It matters where a receiver sums pairs into classes.
        backend: "auto", "native", "triton" or "torch".

    Input:
        observation: samples [frames, symbols], and gains [frames, users, symbols or 1].
        prior: [frames, symbols, pairs]. It changes nothing, since the detector has no memory.

    Output:
        Log-likelihoods [frames, symbols, pairs], shifted so that each symbol's largest is 0.

    >>> import torch
    >>> from torchtwr import Observation, PairDemapper
    >>> heard = Observation(torch.tensor([[2.0, 0.0]]), [1, 1], 1.0)
    >>> PairDemapper(["bpsk", "bpsk"])(heard).tolist()  # the pairs add up to 2, 0, 0 and -2
    [[[0.0, -4.0, -4.0, -16.0], [-4.0, 0.0, 0.0, -4.0]]]
    """

    has_memory = False

    def prepare(self, observation: Observation, members: Tensor) -> list[Tensor]:
        return [self.demap(observation, members)]
