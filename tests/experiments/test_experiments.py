import re

import pytest
from support import experiment, trial

from torchtwr._util.errors import InputError
from torchtwr.codes.formats.alist import format_alist
from torchtwr.codes.ldpc_constructions import regular_code
from torchtwr.experiments.building import build_link, build_modules
from torchtwr.experiments.loading import dump_experiment, load_experiment, preset_names


@pytest.mark.parametrize("name", preset_names())
def test_a_preset_resolves_to_a_file_that_means_the_same(name, tmp_path):
    preset = load_experiment(name)
    (tmp_path / "copy.toml").write_text(dump_experiment(preset), encoding="utf-8")
    assert load_experiment(tmp_path / "copy.toml").model_dump() == preset.model_dump()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("curves.jcnc.iteratons=5", "unknown key curves.jcnc.iteratons. Did you mean 'iterations'?"),
        ("channel.phase=5", "unknown key channel.phase. Did you mean 'phase_deg'?"),
        ("curves.jcnc.channel.power=[1, 1]", "unknown key curves.jcnc.channel.power. Did you mean 'powers'?"),
        ("sweeep.max_frames=5", "unknown key sweeep. Did you mean 'sweep'?"),
        ("curves.jcn.iterations=5", "no curve 'jcn'. Did you mean 'jcnc'?"),
        (
            "curves.jcnc.iterations=0",
            "curves.jcnc.iterations has 0, but should be greater than or equal to 1",
        ),
        ("curves.jcnc.iterations=true", "should be a valid integer"),
        ("curves.jcnc.receiver=both", "'joint', 'xor', 'parallel' or 'successive'"),
        ("channel.type=awgn", "channel.type is 'awgn', which is none of 'flat'"),
        ("channel.phase_deg=[1, 2, 3]", "channel.phase_deg has [1, 2, 3]"),
        ("channel.powers=[1]", "channel.powers needs 2"),
        ("channel=3", "channel has 3"),
        ("sweep.ebn0_db=[nan]", "finite"),
        ("code.construction=euclidean", "the euclidean construction needs order"),
        ("users=1", "users = 1 has no B"),
        ("code_b.file=other.alist", "needs one code at both users"),
        ("seed", "KEY=VALUE"),
    ],
)
def test_mistakes_name_the_key_and_the_fix(override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        experiment("quickstart", override)


def test_a_file_names_its_line_or_itself(tmp_path):
    (tmp_path / "broken.toml").write_text("seed = 1\nusers = \n")
    with pytest.raises(InputError, match=r"broken.toml is not valid TOML.*line 2"):
        load_experiment(tmp_path / "broken.toml")
    with pytest.raises(InputError, match=r"absent.toml: no such file"):
        load_experiment(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="Did you mean 'quickstart'"):
        load_experiment("quikstart")


def test_paths_start_at_the_file_or_for_set_at_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "h.alist").write_text(format_alist(regular_code(48).parity_checks))
    (tmp_path / "study" / "own.toml").write_text("code.file = 'h.alist'\nsweep.ebn0_db = [1]")
    monkeypatch.chdir(tmp_path)
    assert build_modules("study/own.toml")[0].n == 48
    swapped = load_experiment("quickstart", ["code.file=study/h.alist"])
    assert [build_link(swapped, name).n for name in swapped.curves] == [48] * 4


def test_a_fingerprint_follows_what_defines_the_counts():
    def fingerprint(*overrides):
        return trial("quickstart", "code.n=100", *overrides, curve="jcnc").fingerprint

    same = [
        "sweep.frame_errors=7",
        "curves.jcnc.db=[1]",
        "title=x",
        "curves.jcnc.iterations=10",
        "channel.powers=[1, 1]",
    ]
    other = [
        "curves.jcnc.iterations=11",
        "code.seed=1",
        "count=codeword",
        "sweep.esn0_db=[1]",
        "channel.type=ofdm",
    ]
    assert fingerprint(*same) == fingerprint()
    assert len({fingerprint(), *map(fingerprint, other)}) == len(other) + 1
