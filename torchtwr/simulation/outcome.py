"""What a block of frames came to."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class Outcome:
    bit_errors: Tensor  # int64 [frames]
    stages: dict[str, Tensor] = field(default_factory=dict)  # bit errors per frame at earlier stages
    events: dict[str, Tensor] = field(default_factory=dict)  # 0 or 1 per frame

    def select(self, frames: slice) -> "Outcome":
        stages = {name: values[frames] for name, values in self.stages.items()}
        events = {name: values[frames] for name, values in self.events.items()}
        return Outcome(self.bit_errors[frames], stages, events)
