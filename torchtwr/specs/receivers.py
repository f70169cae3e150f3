"""The options of a receiver, and of its training."""

from typing import Annotated, Literal

from pydantic import Field

from torchtwr._util.errors import MAX_PATHS
from torchtwr.specs.channels import ChannelSettings, FrequencyOffset, PhaseNoise
from torchtwr.specs.fields import Count, Flag, Number, Points, Positive, Size, Table, Whole

STRATEGIES = ("joint", "xor", "parallel", "successive")
# The options that weights are not tied to.
MEASURING_KEYS = (
    "weights",
    "constant",
    "early_stop",
    "report_iterations",
    "offset_resolution",
    "estimator",
    "assumed_frequency_offset",
    "assumed_phase_noise_deg",
)

NoiseModel = Literal["gaussian", "capped", "clipped", "known"]
NoiseScale = Annotated[Number, Field(ge=1e-3, le=1e3)]
FilterReach = Annotated[Whole, Field(ge=0, le=128)]


class ReceiverSettings(Table):
    receiver: Literal["joint", "xor", "parallel", "successive"] = "joint"
    iterations: Size = 10
    schedule: Literal["flooding", "layered"] = "flooding"
    early_stop: Flag = True
    outer_iterations: Size = 1
    algorithm: Literal["exact", "max-log", "viterbi", "list"] = "exact"
    scale: Annotated[Positive, Field(le=16)] = 1.0
    offset: Annotated[Number, Field(ge=0, le=100)] = 0.0
    list_size: Annotated[Size, Field(le=MAX_PATHS)] = 100
    survivors: Size | None = None
    detector: Literal["bcjr", "merged", "mmse", "neural"] | None = None
    noise_model: NoiseModel = "gaussian"
    noise_scale: NoiseScale = 1.0
    noise_cap: Positive = 5.0
    mmse_causal: FilterReach = 5
    mmse_noncausal: FilterReach = 9
    mmse_filters: Literal["sum", "per-user"] | None = None
    detector_memory: FilterReach | None = None
    offset_resolution: Literal["crc", "magnitude"] = "crc"
    estimator: Literal["genie", "pilots", "code-aided"] = "genie"
    assumed_frequency_offset: FrequencyOffset | None = None
    assumed_phase_noise_deg: PhaseNoise | None = None
    weights: Annotated[str, Field(min_length=1)] | None = None
    constant: Positive | None = None
    report_iterations: Flag | list[Size] = False

    def oscillators(self, channel: ChannelSettings) -> tuple[float, float]:
        """The frequency offset and the phase noise that the estimator assumes."""
        offset, noise = self.assumed_frequency_offset, self.assumed_phase_noise_deg
        return (
            channel.frequency_offset if offset is None else offset,
            channel.phase_noise_deg if noise is None else noise,
        )

    @property
    def searches(self) -> bool:
        """Whether the decoder looks for the best paths, and so has no extrinsics."""
        return self.algorithm in ("viterbi", "list")

    @property
    def reported_iterations(self) -> list[int]:
        """The outer iterations before the last whose errors are counted too."""
        earlier = range(1, self.outer_iterations)
        if isinstance(self.report_iterations, bool):
            return list(earlier) if self.report_iterations else []
        return [iteration for iteration in earlier if iteration in self.report_iterations]


class Learn(Table):
    """Which parts of a receiver have weights."""

    tanner: Literal["scalar", "per-iteration", "per-edge", "per-edge-iteration"] | None = None
    tie_shifts: Flag = False
    loop: Flag = False
    turbo: Flag = False
    branches: Flag = False
    mmse: Flag = False


class Tuning(Table):
    """The constants of the exact algorithm that a search chose. These defaults change nothing."""

    factor: Positive = 1.0  # as `scale`
    damping: Number = 0.0  # of the check messages
    channel_factor: Positive = 1.0
    noise_model: NoiseModel = "gaussian"
    noise_scale: NoiseScale = 1.0
    noise_cap: Positive = 5.0


class TrainingSettings(Table):
    db: Annotated[Points, Field(max_length=2)]
    loss: Literal["cross-entropy", "soft-ber", "frame", "detector"] = "cross-entropy"
    discount: Annotated[Number, Field(ge=0, le=1)] = 0.5
    steps: Annotated[Count, Field(le=10_000_000)] = 500
    batch_frames: Size = 32
    hard_frames: Annotated[Size, Field(le=1000)] = 1
    learning_rate: Positive = 0.02
    gradient_clip: Positive = 1.0
    metric: Literal["ber", "fer"] = "ber"
    validate_every: Count = 100
    validation_frames: Size = 1024
