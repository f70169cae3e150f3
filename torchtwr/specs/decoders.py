"""The registry of decoders: for each family of codes and algorithm, what its decoder takes and gives."""

from dataclasses import dataclass, replace
from typing import Any, Literal


@dataclass(frozen=True)
class DecoderTraits:
    """All that the receiver, the checks and the training know of a decoder."""

    # The module of `decoders/` whose `default_decoder` builds it. A name, so that checks need no torch.
    module: str = ""
    options: tuple[str, ...] = ()  # the receiver's arguments that it takes, besides `algorithm`
    # Labels of both users: of "any" size on one code, a "pair" of bits on two codes of its family, or none.
    joint_labels: Literal["any", "pair"] | None = None
    soft_output: bool = True  # False if it searches for the best words, and so decides
    extrinsics: bool = True  # whether it has any to feed back
    decides_codeword: bool = True  # and not the message alone
    state: bool = False  # whether it goes on from one outer iteration to the next
    trace: Literal["codeword", "message"] | None = None  # the positions that it gives after each iteration
    parity_check: bool = False  # whether `converged` means that the checks are satisfied
    # The key of Learn whose weights are a factor on the innermost extrinsics.
    extrinsic_weights: str = "loop"


_SUM_PRODUCT = DecoderTraits(
    "ldpc",
    ("iterations", "schedule", "early_stop", "scale", "damping", "channel_scale", "check_rule"),
    joint_labels="any",
    state=True,
    trace="codeword",
    parity_check=True,
    extrinsic_weights="tanner",
)
_UNCODED = replace(
    _SUM_PRODUCT, options=("iterations", "schedule", "early_stop", "check_rule"), extrinsic_weights="loop"
)
_BCJR = DecoderTraits("convolutional", ("survivors",), joint_labels="pair")
_VITERBI = replace(_BCJR, soft_output=False, extrinsics=False)
_TURBO = DecoderTraits(
    "turbo",
    ("iterations", "early_stop", "scale", "scale_last", "survivors"),
    joint_labels="pair",
    state=True,
    trace="message",
    extrinsic_weights="turbo",
)
_TURBO_SEARCH = replace(_TURBO, soft_output=False, decides_codeword=False)

# By the code's `family` and the receiver's `algorithm`.
DECODERS = {
    ("ldpc", "exact"): _SUM_PRODUCT,
    ("ldpc", "max-log"): replace(_SUM_PRODUCT, options=(*_SUM_PRODUCT.options, "offset")),
    ("uncoded", "exact"): _UNCODED,
    ("uncoded", "max-log"): _UNCODED,
    ("convolutional", "exact"): _BCJR,
    ("convolutional", "max-log"): _BCJR,
    ("convolutional", "viterbi"): _VITERBI,
    ("convolutional", "list"): replace(_VITERBI, options=(*_BCJR.options, "list_size")),
    ("turbo", "exact"): _TURBO,
    ("turbo", "max-log"): _TURBO,
    ("turbo", "viterbi"): _TURBO_SEARCH,
    ("turbo", "list"): replace(_TURBO_SEARCH, options=(*_TURBO.options, "list_size")),
}
FAMILIES = tuple(dict.fromkeys(family for family, _ in DECODERS))
ALGORITHMS = tuple(dict.fromkeys(algorithm for _, algorithm in DECODERS))
OPTIONS = tuple(dict.fromkeys(key for traits in DECODERS.values() for key in traits.options))


def canonical_algorithm(name: Any) -> Any:
    """Min-sum is another name of max-log. Anything else stays as it is."""
    return "max-log" if isinstance(name, str) and name == "min-sum" else name
