"""One pass of each strategy: how its decoders take turns, and what they tell the detector."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr.channels.base import Observation
from torchtwr.decoders.beliefs import Decoded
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
        inputs = detect(None if last is None else last.extrinsic).chunk(len(self.decoders), 1)
        states: Sequence[Tensor | None] = [None] * len(inputs)
        if last is not None and last.state is not None:
            states = [last.state]
        # Two codes have states of two sizes, so each of their passes starts afresh.
        options: dict[str, Any] = {"return_state": goes_on and len(inputs) == 1}
        results = [
            decoder(beliefs, state, **options)
            for decoder, beliefs, state in zip(self.decoders, inputs, states, strict=True)
        ]
        if len(results) == 1:
            return results[0]
        return _merge(results[0], results[1], lambda a, b: torch.cat([a, b], 1))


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
        of_a, of_b = beliefs.chunk(2, 1)
        if len(self.decoders) == 1:
            return self.decoders[0](_where(is_b, of_b, of_a))
        return _merge(self.decoders[1](of_b), self.decoders[0](of_a), lambda b, a: _where(is_b, b, a))


def _certain(llr: Tensor) -> Tensor:
    return llr.detach().sign() * -LOG_ZERO


def _where(frames: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return torch.where(frames.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)


def _by_user(b_first: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return torch.cat([_where(b_first, second, first), _where(b_first, first, second)], 1)


def _merge(one: Decoded, other: Decoded, join: Callable[[Tensor, Tensor], Tensor]) -> Decoded:
    return Decoded(
        join(one.posterior, other.posterior),
        join(one.extrinsic, other.extrinsic),
        join(one.message, other.message),
        converged=None
        if one.converged is None or other.converged is None
        else join(one.converged, other.converged),
    )
