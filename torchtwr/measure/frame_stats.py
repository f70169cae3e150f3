"""What each frame of a block came to, and the metrics that give its further values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchtwr._util.errors import InputError
from torchtwr._util.records import cloned
from torchtwr.link.frames import Frames
from torchtwr.measure.counts import CURVE, Counts, Errors, Moments, SeriesKey
from torchtwr.receivers.output import ReceiverOutput

# To a value for each frame, [frames].
Metric = Callable[[Frames, ReceiverOutput], Any]

# Measured in every run. One that gives None has no value for that receiver.
BUILT_IN_METRICS: dict[str, Metric] = {
    "iterations": lambda frames, received: received.iterations,
}


@dataclass(frozen=True)
class FrameStats:
    """Every tensor is [frames]."""

    errors: dict[SeriesKey, Tensor]  # wrong bits
    events: dict[str, Tensor] = field(default_factory=dict)  # 0 or 1, of the curve
    values: dict[SeriesKey, dict[str, Tensor]] = field(default_factory=dict)  # by metric
    timings: dict[str, tuple[int, float]] = field(default_factory=dict)  # as in Counts

    @property
    def bit_errors(self) -> Tensor:
        return self.errors[CURVE]

    @property
    def stages(self) -> dict[str, Tensor]:
        """The wrong bits of the further series, by name."""
        return {key.name: errors for key, errors in self.errors.items() if key != CURVE}

    def summed(self) -> Counts:
        products = {name: self.bit_errors * errors for name, errors in self.stages.items()}
        return Counts(
            frames=len(self.bit_errors),
            errors=_errors(self.bit_errors),
            stages={name: _errors(errors) for name, errors in self.stages.items()},
            events={name: int(tally.sum()) for name, tally in self.events.items()},
            overlaps={name: (int(each.count_nonzero()), int(each.sum())) for name, each in products.items()},
            timings=self.timings,
            values={
                key.name: {name: _moments(each) for name, each in values.items()}
                for key, values in self.values.items()
                if values
            },
            kinds={key.name: key.kind for key in self.errors if key.kind == "iteration"},
        )


def _errors(bit_errors: Tensor) -> Errors:
    return Errors(*torch.stack([bit_errors.sign(), bit_errors, bit_errors.square()]).sum(-1).tolist())


def _moments(values: Tensor) -> Moments:
    values = values.double()
    return Moments(len(values), *torch.stack([values, values.square()]).sum(-1).tolist())


def metric_values(
    metrics: Mapping[str, Metric], frames: Frames, received: ReceiverOutput
) -> dict[str, Tensor]:
    """Those of the built-in metrics, and of a user's, each of which gets its own copy of the arguments."""
    built_in = {name: metric(frames, received) for name, metric in BUILT_IN_METRICS.items()}
    values = {name: each for name, each in built_in.items() if each is not None}
    for name, metric in metrics.items():
        values[name] = _checked(name, metric(cloned(frames), cloned(received)), len(frames.messages))
    return values


def _checked(name: str, result: Any, frames: int) -> Tensor:
    wish = f"The metric {name!r} must give a real number for each frame, shape [{frames}]"
    try:
        values = torch.as_tensor(result)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{wish}, but gave {result!r:.60}.") from None
    if values.shape != (frames,) or values.is_complex():
        raise InputError(f"{wish}, but gave {values.dtype} of shape {list(values.shape)}.")
    values = values.to(torch.float64, copy=True)
    if not values.square().isfinite().all():
        raise InputError(f"{wish}, but gave {values[~values.square().isfinite()][0].item()}.")
    return values
