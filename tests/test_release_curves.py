"""Every preset's curves count what release 0.2.0 counted. The records are never made again."""

import pytest
from first_blocks import SAMPLES, first_block, json_lines
from rounding import rounds_as_recorded

CASES = json_lines(SAMPLES / "curves-v2.jsonl")


def name_of(case):
    marks = "+" * bool(case["changes"]) + "-v1" * case.get("weights_v1", False)
    return f"{case['preset']}-{case['curve']}{marks}@{case['db']:g}"


def recorded_counts(case):
    """By instruction set. Those that agree share an entry."""
    return {name: counts for names, counts in case["counts"].items() for name in names.split()}


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_a_curve_keeps_its_identity_and_counts(kernels, case):
    identity, counts = first_block(case, "native", case["identity"]["block_frames"])
    assert identity == case["identity"]
    recorded = recorded_counts(case)[kernels.__name__.rpartition("_")[2]]
    if rounds_as_recorded(kernels):
        assert counts == recorded
    else:
        assert counts["errors"][1] == pytest.approx(recorded["errors"][1], rel=0.3)
