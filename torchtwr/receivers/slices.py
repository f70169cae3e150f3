"""Runs a receiver on as many frames at a time as fit the memory."""

import torch

from torchtwr.channels.observation import Observation
from torchtwr.ops.memory import values_that_fit
from torchtwr.receivers.output import ReceiverOutput
from torchtwr.receivers.receiver import Receiver

# The detector's likelihoods of one slice.
CPU_VALUES = 1 << 24
# The allocator reuses smaller ones, but below so many frames the calls into torch cost more.
CACHED_VALUES, MIN_CACHED_FRAMES = 6 << 20, 64
# A receiver holds about this many bytes for each of those values.
BYTES_PER_VALUE = 256
LANES = 16


def values_per_frame(receiver: Receiver) -> int:
    mapping = receiver.mapping
    return mapping.layout.symbols * getattr(
        receiver.detector, "values_per_symbol", max(mapping.members.numel(), 64)
    )


def frames_that_fit(receiver: Receiver, device: torch.device) -> int:
    per_frame = values_per_frame(receiver)
    if device.type == "cpu":
        frames = min(CPU_VALUES // per_frame, max(CACHED_VALUES // per_frame, MIN_CACHED_FRAMES))
    else:
        frames = values_that_fit(device, BYTES_PER_VALUE) // per_frame
    return max(1, frames // LANES) * LANES


class InSlices:
    """Frames do not affect each other, so the size of the slices changes no result."""

    def __init__(self, receiver: Receiver) -> None:
        self.receiver = receiver
        self.most_frames: int | None = None

    def __call__(self, observation: Observation, **wanted: bool) -> ReceiverOutput:
        frames = len(observation.samples)
        while True:
            size = self.most_frames or frames_that_fit(self.receiver, observation.samples.device)
            try:
                starts = range(0, frames, size)
                parts = [self.receiver(observation.select(slice(at, at + size)), **wanted) for at in starts]
                return parts[0] if len(parts) == 1 else ReceiverOutput.joined(parts)
            except torch.OutOfMemoryError:
                if min(size, frames) == 1:
                    raise
                self.most_frames = min(size, frames) // 2
