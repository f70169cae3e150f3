"""One pass of each strategy: how its decoders take turns, and what they tell the detector."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr.channels.base import Observation
from torchtwr.decoders.beliefs import Decoded
from torchtwr.inference.stopping import where
from torchtwr.labels import LOG_ZERO

# Takes what the decoders know so far, or None, and gives their new input.
Detect = Callable[[Tensor | None], Tensor]


class Together(nn.Module):
    """Decodes all words at once, with one decoder or one per user, and feeds back the extrinsics."""

    def __init__(self, decoders: Sequence[nn.Module]) -> None:
        super().__init__()
        self.decoders = nn.ModuleList(decoders)

    def forward(
        self, detect: Detect, observation: Observation, last: Decoded | None, goes_on: bool
    ) -> Decoded:
        beliefs, options = detect(None if last is None else last.extrinsic), _options(observation)
        if len(self.decoders) == 2:
            # Two codes have states of two sizes, so each of their passes starts afresh.
            of_a, of_b = (
                decode(own, **options) for decode, own in zip(self.decoders, beliefs.chunk(2, 1), strict=True)
            )
            return _merge(of_a, of_b, lambda a, b: torch.cat([a, b], 1))
        if getattr(self.decoders[0], "keeps_state", False):
            options |= {"state": None if last is None else last.state, "return_state": goes_on}
        return self.decoders[0](beliefs, **options)


class InTurn(nn.Module):
    """Decodes the stronger user of each frame, takes those decisions as true, and decodes the other."""

    def __init__(self, decoders: Sequence[nn.Module]) -> None:
        super().__init__()
        self.decoders = nn.ModuleList(decoders)

    def forward(
        self, detect: Detect, observation: Observation, last: Decoded | None, goes_on: bool
    ) -> Decoded:
        strength = torch.view_as_real(observation.gains).square().sum((2, 3))
        # Equal powers must tie whatever the rounding of the phase; A then goes first.
        b_first = strength[:, 1] > strength[:, 0] * (1 + 1e-5)

        first = self._decode(detect(None if last is None else _certain(last.posterior)), b_first, observation)
        decided = _certain(first.posterior)
        second = self._decode(
            detect(_by_user(b_first, decided, torch.zeros_like(decided))), ~b_first, observation
        )
        return _merge(first, second, lambda one, other: _by_user(b_first, one, other))

    def _decode(self, beliefs: Tensor, is_b: Tensor, observation: Observation) -> Decoded:
        (of_a, of_b), options = beliefs.chunk(2, 1), _options(observation)
        if len(self.decoders) == 1:
            return self.decoders[0](where(is_b, of_b, of_a), **options)
        by_a, by_b = self.decoders[0](of_a, **options), self.decoders[1](of_b, **options)
        return _merge(by_a, by_b, lambda a, b: where(is_b, b, a))


def _options(observation: Observation) -> dict[str, Any]:
    return {} if observation.permutation is None else {"permutation": observation.permutation}


def _certain(llr: Tensor) -> Tensor:
    return llr.detach().sign() * -LOG_ZERO


def _by_user(b_first: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return torch.cat([where(b_first, second, first), where(b_first, first, second)], 1)


def _merge(one: Decoded, other: Decoded, join: Callable[[Tensor, Tensor], Tensor]) -> Decoded:
    return Decoded(
        join(one.posterior, other.posterior),
        join(one.extrinsic, other.extrinsic),
        join(one.message, other.message),
        converged=None
        if one.converged is None or other.converged is None
        else join(one.converged, other.converged),
    )
