"""What becomes of drawn frames: the relay decodes, perhaps broadcasts, and the errors are counted."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtwr._util.labels import take
from torchtwr._util.modules import is_ours, switched_off
from torchtwr.channels.observation import Observation
from torchtwr.link.frames import Frames
from torchtwr.link.link import Link
from torchtwr.measure.counts import CURVE, SeriesKey
from torchtwr.measure.frame_stats import FrameStats, Metric
from torchtwr.receivers import offsets
from torchtwr.receivers.baselines import classical
from torchtwr.receivers.output import ReceiverOutput
from torchtwr.receivers.receiver import Receiver
from torchtwr.receivers.slices import InSlices
from torchtwr.specs.receivers import ReceiverSpec


def iteration_key(iteration: int) -> SeriesKey:
    return SeriesKey("iteration", f"iteration {iteration}")


def decisions(llr: Tensor) -> Tensor:
    return (llr < 0).view(torch.uint8)


def bit_errors(decided: Tensor, truth: Tensor) -> Tensor:
    """Per frame. Decisions beyond the truth's length are a CRC, which is not counted."""
    return (decided[..., : truth.shape[-1]] ^ truth).flatten(1).sum(1, dtype=torch.int32).long()


@dataclass(frozen=True)
class RelayDecision:
    """What the relay makes of its samples alone."""

    received: ReceiverOutput
    message: Tensor | None  # LLRs [frames, codewords, k], CRC included; None while a frame offset remains
    word: Tensor | None  # the decided codeword, where it is needed; aligned if there is a message
    found: offsets.Resolution | None = None


class RelayProtocol:
    """The relay decodes the XOR, and for "end-to-end" broadcasts it."""

    def __init__(self, link: Link, receiver: Receiver, count: str, broadcast: str) -> None:
        self.link, self.settings, self.count = link, receiver.settings, count
        self.metrics: dict[str, Metric] = {}  # here, so that they are copied with the receiver
        self.relay = InSlices(receiver)
        self.end_to_end = count == "end-to-end"
        # Whether the relay broadcasts the word that it decided, and does not encode its message again.
        self.forwards_decisions = self.end_to_end and broadcast == "decided"
        self.outputs = {"codeword": count == "codeword" or self.forwards_decisions}
        if self.end_to_end:
            downlink_receiver = Receiver(
                link, **ReceiverSpec(link.spec, self.settings, backend=receiver.backend, senders=1).arguments
            )
            self.downlink_receiver = InSlices(downlink_receiver)

    def decide(self, heard: Observation) -> RelayDecision:
        """The relay's part, for simulated and recorded samples alike."""
        received = self.receive(heard)
        word = decisions(received.final) if self.forwards_decisions else None
        return RelayDecision(received, received.message, word)

    def receive(self, heard: Observation) -> ReceiverOutput:
        return self.relay(heard, history=bool(self.settings.reported_iterations), **self.outputs)

    def count_errors(self, frames: Frames, decided: RelayDecision, generator: torch.Generator) -> FrameStats:
        if not self.end_to_end:
            return self._at_relay(frames, decided.received)
        word = decided.word
        if word is None:
            word = self._encoded(frames, decisions(decided.received.message))
        return self._at_users(frames, word, generator)

    def _encoded(self, frames: Frames, message: Tensor) -> Tensor:
        return self.link.encode(message, frames.observation.permutation)

    def _at_relay(self, frames: Frames, received: ReceiverOutput) -> FrameStats:
        truth = frames.xor_codeword if self.count == "codeword" else frames.xor_message
        outputs = {CURVE: received.final}
        for iteration in self.settings.reported_iterations:
            outputs[iteration_key(iteration)] = received.history[iteration - 1]
        return FrameStats({key: bit_errors(decisions(llr), truth) for key, llr in outputs.items()})

    def _at_users(self, frames: Frames, word: Tensor, generator: torch.Generator) -> FrameStats:
        """Each user XORs what it decodes with its own message, so its errors are those of the XOR."""
        heard = self._broadcast(frames, word, generator)
        at_a, at_b = (bit_errors(decisions(each.message), frames.xor_message) for each in heard)
        return FrameStats({CURVE: at_a + at_b})

    def _broadcast(
        self, frames: Frames, word: Tensor, generator: torch.Generator, codeword: bool = False
    ) -> list[ReceiverOutput]:
        return [
            self.downlink_receiver(self.link.broadcast(word, frames, user, generator), codeword=codeword)
            for user in (0, 1)
        ]


class OffsetProtocol(RelayProtocol):
    """With frame offsets the relay decodes A's word plus a shift of B's, and someone has to find the shift.

    The relay does so if it decodes both words, or by magnitudes. Otherwise the users do, from the broadcast.
    """

    def __init__(self, link: Link, receiver: Receiver, count: str, broadcast: str) -> None:
        super().__init__(link, receiver, count, broadcast)
        assert link.frame_offsets is not None
        self.offset_range, self.knows_b = link.frame_offsets, self.settings.receiver != "xor"
        self.outputs = {"codeword": True, "word_of_b": self.knows_b}
        self.by_magnitude = None
        if self.settings.offset_resolution == "magnitude":
            # Ours lose their weights here, as stored counts have it. A researcher's own parts stay.
            has_rule = any(getattr(part, "check_rule", None) is not None for part in receiver.parts)
            is_own = has_rule or not all(is_ours(type(part)) for part in receiver.parts)
            self.by_magnitude = InSlices(receiver if is_own else classical(receiver, link, early_stop=False))

    def decide(self, heard: Observation) -> RelayDecision:
        received = self.receive(heard)
        of_b = None if received.word_of_b is None else decisions(received.word_of_b)
        found = self._resolve_at_relay(heard, of_b)
        if found is None or received.word_of_b is None:
            return RelayDecision(received, None, decisions(received.final), found)
        aligned = self._aligned(received.final, received.word_of_b, found.offsets)
        return RelayDecision(received, self._message(aligned), decisions(aligned), found)

    def _aligned(self, mixed: Tensor, of_b: Tensor, shifts: Tensor) -> Tensor:
        """LLRs of the XOR with B's word shifted back: three decisions each, as sure as the weakest."""
        terms = torch.stack([mixed, of_b, self.link.delayed(of_b, -shifts)])
        # Zero would lose the decision, which is the sign.
        size = terms.abs().amin(0).clamp(min=torch.finfo(mixed.dtype).tiny)
        signed = torch.where(decisions(terms).sum(0) % 2 == 1, -size, size)
        return torch.where(shifts[:, None, None] == 0, mixed, signed)

    def count_errors(self, frames: Frames, decided: RelayDecision, generator: torch.Generator) -> FrameStats:
        word, found = decided.word, decided.found
        assert frames.offsets is not None and word is not None
        events = {} if found is None else found.events(frames.offsets)
        if self.count == "codeword":
            return replace(self._at_relay(frames, decided.received), events=events)
        if not self.end_to_end:
            return FrameStats({CURVE: bit_errors(self._message(word), frames.xor_message)}, events)
        word = word if self.forwards_decisions else self._encoded(frames, self._message(word))
        if self.knows_b:
            return replace(self._at_users(frames, word, generator), events=events)
        return self._resolve_at_users(frames, word, found, generator)

    def _message(self, word: Tensor) -> Tensor:
        positions = self.link.codes[0].get_buffer("message_positions")
        return take(word.flatten(0, 1), positions).unflatten(0, word.shape[:2])

    def _by_crc(self, word_under: Callable[[Tensor], Tensor], frames: int) -> offsets.Resolution:
        def passes(offset: int) -> Tensor:
            assert self.link.crc is not None
            word = word_under(torch.full((frames,), offset, device=self.link.device))
            return self.link.crc.passes(self._message(word)).all(1)

        return offsets.resolve(self.offset_range, passes)

    def _resolve_at_relay(self, heard: Observation, of_b: Tensor | None) -> offsets.Resolution | None:
        if (relay := self.by_magnitude) is not None:
            # A decoder that stops early has small LLRs exactly when it does well.
            with switched_off("early_stop", [relay.receiver]):
                return offsets.resolve_by_magnitude(
                    self.offset_range, heard, lambda erased: relay(erased, codeword=True).final
                )
        if of_b is None or self.link.crc is None:
            return None
        return self._by_crc(lambda guess: self.link.delayed(of_b, -guess), len(of_b))

    def _resolve_at_users(
        self, frames: Frames, word: Tensor, told: offsets.Resolution | None, generator: torch.Generator
    ) -> FrameStats:
        """told: the relay's estimate, which the users then take as true."""
        assert frames.offsets is not None
        at_a, at_b = (decisions(each.final) for each in self._broadcast(frames, word, generator, True))
        own_a, own_b = frames.codewords.unbind(1)
        words_under = [
            lambda guess: at_b ^ self.link.delayed(own_b, guess),  # A's word, as B finds it
            lambda guess: self.link.delayed(at_a ^ own_a, -guess),
        ]
        errors, events = [], []
        for sender, word_under in enumerate(words_under):
            found = self._by_crc(word_under, len(word)) if told is None else told
            errors.append(bit_errors(self._message(word_under(found.offsets)), frames.messages[:, sender]))
            events.append(found.events(frames.offsets))
        at_either = {name: events[0][name] | events[1][name] for name in events[0]}
        return FrameStats({CURVE: errors[0] + errors[1]}, at_either)
