"""A key that was typed and still applies is kept, by every way of changing a table."""

import pytest
from support import experiment

import torchtwr as twr
from torchtwr.experiments.loading import dump_experiment
from torchtwr.specs.documents import over_as_override
from torchtwr.specs.overlay import overlaid

BASE = """
sweep.ebn0_db = [10]
code = { construction = "regular", n = 48, punctured = [0, 1] }
modulation = { type = "qpsk", labeling = "sp", labeling_b = "natural" }
"""
CONVOLUTIONAL = {"type": "convolutional", "generators": ["5"], "feedback": "7", "message_bits": 8}


def test_curves_set_over_and_python_give_one_link():
    code = twr.LDPCCode(twr.regular_code(48).parity_checks, punctured=[0, 1])

    def link(kind):
        return twr.Link(code, twr.Constellation(kind, "sp"), modulation_b=twr.Constellation(kind, "natural"))

    loaded = [
        experiment(BASE + 'curves.a.modulation.type = "8psk"'),
        experiment(BASE, "modulation.type=8psk"),
        experiment(BASE, over_as_override("modulation.type=8psk")),
    ]
    found = [twr.build_modules(each)[0] for each in loaded] + [
        link("qpsk").replace(**{"modulation.type": "8psk"})
    ]
    assert {each.fingerprint for each in found} == {link("8psk").fingerprint}


@pytest.mark.parametrize(
    ("base", "changes", "dropped"),
    [
        ({"file": "a.qc", "block_size": 4, "punctured": [0]}, {"file": "b.qc"}, []),
        ({"file": "a.qc", "block_size": 4, "punctured": [0]}, {"file": "b.alist"}, ["block_size"]),
        ({"construction": "regular", "n": 48, "punctured": [0]}, {"file": "a"}, ["construction", "n"]),
        ({"file": "a", "format": "rows", "punctured": [0]}, {"construction": "regular"}, ["file", "format"]),
        ({"standard": "lte-turbo", "k": 40}, {"standard": "ccsds-turbo"}, []),
        ({"standard": "5g-nr", "n": 63, "k": 45, "crc": True}, {"standard": "bch"}, []),
        (CONVOLUTIONAL | {"terminate": False, "puncture": [1, 0]}, {"type": "turbo"}, []),
        (
            CONVOLUTIONAL | {"type": "turbo", "seed": 1},
            {"type": "convolutional", "generators": ["5", "7"]},
            ["feedback", "seed"],
        ),
        (
            {"type": "rayleigh", "gains": "real", "fading": "block"},
            {"type": "multipath", "profile": [1]},
            ["fading"],
        ),
        ({"phase_deg": 30, "powers": [1, 2]}, {"type": "rayleigh"}, ["phase_deg"]),
        ({"pulse": [1, 1], "samples_per_symbol": 2}, {"pulse": [1, 2]}, []),
        ({"pulse": "rrc", "rolloff": 0.3}, {"pulse": "rectangular"}, ["rolloff"]),
        ({"type": "qpsk", "labeling": [0, 1, 3, 2]}, {"type": "custom", "points": [1, 2, 3, 4]}, []),
        ({"type": "qpsk", "labelling": "sp"}, {"type": "8psk"}, []),  # for the schema to name
    ],
)
@pytest.mark.filterwarnings("error")
def test_only_what_no_longer_applies_is_dropped(base, changes, dropped):
    assert overlaid(base, changes) == {key: base[key] for key in base if key not in dropped} | changes


@pytest.mark.parametrize(
    ("base", "kind"),
    [
        ({"type": "qpsk", "labeling": "sp"}, "bpsk"),
        ({"type": "qpsk", "labeling": [0, 1, 3, 2]}, "8psk"),
        ({"type": "convolutional", "terminate": "tail-biting"}, "turbo"),
    ],
)
def test_a_value_that_the_new_type_does_not_have_goes_with_a_warning(base, kind):
    with pytest.warns(UserWarning, match=f"does not apply to {kind}"):
        assert overlaid(base, {"type": kind}) == {"type": kind}


def test_a_resolved_curve_of_the_release_inherits_nothing_that_its_run_lacked():
    resolved = """
    [curves.a]
    code = { type = "ldpc", construction = "euclidean", order = 4, stride = 1, seed = 0, crc = false }
    [curves.a.modulation]
    type = "8psk"
    labeling = "gray"
    codewords = "one"
    interleave = false
    spin_deg = 0.0
    preamble = 0
    """
    loaded = experiment(BASE + resolved)
    link = loaded.link_of("a")
    assert link.code.punctured is None and link.modulation_b is None
    assert experiment(dump_experiment(loaded)).model_dump() == loaded.model_dump()
