import pytest
from support import experiment, trial

import torchtwr as twr
from torchtwr.experiments.loading import dump_experiment

CODE = "code = {construction = 'regular', n = 48}\nsweep.ebn0_db = [3]\n"
CUSTOM = "{type = 'custom', points = [1, '2j', -3, '1-1j']}"


@pytest.mark.parametrize(
    "tables", [f"modulation = {CUSTOM}", f"modulation.type = 'qpsk'\ncurves.a.modulation = {CUSTOM}"]
)
def test_points_without_a_labeling_keep_their_order_as_in_python(tables):
    expected = twr.Link(twr.regular_code(48), twr.Constellation([1, 2j, -3, 1 - 1j]))
    for text in (CODE + tables, dump_experiment(experiment(CODE + tables))):
        link = trial(text).link
        assert link.constellations[0].points.tolist() == expected.constellations[0].points.tolist()
        assert link.seed_key == expected.seed_key


def test_a_named_labeling_of_custom_points_is_refused():
    with pytest.raises(twr.InputError, match="need a label each"):
        trial(f"{CODE}modulation = {CUSTOM}", "modulation.labeling='gray'")
