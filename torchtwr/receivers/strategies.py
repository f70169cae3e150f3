"""One pass of each strategy: the order of its decoders, and their feedback to the detector."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtwr._util.labels import LOG_ZERO
from torchtwr.channels.observation import Observation
from torchtwr.decoders.beliefs import EVERYTHING, DecoderOutput, RequestedOutputs
from torchtwr.ops.demapping import squared_magnitude
from torchtwr.ops.stopping import where
from torchtwr.receivers.adapters import has_our_forward, own_decoded, takes_state

# From the decoders' feedback, or None in the first pass, to their new input.
Detect = Callable[[Tensor | None], Tensor]


class _Passes(nn.Module):
    """With one decoder for both users, or one for each."""

    def __init__(self, decoders: Sequence[nn.Module], k: int) -> None:
        super().__init__()
        self.decoders, self.k = nn.ModuleList(decoders), k

    @property
    def iterative(self) -> bool:
        return all(has_our_forward(each) and getattr(each, "iterative", False) for each in self.decoders)

    def _options(self, observation: Observation, needs: RequestedOutputs, trace: bool) -> dict[str, Any]:
        options: dict[str, Any] = {"needs": needs}
        if trace and self.iterative:
            options["trace"] = True
        if observation.permutation is not None:
            options["permutation"] = observation.permutation
        return options

    def _run(self, user: int, beliefs: Tensor, options: dict[str, Any]) -> DecoderOutput:
        decoder = self.decoders[user]
        if has_our_forward(decoder):
            return decoder(beliefs, **options)
        return own_decoded(decoder, beliefs, self.k, options["needs"], options)


class ParallelDecoding(_Passes):
    """Decodes all words at once, and feeds back the extrinsics."""

    def forward(
        self,
        detect: Detect,
        observation: Observation,
        last: DecoderOutput | None,
        has_next_pass: bool,
        needs: RequestedOutputs = EVERYTHING,
        trace: bool = False,
    ) -> DecoderOutput:
        beliefs = detect(None if last is None else last.extrinsic)
        options = self._options(
            observation, needs._replace(extrinsic=needs.extrinsic or has_next_pass), trace
        )
        if len(self.decoders) == 2:
            # Two codes have states of two sizes, so each of their passes starts afresh.
            of_a, of_b = (self._run(user, own, options) for user, own in enumerate(beliefs.chunk(2, 1)))
            return _merge(of_a, of_b, lambda a, b: torch.cat([a, b], 1))
        if self.iterative or takes_state(self.decoders[0]):
            # A kernel's state has a row per word, so only frames of one word can be selected in it.
            wanted = "internal" if has_next_pass and beliefs.shape[1] == 1 else has_next_pass
            options |= {"state": None if last is None else last.state, "return_state": wanted}
        return self._run(0, beliefs, options)


class SuccessiveCancellation(_Passes):
    """Decodes the stronger user of each frame, takes those decisions as true, and decodes the other."""

    def forward(
        self,
        detect: Detect,
        observation: Observation,
        last: DecoderOutput | None,
        has_next_pass: bool,
        needs: RequestedOutputs = EVERYTHING,
        trace: bool = False,
    ) -> DecoderOutput:
        strength = squared_magnitude(observation.gains).sum(2)
        options = self._options(observation, needs._replace(posterior=True), trace)
        # Equal powers must tie whatever the rounding of the phase; A then goes first.
        b_first = strength[:, 1] > strength[:, 0] * (1 + 1e-5)

        first = self._decode(detect(None if last is None else _certain(last.posterior)), b_first, options)
        decided = _certain(first.posterior)
        second = self._decode(
            detect(_by_user(b_first, decided, torch.zeros_like(decided))), ~b_first, options
        )
        return _merge(first, second, lambda one, other: _by_user(b_first, one, other))

    def _decode(self, beliefs: Tensor, is_b: Tensor, options: dict[str, Any]) -> DecoderOutput:
        if len(self.decoders) == 1:
            return self._run(0, _halves(beliefs, is_b[:, None]), options)
        of_a, of_b = beliefs.chunk(2, 1)
        by_a, by_b = self._run(0, of_a, options), self._run(1, of_b, options)
        return _merge(by_a, by_b, lambda a, b: where(is_b, b, a))


def _certain(llr: Tensor) -> Tensor:
    return llr.detach().sign() * -LOG_ZERO


def _by_user(b_first: Tensor, first: Tensor, second: Tensor) -> Tensor:
    words = torch.cat([first, second], 1)
    # On a CPU this test can save a copy. On a GPU it would force a synchronisation.
    is_in_order = b_first.is_cpu and not b_first.any()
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
