"""The SNR at which a separate implementation, under the same conventions, reaches a rate of 1e-2.

These are the cases that need many frames. The quick ones lie beside the parts that they test.
"""

import pytest
from support import ber, errors, fer, trial

pytestmark = pytest.mark.slow

TWO_PASSES = ["outer_iterations=2", "report_iterations=false"]
GRAY, JOINT = ["modulation.labeling=gray"], ["receiver=joint"]


def changed(preset, curve, changes):
    return trial(preset, *(f"curves.{curve}.{each}" for each in changes), curve=curve)


@pytest.mark.parametrize(
    ("preset", "curve", "changes", "db"),
    [
        ("bhat-fig4", "joint", [], 5.29),
        ("bhat-fig4", "successive", [], 5.29 + 0.25),  # given as a loss of 0.2 to 0.3 dB
        ("chen-fig3", "msew", [], 11.12),
        ("chen-fig3", "msew", TWO_PASSES, 13.45),
        ("chen-fig3", "msp", TWO_PASSES, 12.53),
        ("chen-fig4", "msew", TWO_PASSES, 21.54),
        ("chen-fig4", "msew", GRAY + TWO_PASSES, 21.44),
        ("chen-fig4", "msew", GRAY, 21.35),
        ("wu-fig4", "sync-xor-45", [], 3.95),  # on MacKay's code
        ("wu-fig5", "synchronous", [], 3.60),
    ],
)
def test_fer(preset, curve, changes, db):
    assert 0.003 < fer(changed(preset, curve, changes), db, 2048) < 0.025


@pytest.mark.parametrize(
    ("preset", "curve", "changes", "db"),
    [
        ("chen-fig3", "msew", [], 11.1),  # given only roughly
        ("chen-fig3", "msp", [], 10.62),
        ("chen-fig4", "msew", [], 17.1),  # likewise
        ("chen-fig4", "msew", GRAY, 14.43),
    ],
)
def test_joint_bicm_id_is_no_worse(preset, curve, changes, db):
    """Its frames are slow, and so few can only bound the rate from above."""
    assert fer(changed(preset, curve, changes + JOINT), db, 384) < 0.03


@pytest.mark.parametrize(
    ("preset", "curve", "db"),
    [("bhat-fig7", "viterbi-16", 7.44), ("bhat-fig8", "viterbi", 5.97), ("bhat-fig8", "viterbi-4", 7.10)],
)
def test_ber(preset, curve, db):
    assert ber(trial(preset, curve=curve), db, 8192) == pytest.approx(1e-2, rel=0.15)


def test_bitwise_map_gains_four_hundredths_of_a_db_over_viterbi():
    viterbi, bitwise = (trial("bhat-fig2", curve=name) for name in ("viterbi", "map"))
    before, at, after = (errors(viterbi, db, 20_000).sum().log10() for db in (6, 6.49, 7))
    gain = (at - errors(bitwise, 6.49, 20_000).sum().log10()) / (before - after)
    assert gain == pytest.approx(0.04, abs=0.02)
