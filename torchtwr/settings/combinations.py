"""Refuses, with the reason, combinations of parts that cannot work."""

from collections.abc import Iterator

from torchtwr.config.link_schema import AsynchronousSpec, FlatSpec, LinkSpec, MultipathSpec
from torchtwr.config.schema import Curve, Experiment, curve_error

TRELLIS_CODES = ("convolutional", "turbo")


def refuse_impossible(experiment: Experiment) -> None:
    checks = (_user_problems, _code_problems, _algorithm_problems, _detector_problems, _offset_problems)
    for name, curve in experiment.curves.items():
        link = experiment.link_of(name)
        for problems in checks:
            for reason in problems(experiment, link, curve):
                raise curve_error(experiment, name, f"{reason}.")


def _user_problems(experiment: Experiment, link: LinkSpec, curve: Curve) -> Iterator[str]:
    if len(link.powers) != link.users:
        yield f"channel.powers needs {link.users} for users = {link.users}, but has {len(link.powers)}"
    if link.users == 2:
        return
    if link.code_b is not None or link.modulation.labeling_b is not None:
        yield "users = 1 has no user B, so remove code_b and labeling_b"
    if experiment.count == "end-to-end":
        yield 'users = 1 has no broadcast, so use count = "message"'
    if curve.receiver == "successive":
        yield 'users = 1 has no second user to decode, so use receiver = "joint"'
    if isinstance(link.channel, AsynchronousSpec):
        yield 'an asynchronous channel delays B against A, and users = 1 has no B; use type = "flat"'
    if isinstance(link.channel, FlatSpec) and link.channel.phase_range != (0, 0):
        yield "channel.phase_deg is the phase of B against A, and users = 1 has no B"


def _code_problems(experiment: Experiment, link: LinkSpec, curve: Curve) -> Iterator[str]:
    a, b = link.code, link.code_b
    if b is None or a == b:
        return
    if curve.receiver == "xor":
        yield (
            'receiver = "xor" needs one code at both users, since only then is the XOR of their words a '
            "codeword; remove code_b, or use another receiver"
        )
    if curve.receiver == "joint" and (a.type != b.type or a.type not in TRELLIS_CODES):
        yield (
            'receiver = "joint" needs one code at both users, or two convolutional or two turbo codes; '
            'remove code_b, or use "parallel" or "successive"'
        )
    if getattr(a, "crc", False) != getattr(b, "crc", False):
        yield "code and code_b need the same crc"
    if (getattr(a, "interleaver", None) == "per-frame") != (getattr(b, "interleaver", None) == "per-frame"):
        yield 'the users share a drawn interleaver, so both codes need interleaver = "per-frame"'
    if experiment.count == "end-to-end" and experiment.broadcast == "decided":
        yield 'the XOR of words of two codes is no codeword, so use broadcast = "re-encoded"'


def _algorithm_problems(experiment: Experiment, link: LinkSpec, curve: Curve) -> Iterator[str]:
    kinds = {code.type for code in (link.code, link.code_b) if code}
    has_trellis = kinds <= set(TRELLIS_CODES)
    searches = curve.algorithm in ("viterbi", "list")
    if not has_trellis and (searches or curve.survivors):
        key = f'algorithm = "{curve.algorithm}"' if searches else "survivors"
        yield f"{key} needs the trellis of a convolutional or turbo code"
    if searches and curve.outer_iterations > 1 and "convolutional" in kinds:
        yield f'algorithm = "{curve.algorithm}" has no extrinsics to feed back; use "exact" or "max-log"'
    if curve.reported_iterations and experiment.count == "end-to-end":
        yield 'report_iterations counts at the relay, so it needs count = "message" or "codeword"'
    listed = curve.report_iterations if isinstance(curve.report_iterations, list) else []
    if any(iteration > curve.outer_iterations for iteration in listed):
        yield f"report_iterations goes past outer_iterations = {curve.outer_iterations}"
    if curve.algorithm != "list" and curve.list_size != Curve().list_size:
        yield 'list_size needs algorithm = "list"'
    if searches and "turbo" in kinds and (experiment.count == "codeword" or experiment.forwards_decisions):
        yield (
            f'algorithm = "{curve.algorithm}" decides a turbo code\'s message only, '
            "so count or re-encode that"
        )
    if kinds == {"convolutional"} and curve.iterations != Curve().iterations:
        yield "a convolutional code is decoded in one pass; for feedback to the detector set outer_iterations"
    if has_trellis and curve.schedule != "flooding":
        yield "schedule is for LDPC codes"


def _detector_problems(experiment: Experiment, link: LinkSpec, curve: Curve) -> Iterator[str]:
    is_asynchronous = isinstance(link.channel, AsynchronousSpec)
    if curve.detector_memory is not None and not is_asynchronous:
        yield "detector_memory is for asynchronous channels"
    if curve.detector is None and any(key.startswith("mmse_") for key in curve.identity()):
        yield 'the mmse_ keys need detector = "mmse"'
    if not isinstance(link.channel, MultipathSpec):
        if curve.detector is not None and not (is_asynchronous and curve.detector == "bcjr"):
            yield f'detector = "{curve.detector}" is for multipath channels'
        return
    if link.channel.taps_a and (link.channel.taps_b is None) != (link.users == 1):
        yield f"users = {link.users} {'takes no' if link.users == 1 else 'needs'} channel.taps_b"
    if curve.detector != "merged":
        return
    needs = {
        "a convolutional code": link.code.type == "convolutional",
        "no puncturing": getattr(link.code, "puncture", None) is None,
        "BPSK": link.modulation.type == "bpsk",
        "no interleaver": not link.modulation.interleave,
        'receiver = "joint"': curve.receiver == "joint",
        "outer_iterations = 1": curve.outer_iterations == 1,
    }
    for need, is_met in needs.items():
        if not is_met:
            yield f'detector = "merged" needs {need}; use "bcjr" or "mmse"'


def _offset_problems(experiment: Experiment, link: LinkSpec, curve: Curve) -> Iterator[str]:
    if not isinstance(link.channel, AsynchronousSpec) or link.channel.frame_offsets is None:
        if curve.offset_resolution != "crc":
            yield "offset_resolution needs a channel with a frame_offset"
        return
    if link.code.type != "ldpc":
        yield (
            "channel.frame_offset needs a cyclic code, "
            f"and a shifted word of a {link.code.type} code is no codeword"
        )
    if experiment.count == "codeword":
        return
    if curve.reported_iterations:
        yield 'with a frame_offset, report_iterations needs count = "codeword"'
    if curve.receiver == "xor" and experiment.count == "message":
        yield (
            'receiver = "xor" cannot undo a frame offset, so the relay has no XOR message; '
            'use count = "codeword" or "end-to-end"'
        )
    if curve.offset_resolution == "crc" and not getattr(link.code, "crc", False):
        yield (
            "the messages need the frame offset resolved, which takes a cyclic code with code.crc = true; "
            'or use count = "codeword"'
        )
