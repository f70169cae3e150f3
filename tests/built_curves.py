"""Calls of `simulate` on modules built in Python, as they were made to record release 0.2.0."""

import torch
from own_parts import Scaled

import torchtwr as twr

CODE = twr.regular_code(96)
CONVOLUTIONAL = twr.ConvolutionalCode(["5", "7"], 30)
TURBO = twr.TurboCode(["15"], 30, feedback="13")
PAIR = ["bpsk", "bpsk"]


def flat(code=CODE, modulation="bpsk", **options):
    return twr.Link(code, modulation, twr.FlatChannel(phase_deg=45), **options)


def as_if_trained(receiver):
    with torch.no_grad():
        for weights in receiver.parameters():
            weights -= 0.125
    return receiver


def plain():
    link = flat()
    return link, {strategy: twr.Receiver(link, strategy) for strategy in ("joint", "xor", "parallel")}, {}


def given_ldpc_parts():
    link = flat()
    receivers = {
        "joint": twr.Receiver(link, decoder=twr.JointLDPCDecoder(CODE, stop_on="xor")),
        "xor": twr.Receiver(link, "xor", decoder=twr.LDPCDecoder(CODE)),
        "parallel": twr.Receiver(link, "parallel", decoder=[twr.LDPCDecoder(CODE)]),
        "layered": twr.Receiver(link, "xor", decoder=twr.LDPCDecoder(CODE, 4, schedule="layered")),
        "detector": twr.Receiver(link, detector=twr.PairDemapper(PAIR)),
    }
    return link, receivers, {}


def given_turbo_decoder():
    link = flat(TURBO)
    return link, {"xor": twr.Receiver(link, "xor", decoder=twr.TurboDecoder(TURBO, iterations=3))}, {}


def given_estimators():
    link = flat(modulation="qpsk", pilot_spacing=6)
    receivers = {
        "pilots": twr.Receiver(link, estimator=twr.PilotEstimator(link)),
        "named": twr.Receiver(link, estimator="pilots"),
        "code-aided": twr.Receiver(link, estimator=twr.CodeAidedEstimator(link), outer_iterations=2),
    }
    return link, receivers, {"db": 8}


def given_equaliser():
    link = twr.Link(CONVOLUTIONAL, "bpsk", twr.MultipathChannel(profile=[2, 1]))
    return link, {"joint": twr.Receiver(link, detector=twr.TrellisEqualiser(PAIR, 2))}, {}


def given_ungerboeck_detector():
    link = twr.Link(CODE, "bpsk", twr.AsynchronousChannel(symbol_offset=0.5, phase_deg=45))
    return link, {"joint": twr.Receiver(link, detector=twr.UngerboeckDetector(PAIR, link.channel))}, {}


def other_parts_of_ours():
    """The options do not describe these."""
    link = flat()
    receivers = {
        "decoder": twr.Receiver(link, "xor", decoder=twr.LDPCDecoder(CODE, algorithm="max-log", scale=0.75)),
        "detector": twr.Receiver(link, detector=twr.PairDemapper(PAIR, algorithm="max-log")),
    }
    return link, receivers, {}


def own_detector():
    link = flat()
    return link, {"own": twr.Receiver(link, detector=Scaled(factor=0.5)), "ours": twr.Receiver(link)}, {}


def learned_ldpc():
    link = flat()
    on_edges = twr.Receiver(link, "xor", algorithm="max-log", learn={"tanner": "per-edge"})
    in_loop = twr.Receiver(link, outer_iterations=2, iterations=3, learn={"tanner": "scalar", "loop": True})
    receivers = {
        "fresh": twr.Receiver(link, learn={"tanner": "per-iteration"}),
        "edges": as_if_trained(on_edges),
        "loop": as_if_trained(in_loop),
        "given": twr.Receiver(link, "xor", decoder=twr.LDPCDecoder(CODE, learn="per-iteration")),
    }
    return link, receivers, {}


def learned_turbo():
    link = flat(TURBO)
    receiver = twr.Receiver(link, "xor", iterations=3, learn={"turbo": True, "branches": True})
    return link, {"xor": as_if_trained(receiver)}, {}


def baselines():
    link = flat()
    given = {"xor": twr.Receiver(link, "xor"), "short": twr.Receiver(link, iterations=2)}
    return link, {"joint": twr.Receiver(link)}, {"baselines": given}


def over():
    link = flat()
    values = {"channel.phase_deg": [0, 90], "iterations": [2, 5]}
    return link, {"joint": twr.Receiver(link)}, {"over": values}


def over_with_baselines():
    link = flat()
    options = {"over": {"channel.phase_deg": [30, 60]}, "baselines": {"xor": twr.Receiver(link, "xor")}}
    return link, {"joint": twr.Receiver(link)}, options


def custom_points():
    points = [3, 1 + 3j, -3, -3j]
    of_b = twr.Constellation(points, [0, 2, 1, 3])
    link = flat(modulation=twr.Constellation(points, [0, 1, 3, 2]), modulation_b=of_b)
    return link, {"joint": twr.Receiver(link)}, {"db": 8}


def code_b():
    link = flat(CONVOLUTIONAL, code_b=twr.ConvolutionalCode(["7", "5"], 30))
    return link, {"joint": twr.Receiver(link), "parallel": twr.Receiver(link, "parallel")}, {}


def codeword():
    link = flat()
    receiver = twr.Receiver(link, outer_iterations=3, iterations=2, report_iterations=True)
    return link, {"joint": receiver}, {"count": "codeword", "seed": 7}


def end_to_end():
    link = flat()
    return link, {"joint": twr.Receiver(link)}, {"count": "end-to-end"}


def end_to_end_decided():
    link = flat()
    return link, {"xor": twr.Receiver(link, "xor")}, {"count": "end-to-end", "broadcast": "decided"}


def min_sum():
    """No preset has an offset."""
    link = flat()
    options = {"algorithm": "max-log", "offset": 0.5}
    receivers = {
        "bits": twr.Receiver(link, "xor", **options),
        "labels": twr.Receiver(link, **options),
        "layered-bits": twr.Receiver(link, "xor", schedule="layered", scale=0.9, **options),
        "layered-labels": twr.Receiver(link, schedule="layered", scale=0.9, **options),
    }
    return link, receivers, {"db": 2}


def tail_biting():
    link = flat(twr.ConvolutionalCode(["5", "7"], 30, "tail-biting"))
    receivers = {name: twr.Receiver(link, algorithm=name) for name in ("exact", "max-log", "viterbi")}
    return link, receivers, {}


def confidence(frames, received):
    return received.message.abs().mean((1, 2))


def probed_run(folder, frames):
    """What made the sample of probe version 1. The source of the metric is in its key."""
    link = twr.Link(twr.regular_code(48), "qpsk", twr.FlatChannel(45))
    detector = Scaled(twr.PairDemapper(link.constellations), 0.9)
    detector.fingerprint = "first"
    receivers = {"ours": twr.Receiver(link), "mine": twr.Receiver(link, "xor", detector=detector)}
    return twr.simulate(link, receivers, [4], folder, frames=frames, metrics={"confidence": confidence})
