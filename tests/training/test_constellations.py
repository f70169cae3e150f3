import pytest
import torch
from own_parts import CODE, small_link
from processes import skip_drawing
from support import experiment, seeded, trial
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchtwr as twr
from torchtwr.analysis.rates import InformationRate
from torchtwr.experiments.recipes import load_recipe, train_recipe
from torchtwr.training.information import detector_information

# At 90° the sums of QPSK points coincide, so there is much to gain.
RECIPE = """
code = { construction = "regular", n = 96 }
modulation.type = "qpsk"
channel.phase_deg = 90
sweep.esn0_db = [9]
curves.learned.receiver = "xor"
[train]
points = "per-user"
db = 8
steps = 40
learning_rate = 0.1
validate_every = 20
validation_frames = 256
"""


def test_the_information_of_bpsk_is_the_xor_decoding_bound():
    link = small_link()
    found = detector_information(twr.Receiver(link, "xor"), link(2000, 3, seeded()), seeded()).mean()
    bound = InformationRate([each.points for each in link.constellations], link.channel)
    assert found.item() == pytest.approx(bound(link.noise_variance(3)), abs=0.01)


def test_feedback_lifts_the_information_of_msew_and_hardly_that_of_gray():
    def rise(labeling):
        link = twr.Link(CODE, twr.Constellation("16qam", labeling), users=1, interleave=True)
        levels = detector_information(
            twr.Receiver(link, outer_iterations=2), link(300, 4, seeded()), seeded()
        )
        return (levels[-1] - levels[0]).mean()

    assert rise("msew") > 0.3 and abs(rise("gray")) < 0.05


def test_shared_points_are_one_parameter_at_unit_energy():
    link = small_link(twr.Constellation("qpsk", learn=True))
    (points,) = link.parameters()
    points.data *= torch.tensor([[3.0], [1], [1], [1]])
    assert_close(*(each.points for each in link.constellations))
    assert link.constellations[1].points.abs().square().mean().item() == pytest.approx(1)
    rows = twr.simulate(link, twr.Receiver(link), 5, frames=8)
    assert [row.curve for row in rows] == ["joint", "joint (gray)", "joint (gray, spin)"]


def test_from_a_recipe_to_points_that_beat_the_named_ones(tmp_path, monkeypatch):
    skip_drawing(monkeypatch)
    (tmp_path / "points.toml").write_text(RECIPE)
    trained = train_recipe(load_recipe(str(tmp_path / "points.toml")), tmp_path / "out")
    assert (
        "validation/points" in EventAccumulator(str(tmp_path / "out/tensorboard")).Reload().Tags()["images"]
    )
    measured = experiment(RECIPE, f"curves.learned.weights={trained.weights}")
    learned, named, spun = twr.run_experiment(measured, tmp_path / "run", frames=512)
    assert learned.frame_errors < named.frame_errors / 4 and spun.curve.endswith(", spin)")

    link = twr.Link(twr.regular_code(96), "qpsk", twr.FlatChannel(90), axis="esn0_db")
    receiver = twr.Receiver(twr.load_weights(link, trained.weights), "xor")
    assert twr.simulate(link, {"learned": receiver}, 9, tmp_path / "run", frames=512)[0] == learned
    assert not torch.equal(*(each.points for each in link.constellations))


def test_points_that_are_the_named_ones_make_the_same_errors_on_the_same_frames(tmp_path):
    twr.save_weights(small_link(twr.Constellation("qpsk", "natural", learn=True)), tmp_path / "points")
    outcome = trial(RECIPE, f"curves.learned.weights={tmp_path / 'points'}", "channel.phase_deg=20").run(
        5.0, 0, 3, 99
    )
    assert outcome.bit_errors.any() and torch.equal(outcome.bit_errors, outcome.stages["natural"])


@pytest.mark.parametrize(("name", "db"), [("bicm", 16.0), ("phase", 6.5)])
def test_shipped_points_gain(name, db):
    outcome = trial(f"learned-points-{name}").run(db, 0)
    best = min(each.count_nonzero() for each in outcome.stages.values())
    assert outcome.bit_errors.count_nonzero() < 0.7 * best


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (
            lambda: twr.load_weights(twr.Receiver(small_link("qpsk")), "learned-points-phase"),
            "Load them into a Link",
        ),
        (lambda: twr.load_weights(small_link("8psk"), "learned-points-phase"), r"needs \[1 or 2, 8, 2\]"),
        (lambda: twr.load_weights(small_link(), "learned-gspa4"), "are no points"),
        (lambda: twr.ConstellationTraining(small_link(), twr.Receiver(small_link()), 3), "learn=True"),
    ],
)
def test_points_in_the_wrong_place_are_refused(use, cause):
    with pytest.raises(twr.InputError, match=cause):
        use()
