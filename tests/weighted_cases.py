"""A small weighted receiver of each kind."""

import pytest
import torch
from support import experiment, randn, seeded

import torchtwr

LDPC = ["code.n=40", "curves.g-jcnc.code.n=20", "curves.g-jcnc.iterations=3"]
BITS = ["code.message_bits=10"]
# Preset, changes, curve, weights, and a point at which it makes errors.
CASES = {
    "g-spa16": ("quickstart", LDPC, "g-jcnc", {"tanner": "per-edge-iteration", "loop": True}, 3),
    "min-sum, layered": (
        "quickstart",
        [*LDPC, "code.n=15", "curves.s-scd={algorithm='max-log', schedule='layered', iterations=2}"],
        "s-scd",
        {"tanner": "per-edge", "loop": True},
        6,
    ),
    "cyclic": (
        "wu-fig5",
        [
            "code.order=4",
            "code.stride=1",
            "curves.symbol-offset={iterations=2, outer_iterations=2, algorithm='max-log'}",
        ],
        "symbol-offset",
        {"tanner": "per-edge-iteration", "tie_shifts": True, "loop": True, "branches": True},
        2,
    ),
    "bicm": (
        "bicm-joint",
        ["code.message_bits=9", "curves.xor-msew.outer_iterations=2"],
        "xor-msew",
        {"loop": True, "branches": True},
        14,
    ),
    "turbo": (
        "bhat-fig4",
        [*BITS, "curves.joint.iterations=2"],
        "joint",
        {"turbo": True, "branches": True},
        3,
    ),
    "equaliser": (
        "bhat-fig7",
        [
            *BITS,
            "code_b.message_bits=10",
            "curves.mmse={detector='bcjr', algorithm='exact', outer_iterations=2}",
        ],
        "mmse",
        {"branches": True},
        3,
    ),
    "mmse": ("bhat-long-channel", [*BITS, "channel.estimation_error=0.01"], "mmse-9", {"mmse": True}, 8),
    "turbo mmse": (
        "bhat-long-channel",
        [*BITS, "curves.turbo-equalisation.outer_iterations=2"],
        "turbo-equalisation",
        {"mmse": True, "loop": True},
        5,
    ),
}
each_case = pytest.mark.parametrize("case", CASES)


def modules(case, weighted=True, shaken=False, backend="auto"):
    preset, changes, curve, learn, _ = CASES[case]
    loaded = experiment(preset, *changes, f'curves."{curve}".early_stop=false')
    link, receiver = torchtwr.build_modules(loaded, curve, learn=learn if weighted else None, backend=backend)
    with torch.no_grad():
        for seed, values in enumerate(receiver.parameters() if shaken else ()):
            values += 0.1 * randn(*values.shape, seed=seed)
    return link, receiver


def observation_of(case, link, frames=5):
    return link(frames, CASES[case][-1], seeded()).observation
