"""Refuses, with the reason, combinations of parts that cannot work.

The rules read specs, so they can be applied before anything is built.
"""

from collections.abc import Iterable, Iterator

from torchtwr._util.errors import InputError
from torchtwr.specs.channels import MultipathSettings, ends
from torchtwr.specs.decoders import DECODERS, OPTIONS, DecoderTraits
from torchtwr.specs.link import LinkSpec
from torchtwr.specs.receivers import ReceiverSettings

CHANNELS_WITH_MEMORY = ("multipath", "asynchronous")
MAX_FREQUENCY_OFFSET = 0.05

# Why a decoder does not take an option, where there is more to say than that.
_MISPLACED = {
    "survivors": "survivors needs the trellis of a convolutional or turbo code",
    "list_size": 'list_size needs algorithm = "list"',
    "iterations": "this code is decoded in one pass; for feedback to the detector set outer_iterations",
    "offset": 'offset is for min-sum, which is algorithm = "max-log" on an LDPC code',
    "schedule": "schedule is for LDPC codes",
    "damping": "damping is for LDPC codes",
    "channel_scale": "channel_scale is for LDPC codes",
}


def refuse(problems: Iterable[str]) -> None:
    for reason in problems:
        raise InputError(f"{reason}.")


def link_problems(link: LinkSpec) -> Iterator[str]:
    channel = link.channel_settings
    if channel.powers and len(channel.powers) != link.users:
        yield f"channel.powers needs {link.users} for users = {link.users}, but has {len(channel.powers)}"
    if (
        isinstance(channel, MultipathSettings)
        and channel.taps_a
        and (not channel.taps_b) != (link.users == 1)
    ):
        yield f"users = {link.users} {'takes no' if link.users == 1 else 'needs'} channel.taps_b"
    if channel.frame_offsets and link.families[0] != "ldpc":
        yield (
            "channel.frame_offset needs a cyclic code, "
            f"and a shifted word of a {link.families[0]} code is no codeword"
        )
    if link.draws_interleavers and set(link.families) != {"turbo"}:
        yield 'interleaver = "per-frame" is for turbo codes'
    if link.spin_deg and (link.users == 1 or channel.type in CHANNELS_WITH_MEMORY):
        yield "spin_deg turns B's symbols against A's, so it needs two users and a channel without memory"
    if channel.drifts and not channel.is_flat_and_slow:
        yield 'frequency_offset and phase_noise_deg need a flat channel, or "rayleigh" with fading = "block"'
    if (link.pilot_spacing or link.preamble) and channel.type in CHANNELS_WITH_MEMORY:
        yield f"pilots and a preamble need a channel without memory, and this one is {channel.type}"
    if link.users == 2:
        return
    if link.code_b is not None or link.modulation_b is not None:
        yield "users = 1 has no user B, so remove code_b and labeling_b or modulation_b"
    if channel.type == "asynchronous":
        yield 'an asynchronous channel delays B against A, and users = 1 has no B; use type = "flat"'
    if ends(getattr(channel, "phase_deg", 0)) != (0, 0):
        yield "channel.phase_deg is the phase of B against A, and users = 1 has no B"


def receiver_problems(link: LinkSpec, receiver: ReceiverSettings) -> Iterator[str]:
    for problems in (_strategy_problems, _algorithm_problems, _noise_problems, _detector_problems):
        yield from problems(link, receiver)
    yield from estimator_problems(link, receiver)


def _traits(link: LinkSpec, receiver: ReceiverSettings) -> list[DecoderTraits]:
    for family in link.families:
        if (family, receiver.algorithm) not in DECODERS:
            fitting = " and ".join(each for each, algorithm in DECODERS if algorithm == receiver.algorithm)
            raise InputError(f'algorithm = "{receiver.algorithm}" is for {fitting} codes, not {family}.')
    return [DECODERS[family, receiver.algorithm] for family in link.families]


def estimator_problems(link: LinkSpec, receiver: ReceiverSettings) -> Iterator[str]:
    key = f'estimator = "{receiver.estimator}"'
    if receiver.estimator == "genie":
        if any(key.startswith("assumed_") for key in receiver.identity()):
            yield 'the assumed_ keys need estimator = "pilots" or "code-aided"'
        return
    if not link.channel_settings.is_flat_and_slow:
        yield f'{key} tracks one gain per user: use a flat channel, or "rayleigh" with fading = "block"'
    if not link.pilot_spacing and link.preamble < 4:
        yield f"{key} needs known symbols: give the modulation a pilot_spacing, or a preamble of 4 or more"
    if link.channel_settings.estimation_error:
        yield f"{key} makes its own errors, so remove channel.estimation_error"
    offset = receiver.oscillators(link.channel_settings)[0]
    if offset > MAX_FREQUENCY_OFFSET:
        yield f"{key} can follow a frequency_offset up to {MAX_FREQUENCY_OFFSET}"
    if 2 * offset * (link.pilot_spacing or 0) >= 1:
        yield (
            f"at a frequency_offset of {offset} the phase can turn half a cycle between pilots, and aliases; "
            f"use a pilot_spacing below {0.5 / offset:.0f}"
        )
    if receiver.estimator != "code-aided":
        return
    is_soft = all(traits.soft_output for traits in _traits(link, receiver))
    if receiver.receiver == "successive" or not is_soft:
        cause = 'receiver = "successive"' if is_soft else f'algorithm = "{receiver.algorithm}"'
        yield f'{key} needs soft feedback, and {cause} gives hard decisions; use "pilots"'
    if receiver.outer_iterations == 1:
        yield f"{key} uses the decoder's feedback, so it needs outer_iterations of 2 or more"


def _strategy_problems(link: LinkSpec, receiver: ReceiverSettings) -> Iterator[str]:
    if link.users == 1 and receiver.receiver == "successive":
        yield 'users = 1 has no second user to decode, so use receiver = "joint"'
    joint_labels = _traits(link, receiver)[0].joint_labels
    if receiver.receiver == "joint" and link.users == 2 and joint_labels is None:
        yield f'algorithm = "{receiver.algorithm}" decodes bits, and no joint labels; use receiver = "xor"'
    if len(link.families) == 1:
        return
    a, b = link.families
    if receiver.receiver == "xor":
        yield (
            'receiver = "xor" needs one code at both users, since only then is the XOR of their words a '
            "codeword; remove code_b, or use another receiver"
        )
    if receiver.receiver == "joint" and (a != b or joint_labels != "pair"):
        yield (
            'receiver = "joint" needs one code at both users, or two convolutional or two turbo codes; '
            'remove code_b, or use "parallel" or "successive"'
        )


def _algorithm_problems(link: LinkSpec, receiver: ReceiverSettings) -> Iterator[str]:
    traits = _traits(link, receiver)
    # The loop itself reads early_stop and scale, where a decoder does not.
    for key in sorted(receiver.identity().keys() & set(OPTIONS) - {"early_stop", "scale"}):
        # Of two different decoders, one may iterate while the other does not.
        suffices = any if key in ("iterations", "schedule") else all
        if not suffices(key in each.options for each in traits):
            yield _MISPLACED.get(key, f'algorithm = "{receiver.algorithm}" takes no {key} on this code')
    if receiver.outer_iterations > 1 and not all(each.extrinsics for each in traits):
        yield f'algorithm = "{receiver.algorithm}" has no extrinsics to feed back; use "exact" or "max-log"'
    listed = receiver.report_iterations if isinstance(receiver.report_iterations, list) else []
    if any(iteration > receiver.outer_iterations for iteration in listed):
        yield f"report_iterations goes past outer_iterations = {receiver.outer_iterations}"
    if receiver.scale != 1 and len(set(link.families)) > 1:
        yield "scale needs one type of code at both users"


def _noise_problems(link: LinkSpec, receiver: ReceiverSettings) -> Iterator[str]:
    model, is_neural = receiver.noise_model, receiver.detector == "neural"
    if (is_neural or model != "gaussian") and link.channel_settings.type in CHANNELS_WITH_MEMORY:
        key = 'detector = "neural"' if is_neural else f'noise_model = "{model}"'
        yield f"{key} is for channels without memory"
    if is_neural and model != "gaussian":
        yield 'detector = "neural" learns the noise, so it takes no noise_model'
    if model not in ("capped", "clipped") and receiver.identity().keys() & {"noise_scale", "noise_cap"}:
        yield 'noise_scale and noise_cap need noise_model = "capped" or "clipped"'


def _detector_problems(link: LinkSpec, receiver: ReceiverSettings) -> Iterator[str]:
    is_asynchronous = link.channel_settings.type == "asynchronous"
    if receiver.detector_memory is not None and not is_asynchronous:
        yield "detector_memory is for asynchronous channels"
    if receiver.detector in (None, "neural") and any(key.startswith("mmse_") for key in receiver.identity()):
        yield 'the mmse_ keys need detector = "mmse"'
    if receiver.offset_resolution != "crc" and not link.channel_settings.frame_offsets:
        yield "offset_resolution needs a channel with a frame_offset"
    fits = link.channel_settings.type == "multipath" or (is_asynchronous and receiver.detector == "bcjr")
    if receiver.detector not in (None, "neural") and not fits:
        yield f'detector = "{receiver.detector}" is for multipath channels'
    if receiver.detector != "merged":
        return
    needs = {
        "a convolutional code": link.families[0] == "convolutional",
        "no puncturing": not getattr(link.code, "is_punctured", False),
        "no tail-biting": getattr(link.code, "terminate", None) != "tail-biting",
        "BPSK": link.constellations[0].points == "bpsk",
        "no interleaver": not link.interleave,
        'receiver = "joint"': receiver.receiver == "joint",
        "outer_iterations = 1": receiver.outer_iterations == 1,
    }
    for need, is_met in needs.items():
        if not is_met:
            yield f'detector = "merged" needs {need}; use "bcjr" or "mmse"'


def counting_problems(
    link: LinkSpec, receiver: ReceiverSettings, count: str, broadcast: str
) -> Iterator[str]:
    forwards_decisions = count == "end-to-end" and broadcast == "decided"
    if link.users == 1 and count == "end-to-end":
        yield 'users = 1 has no broadcast, so use count = "message"'
    if len(link.families) == 2 and forwards_decisions:
        yield 'the XOR of words of two codes is no codeword, so use broadcast = "re-encoded"'
    if receiver.reported_iterations and count == "end-to-end":
        yield 'report_iterations counts at the relay, so it needs count = "message" or "codeword"'
    decides_codeword = all(traits.decides_codeword for traits in _traits(link, receiver))
    if not decides_codeword and (count == "codeword" or forwards_decisions):
        yield (
            f'algorithm = "{receiver.algorithm}" decides a {link.families[0]} code\'s message only, '
            "so count or re-encode that"
        )
    if not link.channel_settings.frame_offsets or count == "codeword":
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
