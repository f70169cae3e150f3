"""The options of each channel."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, create_model, model_validator

from torchtwr.specs.fields import ComplexList, Number, Size, Table, Whole, as_list

Power = Annotated[Number, Field(ge=1e-12, le=1e12)]
PulseSamples = Annotated[list[Number], Field(min_length=1, max_length=8192)]
Profile = Annotated[list[Annotated[Number, Field(ge=0)]], Field(min_length=1, max_length=256)]
Phase = Number | tuple[Number, Number]
FrequencyOffset = Annotated[Number, Field(ge=0, le=0.5)]
PhaseNoise = Annotated[Number, Field(ge=0, le=180)]
Gains = Literal["complex", "real"]


def ends(value: Any) -> tuple[Any, Any]:
    """The lowest and highest of a number or a range."""
    return min(as_list(value)), max(as_list(value))


class ChannelSettings(Table):
    """What every channel takes."""

    type: str = "own"
    powers: Annotated[list[Power], BeforeValidator(as_list), Field(min_length=1, max_length=2)] | None = None
    estimation_error: Annotated[Number, Field(ge=0, le=100)] = 0.0
    burst_share: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    burst_length: Annotated[Number, Field(ge=1, le=1e6)] = 1.0
    burst_power_db: Annotated[Number, Field(ge=0, le=100)] = 10.0
    frequency_offset: FrequencyOffset = 0.0
    phase_noise_deg: PhaseNoise = 0.0

    @property
    def drifts(self) -> bool:
        return bool(self.frequency_offset or self.phase_noise_deg)

    @property
    def is_flat_and_slow(self) -> bool:
        """Whether each gain is constant over a frame, oscillators aside. Assumed of a custom channel."""
        return self.type in ("flat", "own") or getattr(self, "fading", None) == "block"

    @property
    def frame_offsets(self) -> tuple[int, int] | None:
        """The range of B's delay in whole symbols, if transmission is continuous."""
        offsets = ends(getattr(self, "frame_offset", 0))
        return offsets if any(offsets) else None


class AsynchronousSettings(ChannelSettings):
    type: Literal["asynchronous"] = "asynchronous"
    phase_deg: Phase = 0.0
    pulse: Literal["rectangular", "rrc"] | PulseSamples = "rectangular"
    rolloff: Annotated[Number, Field(ge=0, le=1)] | None = None
    samples_per_symbol: Size | None = None
    symbol_offset: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    frame_offset: Whole | tuple[Whole, Whole] = 0

    @model_validator(mode="after")
    def _describes_one_pulse(self) -> Self:
        if self.burst_share:
            raise ValueError("bursts need white noise, and that of the matched filters is correlated")
        if self.pulse == "rrc" and self.rolloff is None:
            raise ValueError('pulse = "rrc" needs a rolloff from 0 to 1')
        if self.pulse != "rrc" and self.rolloff is not None:
            raise ValueError('rolloff is for pulse = "rrc"')
        if isinstance(self.pulse, list) != (self.samples_per_symbol is not None):
            raise ValueError("a pulse given as samples and samples_per_symbol go together")
        return self


class MultipathSettings(ChannelSettings):
    type: Literal["multipath"] = "multipath"
    taps_a: ComplexList | None = None
    taps_b: ComplexList | None = None
    profile: Profile | None = None
    gains: Gains = "complex"

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.taps_a is None) == (self.profile is None) or (self.profile and self.taps_b):
            raise ValueError("give either taps_a and taps_b, or the power profile of taps drawn per frame")
        if self.profile is None and self.gains != "complex":
            raise ValueError("gains is for taps drawn from a profile")
        if not all(any(taps) for taps in (self.taps_a, self.taps_b, self.profile) if taps):
            raise ValueError("some tap must differ from zero")
        return self


def _table(name: str, **options: Any) -> type[ChannelSettings]:
    """options: the type and default of each."""
    choice: Any = Literal[name]
    return create_model(f"{name.title()}Settings", __base__=ChannelSettings, type=(choice, name), **options)


# A line each. The Channel whose `type_name` is the first word takes these options as its arguments.
_TABLES: list[type[ChannelSettings]] = [
    _table("flat", phase_deg=(Phase, 0.0)),
    _table("rayleigh", gains=(Gains, "complex"), fading=(Literal["fast", "block"], "fast")),
    _table("ofdm", taps=(Size, 8), subcarriers=(Annotated[Size, Field(le=65_536)], 512)),
    MultipathSettings,
    AsynchronousSettings,
]
CHANNELS = {table.model_fields["type"].default: table for table in _TABLES}
# Pickle looks a class up by its name.
globals().update({table.__name__: table for table in _TABLES})
