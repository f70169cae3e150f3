"""Curves keep the identity and the counts that the releases gave them. The records are never made again."""

import hashlib

import built_curves
import pytest
import torch
from first_blocks import SAMPLES, changes_of, first_block, first_built_blocks, json_lines
from rounding import (
    INSTRUCTION_SETS,
    assert_as_recorded,
    assert_near,
    by_name,
    errors_by_series,
    kernels_in_use,
)
from support import trial

CURVES_V1 = json_lines(SAMPLES / "curves-v1.jsonl")
# First the cases of 0.1.0, in their order. Then each preset's curve that has no errors among those.
CURVES_V2 = json_lines(SAMPLES / "curves-v2.jsonl")
BUILT_V2 = json_lines(SAMPLES / "built-curves-v2.jsonl")
# Torch is so much slower that its records hold only the start of the block.
TORCH_DIVISOR = 8

# Only for platforms without a record: curves that amplify rounding. The release itself strays by up to so
# many frames, and such a share of the bits, on other builds of torch and MKL.
CHAOTIC = {
    "chen-fig3-msew+code.puncture@12": (4, 0.035),  # sum points coincide, so many bits tie
    # A frame that does not converge wanders for many iterations, and these points have few frames that fail.
    "wu-fig4-async-joint-45@2.5": (0, 0.06),
    "wu-fig5-symbol-offset@2.75": (1, 0.12),
    # One tipped bit fails the CRC, which loses the offset and with it the whole frame.
    "wu-offsets-crc-at-users+channel.frame_offset@4.5": (2, 0.065),
}
# Curves whose counts 0.1.0's floor on check messages had touched, and by what share of the bits.
CORRECTED_SINCE_V1 = {
    # A wrong cancellation gives confidently wrong LLRs. Those frames still fail, without the floor.
    "wuebben-fig2-s-scd@8": 0.15,
    "wuebben-fig3-s-scd@10": 0.06,
    # Max-log has no floor, and stops on the likeliest labels, which need no majority.
    "learned-gspa4-learned-v1@4": 0.06,
}
# The kernels of 0.2.0 round otherwise than those of 0.1.0. Each of these curves also moves within 0.2.0,
# from one instruction set, or build of torch, to another.
ROUNDED_SINCE_V1 = {
    "chen-fig3-msew+code.puncture@12",
    "learned-gspa16-learned-v1@5",
    "learned-mmse-learned-v1@16",
    "quickstart-jcnc+curves.jcnc@6",
    "quickstart-s-scd+seed@6",
    "quickstart-s-scd@6",
    "wu-fig3-2x10@2.25",
    "wu-fig4-async-joint-45@2.5",
    "wu-fig5-frame-offset@2.75",
    "wu-fig5-symbol-offset@2.75",
    "wu-offsets-crc-at-users+channel.frame_offset@4.5",
    "wu-offsets-crc-at-users@4.5",
}


def name_of(case):
    """+ gives the last key that the case changes, and v1 stands for the weights that 0.1.0 shipped."""
    changes = "+" + case["changes"][-1].partition("=")[0] if case["changes"] else ""
    weights = "-v1" if case.get("weights_v1") else ""
    return f"{case['preset']}-{case['curve']}{changes}{weights}@{case['db']:g}"


def on_each(*names):
    """`make test` runs only what this processor would choose."""
    chosen = kernels_in_use()
    backends = [pytest.param(name, marks=() if name == chosen else pytest.mark.slow) for name in names]
    return pytest.mark.parametrize("backend", backends, indirect=True)


with_v1_and_v2 = pytest.mark.parametrize(
    ("old", "case"),
    [pytest.param(old, case, id=name_of(case)) for old, case in zip(CURVES_V1, CURVES_V2, strict=False)],
)


@on_each(*INSTRUCTION_SETS)
@pytest.mark.parametrize("case", CURVES_V2, ids=name_of)
def test_a_preset_keeps_its_identity_and_counts(backend, case):
    identity, counts = first_block(case, backend, case["identity"]["block_frames"])
    assert identity == case["identity"]
    assert_as_recorded(counts, case["counts"], backend, CHAOTIC.get(name_of(case), (0, 0)))


@on_each("torch")
@pytest.mark.parametrize("case", CURVES_V2, ids=name_of)
def test_a_preset_keeps_them_on_torch(backend, case):
    identity, counts = first_block(case, backend, case["identity"]["block_frames"] // TORCH_DIVISOR)
    assert identity == case["identity"] | {"fingerprint": case["on_torch"]["fingerprint"]}
    assert_as_recorded(counts, case["on_torch"]["counts"], backend, CHAOTIC.get(name_of(case), (0, 0)))


@on_each(*INSTRUCTION_SETS)
@pytest.mark.parametrize("case", BUILT_V2, ids=lambda case: case["built_by"])
def test_curves_built_in_python_keep_their_identity_and_counts(backend, case):
    """A fingerprint that 0.2.0 took from bytecode is not on record, since it could not last."""
    found = first_built_blocks(getattr(built_curves, case["built_by"]))
    assert list(found) == list(case["curves"])
    for name, recorded in case["curves"].items():
        identity, counts = found[name]
        assert {key: identity[key] for key in recorded["identity"]} == recorded["identity"], name
        assert_as_recorded(counts, recorded["counts"])


@with_v1_and_v2
def test_a_curve_of_the_first_release_keeps_its_identity_and_frames(old, case):
    assert case["identity"]["fingerprint"] == old["fingerprint"]
    new = trial(case["preset"], *changes_of(case), curve=case["curve"], backend="torch")
    assert new.fingerprint[:12] == old["on_torch"]
    assert new.link.fingerprint[:12] == old["link"]
    assert new.block_frames == old["frames"]
    assert list(new.receiver.state_dict()) == old["keys"]

    frames = new.link(new.block_frames, old["db"], new.generator(old["db"], 0))
    assert hashlib.sha256(frames.codewords.numpy().tobytes()).hexdigest()[:12] == old["codewords"]
    total = torch.view_as_real(frames.observation.samples).double().sum()
    assert total == pytest.approx(old["samples"], abs=0.05)


@with_v1_and_v2
def test_the_releases_count_alike_but_for_the_listed_curves(old, case):
    """Today's counts are tied to those of 0.2.0 above, and this ties those to 0.1.0's, from AVX-512."""
    name = name_of(case)
    recorded = errors_by_series(by_name(case["counts"])["avx512"])
    new = {series: recorded[series][:2] for series in old["errors"]}
    if name not in ROUNDED_SINCE_V1 | CORRECTED_SINCE_V1.keys():
        assert new == old["errors"]
        return
    assert new != old["errors"]
    leeway = CHAOTIC.get(name, (0, CORRECTED_SINCE_V1.get(name, 0)))
    for series, errors in old["errors"].items():
        frames = {"frames": old["frames"]}
        assert_near(frames | {"errors": new[series]}, [frames | {"errors": errors}], leeway)


def test_without_a_record_one_more_bit_error_in_40_is_still_seen():
    records = list(CURVES_V2[0]["counts"].values())
    frames, bits, squares = records[0]["errors"]
    assert_near(records[0], records)
    with pytest.raises(AssertionError):
        assert_near(records[0] | {"errors": [frames, bits + bits // 40, squares]}, records)
