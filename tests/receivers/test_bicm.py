import pytest
import torch
from support import errors, fer, seeded, trial

from torchtwr._util.errors import InputError
from torchtwr.modulation.constellations import Constellation

SHORT = "code.message_bits=124"


@pytest.mark.parametrize(
    ("labeling", "published"), [("msew", 2.658), ("msp", 2.278), ("sp", 1.118), ("gray", 0.514)]
)
def test_harmonic_means_of_the_distances_between_points_one_bit_apart(labeling, published):
    points, labels = Constellation("16qam", labeling).points, torch.arange(16)
    distances = torch.stack([points - points[labels ^ 1 << bit] for bit in range(4)]).abs().square()
    assert 1 / distances.reciprocal().mean().item() == pytest.approx(published, abs=1e-3)


def test_msew_has_the_ambiguity_of_the_papers_example():
    points = (Constellation("16qam", "msew").points * 10**0.5).tolist()
    xors = {}
    for a in range(16):
        for b in range(16):
            total = points[a] + points[b]
            xors.setdefault((round(total.real), round(total.imag)), set()).add(f"{a ^ b:04b}"[::-1])
    assert len(xors) == 49 and xors[-2, 6] == {"0000", "0101"}


def test_gray_8psk_neighbours_differ_in_one_bit():
    around = Constellation("8psk").points.angle().argsort()
    assert [difference.bit_count() for difference in (around ^ around.roll(1)).tolist()] == [1] * 8


def test_a_labeling_that_is_no_permutation_names_the_repeated_label():
    with pytest.raises(InputError, match="label 2 is repeated, and 3 is missing"):
        trial("chen-fig3", "modulation.type=qpsk", "modulation.labeling=[0, 2, 1, 2]")


def test_own_points_are_scaled_and_give_the_named_constellation():
    own = trial("chen-fig3", 'modulation={type="custom", points=[3, "3j", -3, "-3j"], labeling=[0, 1, 3, 2]}')
    assert torch.equal(own.link.constellations[1].points, Constellation("qpsk").points)


@pytest.mark.parametrize("receiver", ["xor", "joint", "parallel", "successive"])
def test_a_padded_frame_with_two_labelings(backend, receiver):
    modulation = 'modulation={type="8psk", labeling="sp", labeling_b="gray"}'
    changes = [modulation, "code.message_bits=21", "sweep.ebn0_db=[0]", f"curves.msew.receiver={receiver}"]
    setup = trial("chen-fig4", *changes, backend=backend)
    setup.block_frames = 20
    assert setup.link.layout.symbols == 17 and setup.link.noise_variance(0) == pytest.approx(17 / 21)
    assert fer(setup, 60, 20) == 0
    assert not setup.receiver(setup.link(4, -40, seeded()).observation).message.isnan().any()


def test_a_reported_iteration_equals_a_run_that_ends_there():
    stages = trial("chen-fig3", SHORT).run(11.0, 0, 0, 200).stages
    assert list(stages) == ["iteration 1", "iteration 2", "iteration 4"]
    short = trial("chen-fig3", SHORT, "curves.msew.outer_iterations=4")
    assert torch.equal(stages["iteration 4"], errors(short, 11.0, 200))


def test_stopping_early_changes_no_count():
    early, full = (
        errors(trial("chen-fig4", SHORT, f"curves.msew.early_stop={stop}"), 19, 1000)
        for stop in ("true", "false")
    )
    assert early.sum() > 0 and torch.equal(early, full)


def test_msew_without_feedback_has_its_floor():
    setup = trial("chen-fig3", "curves.msew.outer_iterations=1", "curves.msew.report_iterations=false")
    assert fer(setup, 30, 1024) == pytest.approx(0.28, abs=0.06)


@pytest.mark.parametrize(
    ("preset", "curve", "db"), [("chen-fig3", "msp", 10.63), ("chen-fig4", "msew", 18.19)]
)
def test_fer_1e_2_is_near_where_an_independent_simulation_has_it(preset, curve, db):
    assert 0.003 < fer(trial(preset, curve=curve), db, 1536) < 0.03


@pytest.mark.parametrize("curve", ["joint-gray", "joint-gray-ldpc"])
def test_joint_decoding_works_where_the_papers_receiver_fails(curve):
    assert fer(trial("bicm-joint", curve=curve), 15, 32) < 0.1
    assert fer(trial("bicm-joint", curve="xor-msew"), 15, 32) > 0.9


def test_a_turbo_decoders_one_path_does_not_end_the_loop():
    changes = ["users=1", "code={type='turbo', generators=['5'], feedback='7', message_bits=100}"]
    changes += ["curves.msew={algorithm='viterbi', iterations=2, outer_iterations=5}"]
    early, full = (
        errors(trial("chen-fig3", *changes, f"curves.msew.early_stop={stop}"), 7, 64)
        for stop in ("true", "false")
    )
    assert 0 < full.count_nonzero() < 30 and torch.equal(early > 0, full > 0)
