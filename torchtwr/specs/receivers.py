"""The options of a receiver, and of its training."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from torchtwr._util.errors import MAX_PATHS, InputError, nearest
from torchtwr.specs import decoders
from torchtwr.specs.channels import ChannelSettings, FrequencyOffset, PhaseNoise
from torchtwr.specs.fields import Count, Flag, Number, Points, Positive, Size, Table, Whole
from torchtwr.specs.link import LinkSpec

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

if TYPE_CHECKING:
    Algorithm = str
else:
    Algorithm = Annotated[Literal[decoders.ALGORITHMS], BeforeValidator(decoders.canonical_algorithm)]
NoiseModel = Literal["gaussian", "capped", "clipped", "known"]
NoiseScale = Annotated[Number, Field(ge=1e-3, le=1e3)]
FilterReach = Annotated[Whole, Field(ge=0, le=128)]


class ReceiverSettings(Table):
    receiver: Literal["joint", "xor", "parallel", "successive"] = "joint"
    iterations: Size = 10
    schedule: Literal["flooding", "layered"] = "flooding"
    early_stop: Flag = True
    outer_iterations: Size = 1
    algorithm: Algorithm = "exact"
    scale: Annotated[Positive, Field(le=16)] = 1.0
    scale_last: Flag = True
    offset: Annotated[Number, Field(ge=0, le=100)] = 0.0
    damping: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    channel_scale: Annotated[Positive, Field(le=16)] = 1.0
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
    def reported_iterations(self) -> list[int]:
        """The outer iterations before the last whose errors are counted too."""
        earlier = range(1, self.outer_iterations)
        if isinstance(self.report_iterations, bool):
            return list(earlier) if self.report_iterations else []
        return [iteration for iteration in earlier if iteration in self.report_iterations]


# The options that configure each default part, and so do not reach a part that is given.
OPTIONS_OF = {
    "decoder": {"algorithm", *decoders.OPTIONS} - {"early_stop"},
    "detector": {
        key for key in ReceiverSettings.model_fields if key.startswith(("noise", "mmse", "detector"))
    },
    "estimator": {"estimator", "assumed_frequency_offset", "assumed_phase_noise_deg"},
}
RECEIVER_KEYS = [*ReceiverSettings.model_fields, "strategy", "decoder", "check_rule", "backend", "learn"]


@dataclass(frozen=True)
class ReceiverSpec:
    """The arguments of a Receiver, without its weights. A part is a module, or None for the default."""

    link: LinkSpec
    settings: ReceiverSettings
    detector: Any = None
    decoder: Any = None  # a list, with one for each code that is decoded by itself
    estimator: Any = None
    check_rule: Any = None
    backend: str = "auto"
    senders: int | None = None
    implied: frozenset[str] = frozenset()  # the settings that were read from given parts, and not typed

    @property
    def traits(self) -> decoders.DecoderTraits:
        """Of A's default decoder."""
        return decoders.DECODERS[self.link.code.family, self.settings.algorithm]

    @property
    def arguments(self) -> dict[str, Any]:
        """Of Receiver, after the link."""
        options = self.settings.model_dump(include=self.settings.model_fields_set - {"weights"})
        options["strategy"] = options.pop("receiver", "joint")
        for key in ("detector", "decoder", "estimator", "check_rule", "backend", "senders"):
            if getattr(self, key) is not None:
                options[key] = getattr(self, key)
        return options

    def replace(self, **changes: Any) -> Self:
        """changes: fields, and keys of the settings. What a replaced part implied goes with it."""
        options = self.settings.model_dump(include=self.settings.model_fields_set)
        fields: dict[str, Any] = {}
        for role in changes.keys() & OPTIONS_OF.keys():
            for key in OPTIONS_OF[role] & (self.implied | {role}):
                options.pop(key, None)
        for key, value in changes.items():
            if key not in (*RECEIVER_KEYS, "link", "senders"):
                raise InputError(f"{key} is no key of a receiver. {nearest(key, [*RECEIVER_KEYS, 'link'])}")
            if key in ("detector", "estimator") and isinstance(value, str):
                options[key] = value
                fields[key] = None
            elif key in vars(self):
                fields[key] = value
            else:
                options["receiver" if key == "strategy" else key] = value
        settings = ReceiverSettings.checked(**options)
        return replace(self, **fields, settings=settings, implied=self.implied - changes.keys())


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

    @property
    def options(self) -> dict[str, Any]:
        """As those of a receiver."""
        options = {"scale": self.factor, "damping": self.damping, "channel_scale": self.channel_factor}
        noise = {"noise_model", "noise_scale", "noise_cap"}
        return options | (self.model_dump(include=noise) if noise & self.identity().keys() else {})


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
