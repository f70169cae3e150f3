"""Refuses, with the reason, combinations of parts that cannot work.

The rules read an outline of the link, so that they can be applied before anything is built.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchtwr._util.errors import InputError
from torchtwr.specs.channels import ChannelSettings, MultipathSettings, ends
from torchtwr.specs.receivers import ReceiverSettings

TRELLIS_CODES = ("convolutional", "turbo")
CHANNELS_WITH_MEMORY = ("multipath", "asynchronous")
MAX_FREQUENCY_OFFSET = 0.05


class Outline(NamedTuple):
    users: int
    code_types: tuple[str, ...]  # one, or A's and B's if their codes differ
    crc: bool
    draws_interleavers: bool
    punctured: bool
    tail_biting: bool
    modulation: str
    interleave: bool
    spin_deg: float
    has_parts_of_b: bool
    channel: ChannelSettings
    pilot_spacing: int | None = None
    preamble: int = 0


def refuse(problems: Iterable[str]) -> None:
    for reason in problems:
        raise InputError(f"{reason}.")


def link_problems(link: Outline) -> Iterator[str]:
    channel = link.channel
    if channel.powers and len(channel.powers) != link.users:
        yield f"channel.powers needs {link.users} for users = {link.users}, but has {len(channel.powers)}"
    if (
        isinstance(channel, MultipathSettings)
        and channel.taps_a
        and (not channel.taps_b) != (link.users == 1)
    ):
        yield f"users = {link.users} {'takes no' if link.users == 1 else 'needs'} channel.taps_b"
    if channel.frame_offsets and link.code_types[0] != "ldpc":
        yield (
            "channel.frame_offset needs a cyclic code, "
            f"and a shifted word of a {link.code_types[0]} code is no codeword"
        )
    if link.draws_interleavers and set(link.code_types) != {"turbo"}:
        yield 'interleaver = "per-frame" is for turbo codes'
    if link.spin_deg and (link.users == 1 or channel.type in CHANNELS_WITH_MEMORY):
        yield "spin_deg turns B's symbols against A's, so it needs two users and a channel without memory"
    if channel.drifts and not channel.is_flat_and_slow:
        yield 'frequency_offset and phase_noise_deg need a flat channel, or "rayleigh" with fading = "block"'
    if (link.pilot_spacing or link.preamble) and channel.type in CHANNELS_WITH_MEMORY:
        yield f"pilots and a preamble need a channel without memory, and this one is {channel.type}"
    if link.users == 2:
        return
    if link.has_parts_of_b:
        yield "users = 1 has no user B, so remove code_b and labeling_b or modulation_b"
    if channel.type == "asynchronous":
        yield 'an asynchronous channel delays B against A, and users = 1 has no B; use type = "flat"'
    if ends(getattr(channel, "phase_deg", 0)) != (0, 0):
        yield "channel.phase_deg is the phase of B against A, and users = 1 has no B"


def receiver_problems(link: Outline, receiver: ReceiverSettings) -> Iterator[str]:
    for problems in (_strategy_problems, _algorithm_problems, _noise_problems, _detector_problems):
        yield from problems(link, receiver)
    yield from estimator_problems(link, receiver)


def estimator_problems(link: Outline, receiver: ReceiverSettings) -> Iterator[str]:
    key = f'estimator = "{receiver.estimator}"'
    if receiver.estimator == "genie":
        if any(key.startswith("assumed_") for key in receiver.identity()):
            yield 'the assumed_ keys need estimator = "pilots" or "code-aided"'
        return
    if not link.channel.is_flat_and_slow:
        yield f'{key} tracks one gain per user: use a flat channel, or "rayleigh" with fading = "block"'
    if not link.pilot_spacing and link.preamble < 4:
        yield f"{key} needs known symbols: give the modulation a pilot_spacing, or a preamble of 4 or more"
    if link.channel.estimation_error:
        yield f"{key} makes its own errors, so remove channel.estimation_error"
    offset = receiver.oscillators(link.channel)[0]
    if offset > MAX_FREQUENCY_OFFSET:
        yield f"{key} can follow a frequency_offset up to {MAX_FREQUENCY_OFFSET}"
    if 2 * offset * (link.pilot_spacing or 0) >= 1:
        yield (
            f"at a frequency_offset of {offset} the phase can turn half a cycle between pilots, and aliases; "
            f"use a pilot_spacing below {0.5 / offset:.0f}"
        )
    if receiver.estimator != "code-aided":
        return
    if receiver.receiver == "successive" or receiver.searches:
        cause = f'algorithm = "{receiver.algorithm}"' if receiver.searches else 'receiver = "successive"'
        yield f'{key} needs soft feedback, and {cause} gives hard decisions; use "pilots"'
    if receiver.outer_iterations == 1:
        yield f"{key} uses the decoder's feedback, so it needs outer_iterations of 2 or more"


def _strategy_problems(link: Outline, receiver: ReceiverSettings) -> Iterator[str]:
    if link.users == 1 and receiver.receiver == "successive":
        yield 'users = 1 has no second user to decode, so use receiver = "joint"'
    if len(link.code_types) == 1:
        return
    a, b = link.code_types
    if receiver.receiver == "xor":
        yield (
            'receiver = "xor" needs one code at both users, since only then is the XOR of their words a '
            "codeword; remove code_b, or use another receiver"
        )
    if receiver.receiver == "joint" and (a != b or a not in TRELLIS_CODES):
        yield (
            'receiver = "joint" needs one code at both users, or two convolutional or two turbo codes; '
            'remove code_b, or use "parallel" or "successive"'
        )


def _algorithm_problems(link: Outline, receiver: ReceiverSettings) -> Iterator[str]:
    kinds, usual = set(link.code_types), ReceiverSettings()
    has_trellis = kinds <= set(TRELLIS_CODES)
    if not has_trellis and (receiver.searches or receiver.survivors):
        key = f'algorithm = "{receiver.algorithm}"' if receiver.searches else "survivors"
        yield f"{key} needs the trellis of a convolutional or turbo code"
    if receiver.searches and receiver.outer_iterations > 1 and "convolutional" in kinds:
        yield f'algorithm = "{receiver.algorithm}" has no extrinsics to feed back; use "exact" or "max-log"'
    listed = receiver.report_iterations if isinstance(receiver.report_iterations, list) else []
    if any(iteration > receiver.outer_iterations for iteration in listed):
        yield f"report_iterations goes past outer_iterations = {receiver.outer_iterations}"
    if receiver.algorithm != "list" and receiver.list_size != usual.list_size:
        yield 'list_size needs algorithm = "list"'
    if kinds == {"convolutional"} and receiver.iterations != usual.iterations:
        yield "a convolutional code is decoded in one pass; for feedback to the detector set outer_iterations"
    if receiver.offset and (kinds != {"ldpc"} or receiver.algorithm != "max-log"):
        yield 'offset is for min-sum, which is algorithm = "max-log" on an LDPC code'
    if receiver.scale != 1 and len(kinds) > 1:
        yield "scale needs one type of code at both users"
    if has_trellis and receiver.schedule != "flooding":
        yield "schedule is for LDPC codes"


def _noise_problems(link: Outline, receiver: ReceiverSettings) -> Iterator[str]:
    model, is_neural = receiver.noise_model, receiver.detector == "neural"
    if (is_neural or model != "gaussian") and link.channel.type in CHANNELS_WITH_MEMORY:
        key = 'detector = "neural"' if is_neural else f'noise_model = "{model}"'
        yield f"{key} is for channels without memory"
    if is_neural and model != "gaussian":
        yield 'detector = "neural" learns the noise, so it takes no noise_model'
    if model not in ("capped", "clipped") and receiver.identity().keys() & {"noise_scale", "noise_cap"}:
        yield 'noise_scale and noise_cap need noise_model = "capped" or "clipped"'


def _detector_problems(link: Outline, receiver: ReceiverSettings) -> Iterator[str]:
    is_asynchronous = link.channel.type == "asynchronous"
    if receiver.detector_memory is not None and not is_asynchronous:
        yield "detector_memory is for asynchronous channels"
    if receiver.detector in (None, "neural") and any(key.startswith("mmse_") for key in receiver.identity()):
        yield 'the mmse_ keys need detector = "mmse"'
    if receiver.offset_resolution != "crc" and not link.channel.frame_offsets:
        yield "offset_resolution needs a channel with a frame_offset"
    fits = link.channel.type == "multipath" or (is_asynchronous and receiver.detector == "bcjr")
    if receiver.detector not in (None, "neural") and not fits:
        yield f'detector = "{receiver.detector}" is for multipath channels'
    if receiver.detector != "merged":
        return
    needs = {
        "a convolutional code": link.code_types[0] == "convolutional",
        "no puncturing": not link.punctured,
        "no tail-biting": not link.tail_biting,
        "BPSK": link.modulation == "bpsk",
        "no interleaver": not link.interleave,
        'receiver = "joint"': receiver.receiver == "joint",
        "outer_iterations = 1": receiver.outer_iterations == 1,
    }
    for need, is_met in needs.items():
        if not is_met:
            yield f'detector = "merged" needs {need}; use "bcjr" or "mmse"'


def counting_problems(link: Outline, receiver: ReceiverSettings, count: str, broadcast: str) -> Iterator[str]:
    forwards_decisions = count == "end-to-end" and broadcast == "decided"
    if link.users == 1 and count == "end-to-end":
        yield 'users = 1 has no broadcast, so use count = "message"'
    if len(link.code_types) == 2 and forwards_decisions:
        yield 'the XOR of words of two codes is no codeword, so use broadcast = "re-encoded"'
    if receiver.reported_iterations and count == "end-to-end":
        yield 'report_iterations counts at the relay, so it needs count = "message" or "codeword"'
    if receiver.searches and "turbo" in link.code_types and (count == "codeword" or forwards_decisions):
        yield (
            f'algorithm = "{receiver.algorithm}" decides a turbo code\'s message only, '
            "so count or re-encode that"
        )
    if not link.channel.frame_offsets or count == "codeword":
        return
    if receiver.reported_iterations:
        yield 'with a frame_offset, report_iterations needs count = "codeword"'
    if receiver.receiver == "xor" and count == "message":
        yield (
            'receiver = "xor" cannot undo a frame offset, so the relay has no XOR message; '
            'use count = "codeword" or "end-to-end"'
        )
    if receiver.offset_resolution == "crc" and not link.crc:
        yield (
            "the messages need the frame offset resolved, which takes a cyclic code with code.crc = true; "
            'or use count = "codeword"'
        )
