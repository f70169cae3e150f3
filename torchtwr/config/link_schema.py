"""The tables of an experiment file that describe the link: code, modulation and channel."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from torchtwr.settings.fields import (
    ComplexList,
    Flag,
    Number,
    Octal,
    Positive,
    Seed,
    Size,
    Table,
    Whole,
    as_list,
)

CONSTRUCTION_KEYS = {
    "regular": ("n", "variable_degree", "check_degree"),
    "irregular": ("n", "rate", "degrees"),
    "euclidean": ("order", "stride"),
}


class LDPCSpec(Table):
    type: Literal["ldpc"] = "ldpc"
    file: str | None = None
    construction: Literal["regular", "irregular", "euclidean"] | None = None
    n: Size | None = None
    variable_degree: Size | None = None
    check_degree: Size | None = None
    rate: Positive | None = None
    degrees: dict[int, Positive] | None = None
    order: Size | None = None
    stride: Size | None = None
    seed: Seed = 0
    crc: Flag = False

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.file is None) == (self.construction is None):
            raise ValueError(f"give either file, or construction ({', '.join(CONSTRUCTION_KEYS)})")
        needed = CONSTRUCTION_KEYS.get(self.construction or "", ())
        source = f"the {self.construction} construction" if self.construction else "a code from a file"
        for key in dict.fromkeys(key for keys in CONSTRUCTION_KEYS.values() for key in keys):
            if (getattr(self, key) is None) == (key in needed):
                raise ValueError(f"{source} {'needs' if key in needed else 'takes no'} {key}")
        return self


class UncodedSpec(Table):
    type: Literal["uncoded"]
    message_bits: Size = 1000


class _TrellisCodeSpec(Table):
    generators: Annotated[list[Octal], Field(min_length=1, max_length=16)]
    message_bits: Size
    terminate: Flag = True
    puncture: list[Literal[0, 1]] | None = None


class ConvolutionalSpec(_TrellisCodeSpec):
    type: Literal["convolutional"]
    feedback: Octal | None = None


class TurboSpec(_TrellisCodeSpec):
    type: Literal["turbo"]
    feedback: Octal
    interleaver: Literal["fixed", "per-frame"] | list[int] = "fixed"
    seed: Seed = 0


CodeSpec = Annotated[LDPCSpec | ConvolutionalSpec | TurboSpec | UncodedSpec, Field(discriminator="type")]


Labeling = Literal["gray", "natural", "sp", "msp", "msew"] | list[Whole]


class ModulationSpec(Table):
    type: Literal["bpsk", "qpsk", "8psk", "16qam", "custom"] = "bpsk"
    points: ComplexList | None = None
    labeling: Labeling = "gray"
    labeling_b: Labeling | None = None
    codewords: Literal["one", "per-bit"] = "one"
    interleave: Flag = False

    @model_validator(mode="after")
    def _has_points_if_custom(self) -> Self:
        if (self.type == "custom") != (self.points is not None):
            raise ValueError('type = "custom" and points go together')
        return self


Power = Annotated[Number, Field(ge=1e-12, le=1e12)]
PulseSamples = Annotated[list[Number], Field(min_length=1, max_length=8192)]
Profile = Annotated[list[Annotated[Number, Field(ge=0)]], Field(min_length=1, max_length=256)]


class _Channel(Table):
    powers: Annotated[list[Power], BeforeValidator(as_list), Field(min_length=1, max_length=2)] | None = None
    estimation_error: Annotated[Number, Field(ge=0, le=100)] = 0.0


class PhasedSpec(_Channel):
    phase_deg: Number | tuple[Number, Number] = 0.0

    @property
    def phase_range(self) -> tuple[float, float]:
        ends = as_list(self.phase_deg)
        return min(ends), max(ends)


class FlatSpec(PhasedSpec):
    type: Literal["flat"] = "flat"


class AsynchronousSpec(PhasedSpec):
    type: Literal["asynchronous"]
    pulse: Literal["rectangular", "rrc"] | PulseSamples = "rectangular"
    rolloff: Annotated[Number, Field(ge=0, le=1)] | None = None
    samples_per_symbol: Size | None = None
    symbol_offset: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    frame_offset: Whole | tuple[Whole, Whole] = 0

    @model_validator(mode="after")
    def _describes_one_pulse(self) -> Self:
        if self.pulse == "rrc" and self.rolloff is None:
            raise ValueError('pulse = "rrc" needs a rolloff from 0 to 1')
        if self.pulse != "rrc" and self.rolloff is not None:
            raise ValueError('rolloff is for pulse = "rrc"')
        if isinstance(self.pulse, list) != (self.samples_per_symbol is not None):
            raise ValueError("a pulse given as samples and samples_per_symbol go together")
        return self

    @property
    def frame_offsets(self) -> tuple[int, int] | None:
        ends = as_list(self.frame_offset)
        return (min(ends), max(ends)) if any(ends) else None


class RayleighSpec(_Channel):
    type: Literal["rayleigh"]
    gains: Literal["complex", "real"] = "complex"
    fading: Literal["fast", "block"] = "fast"


class OFDMSpec(_Channel):
    type: Literal["ofdm"]
    taps: Size = 8
    subcarriers: Size = 512


class MultipathSpec(_Channel):
    type: Literal["multipath"]
    taps_a: ComplexList | None = None
    taps_b: ComplexList | None = None
    profile: Profile | None = None
    gains: Literal["complex", "real"] = "complex"

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.taps_a is None) == (self.profile is None) or (self.profile and self.taps_b):
            raise ValueError("give either taps_a and taps_b, or the power profile of taps drawn per frame")
        if self.profile is None and self.gains != "complex":
            raise ValueError("gains is for taps drawn from a profile")
        if not all(any(taps) for taps in (self.taps_a, self.taps_b, self.profile) if taps):
            raise ValueError("some tap must differ from zero")
        return self


ChannelSpec = Annotated[
    FlatSpec | RayleighSpec | OFDMSpec | MultipathSpec | AsynchronousSpec, Field(discriminator="type")
]


class LinkSpec(Table):
    """The link of one curve, with its overrides applied."""

    users: int
    code: CodeSpec
    code_b: CodeSpec | None
    modulation: ModulationSpec
    channel: ChannelSpec

    @property
    def powers(self) -> list[float]:
        return self.channel.powers or [1.0] * self.users
