"""What every decoder takes and gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchtwr.ops.weighting import Weighted
from torchtwr.specs.decoders import DECODERS, DecoderTraits


class RequestedOutputs(NamedTuple):
    """The beliefs that a receiver will read. A decoder may leave the others without positions."""

    posterior: bool = True
    extrinsic: bool = True
    message: bool = True
    labels: bool = True  # False if only the XOR of the two users' messages will be read


EVERYTHING = RequestedOutputs()


@dataclass(frozen=True)
class DecoderOutput:
    """Beliefs in the form of the input: LLRs [..., n], or log-probabilities [..., n, q]."""

    posterior: Tensor
    extrinsic: Tensor  # what the code adds to the input at each position
    message: Tensor  # the posterior of the k message positions
    state: Any = None  # to continue from, if it was asked for
    iterations: Tensor | None = None  # [...], how many each frame took
    converged: Tensor | None = None  # bool [...], whether the stopping rule is met
    trace: Tensor | None = None  # for training: [..., iterations, positions], of the posterior or the message
    xor_message: Tensor | None = None  # LLRs [..., bits, k] of the users' XOR, in place of `message`

    def select(self, frames: Tensor) -> "DecoderOutput":
        """The given indices of the first batch dimension."""
        present = {name: value for name, value in vars(self).items() if value is not None}
        return DecoderOutput(**{name: value.index_select(0, frames) for name, value in present.items()})


Decoded = DecoderOutput  # its name in 0.2.0


class DecoderRequest(NamedTuple):
    """What a receiver asks of the function `default_decoder` in the module that the registry names."""

    codes: list[Any]  # of the users whose bits are in its labels
    q: int  # the number of labels
    options: dict[str, Any]  # `algorithm`, `backend`, and those that its traits list
    xor_suffices: bool  # whether it may stop once the XOR of the users' words is found
    channel_memory: int  # of a channel that is merged into the trellis


class Decoder(Weighted):
    """What our decoders share. A researcher's own needs none of it."""

    derived_arguments: tuple[str, ...] = ("code_fingerprints",)
    code: Any  # A's
    algorithm: str
    iterations: int  # if its traits list that option
    code_fingerprints: list[str]  # of the users' codes
    is_joint: bool  # whether it takes beliefs about labels, and not LLRs

    @property
    def traits(self) -> DecoderTraits:
        return DECODERS[self.code.family, self.algorithm]

    @property
    def purpose(self) -> dict[str, str]:
        """What its weights are tied to."""
        keys = ("algorithm", "iterations", "schedule")
        options = {key: str(getattr(self, key)) for key in keys if hasattr(self, key)}
        code = "+".join(dict.fromkeys(each[:8] for each in self.code_fingerprints))
        return {"code": code, "input": "joint labels" if self.is_joint else "LLRs", **options}
