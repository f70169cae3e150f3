"""Finding B's frame offset, which reaches the decoder as a cyclic shift of B's word."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtwr.channels.asynchronous import foreign_positions
from torchtwr.channels.observation import Observation

EVENTS = ("offset_unresolved", "offset_ambiguous", "offset_wrong")


class Resolution(NamedTuple):
    offsets: Tensor  # [frames]; of several candidates, or of none, the one nearest to 0
    matches: Tensor  # [frames], how many candidates fit

    def events(self, truth: Tensor) -> dict[str, Tensor]:
        """Each frame is in at most one of them."""
        is_wrong = (self.matches == 1) & (self.offsets != truth)
        return dict(zip(EVENTS, (self.matches == 0, self.matches > 1, is_wrong), strict=True))


def resolve(offsets: tuple[int, int], score: Callable[[int], Tensor]) -> Resolution:
    """score(offset) gives [frames]: whether a CRC passes, or a number of which the largest wins."""
    candidates = sorted(range(offsets[0], offsets[1] + 1), key=abs)
    scores = torch.stack([score(offset) for offset in candidates])
    fits = scores if scores.dtype == torch.bool else scores == scores.amax(0)
    return Resolution(torch.tensor(candidates, device=fits.device)[fits.int().argmax(0)], fits.sum(0))


def resolve_by_magnitude(
    offsets: tuple[int, int], observation: Observation, decode: Callable[[Observation], Tensor]
) -> Resolution:
    """The paper's eq. 77: decodes under each offset, with only its foreign symbols erased, and takes the
    offset that gives the largest LLRs [frames, codewords, n]."""
    assert observation.foreign is not None
    frames, length = observation.foreign.shape

    def magnitude(offset: int) -> Tensor:
        foreign = foreign_positions(offset, offset, length, observation.samples.device).expand(frames, -1)
        return decode(observation.changed(foreign=foreign)).abs().sum((1, 2), dtype=torch.float64)

    return resolve(offsets, magnitude)
