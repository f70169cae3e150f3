"""The relay's decisions as arrays, for people and files."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchtwr.measure.protocols import RelayDecision, RelayProtocol, decisions


@dataclass(frozen=True)
class Decisions:
    curve: str
    content: str  # "message" or "codeword": which of the two `bits` is the XOR of
    frame: np.ndarray  # [frames]: their places in the file, or the numbers that a run gave them
    bits: np.ndarray  # uint8 [frames, bits], a frame's codewords one after another
    llr: np.ndarray  # float32, likewise
    status: np.ndarray  # str [frames]
    offset: np.ndarray | None = None  # [frames], B's frame offset, if the relay looks for it
    bit_errors: np.ndarray | None = None  # [frames], if the true bits are known
    changed: np.ndarray | None = None  # bool [frames], whether the run that saved them decided otherwise
    start: np.ndarray | None = None  # [frames], the sample of a capture at the centre of the first symbol
    # From an estimator, each [frames, users]: at the first symbol; in cycles per symbol; and Es/N0.
    gains: np.ndarray | None = None
    frequency_offset: np.ndarray | None = None
    snr_db: np.ndarray | None = None

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def select(self, frames: np.ndarray | slice) -> "Decisions":
        return replace(self, **{name: value[frames] for name, value in self.arrays.items()})  # type: ignore[arg-type]

    @staticmethod
    def joined(parts: list["Decisions"]) -> "Decisions":
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].arrays}
        return replace(parts[0], **arrays)  # type: ignore[arg-type]


def content_of(protocol: RelayProtocol) -> str:
    """What the experiment counts, unless the relay cannot undo a frame offset and so has no message."""
    shifted = protocol.link.frame_offsets and protocol.settings.receiver == "xor"
    return "codeword" if protocol.count == "codeword" or shifted else "message"


def decisions_of(curve: str, protocol: RelayProtocol, decided: RelayDecision, first: int) -> Decisions:
    """first: the number of the first frame."""
    content, llr = content_of(protocol), decided.received.final
    if content == "message":
        assert decided.message is not None
        llr = decided.message[..., : protocol.link.k]
    llr = llr.flatten(1).cpu()
    offset = None if decided.found is None else decided.found.offsets.cpu().numpy()
    frames, status = first + np.arange(len(llr)), _status(protocol, decided)
    return Decisions(curve, content, frames, decisions(llr).numpy(), llr.numpy(), status, offset)


def _status(protocol: RelayProtocol, decided: RelayDecision) -> np.ndarray:
    """The first fault that applies."""
    link = protocol.link
    vouched = decided.received.converged
    checked = decided.received.checked
    faults = {}
    if decided.found is not None:
        faults["offset_unresolved"] = decided.found.matches == 0
        faults["offset_ambiguous"] = decided.found.matches > 1
    if link.crc is not None and decided.message is not None:
        message = decisions(decided.message)
        # Erased bits give the zero message, whose checksum is right for two users.
        is_telling = message.bool().any(2).all(1) & (content_of(protocol) == "message")
        if link.users == 2:  # the checksum is affine, and its constant cancels between two messages
            message = message ^ link.crc.append(torch.zeros_like(message[..., : link.k]))
        faults["crc_failed"] = ~link.crc.passes(message).all(1)
        vouched = vouched | (is_telling & ~faults["crc_failed"])
    unconverged = ~vouched if checked is None else ~vouched & checked
    faults = {"unconverged": unconverged, **faults, "unchecked": ~vouched}
    return np.select([fault.cpu().numpy() for fault in faults.values()], list(faults), "converged")
