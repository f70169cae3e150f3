"""One pass of each strategy: the order of its decoders, and their feedback to the detector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr._util.labels import LOG_ZERO
from torchtwr._util.transforms import may_be_any
from torchtwr.channels.observation import Observation
from torchtwr.decoders.beliefs import DecoderOutput, RequestedOutputs
from torchtwr.ops.demapping import squared_magnitude
from torchtwr.ops.stopping import where
from torchtwr.receivers.adapters import AdaptedDecoder

# From the decoders' feedback, or None in the first pass, to their new input.
Detect = Callable[[Tensor | None], Tensor]


@dataclass
class Strategy:
    """One pass, with one decoder for both users or one for each."""

    decoders: Sequence[AdaptedDecoder]
    observation: Observation
    needs: RequestedOutputs
    trace: bool  # whether the decoders give their beliefs at each iteration

    def _decode(self, user: int, beliefs: Tensor, **options: Any) -> DecoderOutput:
        decoder = self.decoders[user]
        if self.observation.permutation is not None:
            options["permutation"] = self.observation.permutation
        # Of a user's decoder only its result tells whether it has a trace.
        if self.trace and (decoder.traits.trace or not decoder.traits.module):
            options["trace"] = True
        decoded = decoder.decode(beliefs, needs=self.needs, **options)
        if decoded.iterations is None and decoder.traits.module:
            return replace(decoded, iterations=beliefs.new_ones(beliefs.shape[:2], dtype=torch.int32))
        return decoded


class Decoding(nn.Module):
    """Holds a receiver's decoders. A forward hook on it sees the result of each pass."""

    def __init__(self, decoders: nn.ModuleList) -> None:
        super().__init__()
        self.decoders = decoders

    def forward(self, run: Callable[..., DecoderOutput], *arguments: Any) -> DecoderOutput:
        return run(*arguments)


class ParallelDecoding(Strategy):
    """Decodes all words at once, and feeds back the extrinsics."""

    def __call__(self, detect: Detect, last: DecoderOutput | None, has_next_pass: bool) -> DecoderOutput:
        beliefs = detect(None if last is None else last.extrinsic)
        self.needs = self.needs._replace(extrinsic=self.needs.extrinsic or has_next_pass)
        if len(self.decoders) == 2:
            # Two codes have states of two sizes, so each of their passes starts afresh.
            of_a, of_b = beliefs.chunk(2, 1)
            return _merge(self._decode(0, of_a), self._decode(1, of_b), lambda a, b: torch.cat([a, b], 1))
        if not self.decoders[0].traits.state:
            return self._decode(0, beliefs)
        # A kernel's state has a row per word, so only frames of one word can be selected in it.
        wanted = "internal" if has_next_pass and beliefs.shape[1] == 1 else has_next_pass
        state = None if last is None else last.state
        return self._decode(0, beliefs, state=state, return_state=wanted)


class SuccessiveCancellation(Strategy):
    """Decodes the stronger user of each frame, takes those decisions as true, and decodes the other."""

    def __call__(self, detect: Detect, last: DecoderOutput | None, has_next_pass: bool) -> DecoderOutput:
        self.needs = self.needs._replace(posterior=True)
        strength = squared_magnitude(self.observation.gains).sum(2)
        # Equal powers must tie whatever the rounding of the phase; A then goes first.
        b_first = strength[:, 1] > strength[:, 0] * (1 + 1e-5)

        beliefs = detect(None if last is None else _certain(last.posterior))
        first = self._decode_one(beliefs, b_first)
        decided = _certain(first.posterior)
        beliefs = detect(_by_user(b_first, decided, torch.zeros_like(decided)))
        second = self._decode_one(beliefs, ~b_first)
        return _merge(first, second, lambda one, other: _by_user(b_first, one, other))

    def _decode_one(self, beliefs: Tensor, is_b: Tensor) -> DecoderOutput:
        if len(self.decoders) == 1:
            return self._decode(0, _halves(beliefs, is_b[:, None]))
        of_a, of_b = beliefs.chunk(2, 1)
        return _merge(self._decode(0, of_a), self._decode(1, of_b), lambda a, b: where(is_b, b, a))


def _certain(llr: Tensor) -> Tensor:
    return llr.detach().sign() * -LOG_ZERO


def _by_user(b_first: Tensor, first: Tensor, second: Tensor) -> Tensor:
    words = torch.cat([first, second], 1)
    # On a CPU this test can save a copy. On a GPU it would force a synchronisation.
    is_in_order = b_first.is_cpu and not may_be_any(b_first)
    return words if is_in_order else _halves(words, torch.stack([b_first, ~b_first], 1))


def _halves(words: Tensor, upper: Tensor) -> Tensor:
    """Of words [frames, 2 * codewords, ...] the halves that bool upper [frames, halves] names, in a row."""
    rows = upper + 2 * torch.arange(len(upper), device=upper.device)[:, None]
    halves = words.unflatten(1, (2, words.shape[1] // 2)).flatten(0, 1)
    return halves.index_select(0, rows.flatten()).unflatten(0, rows.shape).flatten(1, 2)


def _merge(
    one: DecoderOutput, other: DecoderOutput, join: Callable[[Tensor, Tensor], Tensor]
) -> DecoderOutput:
    """The fields that both have, but for the state."""
    pairs = {name: (value, getattr(other, name)) for name, value in vars(one).items() if name != "state"}
    shared = {
        name: (a, b)
        for name, (a, b) in pairs.items()
        if a is not None and b is not None and a.shape == b.shape
    }
    return DecoderOutput(**{name: join(*pair) for name, pair in shared.items()})
