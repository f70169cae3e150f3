import re
import shutil
from pathlib import Path

import pytest

from torchtwr._util.errors import InputError
from torchtwr.experiments.loading import dump_experiment, load_experiment, preset_text

TEXT = """\
title = "Wübben = True"  # x = FALSE
count = "codeword"
[code]
type = "ldpc"
file = "codes/table/new.alist"
[modulation]
type = "qpsk"
labeling = "natural"
interleave = true
[channel]
type = "multipath"
taps_a = [1, "0.5+0.1j"]
taps_b = [1, 0.3]
[sweep]
ebn0_db = [3]
[curves.a]
receiver = "xor"
detector = "mmse"
early_stop = false
weights = "shipped"
channel.type = "multipath"
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "codes/table").mkdir(parents=True)
    shutil.copy(
        Path(__file__).parents[1] / "samples/matrices/hamming_7_4.alist", tmp_path / "codes/table/new.alist"
    )

    def load(text, *overrides, encoding="utf-8"):
        (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
        return load_experiment(tmp_path / "mine.toml", overrides)

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_saved_on_windows_mean_the_same(load, encoding):
    assert load(TEXT.replace("\n", "\r\n"), encoding=encoding) == load(TEXT)


@pytest.mark.parametrize(
    "path",
    [
        r'"codes\table\new.alist"',
        r'"codes\\table\\new.alist"',
        r"'.\Codes\table\NEW.alist'",
        r'"codes/table/n\u0065w.alist"',
    ],
)
def test_windows_paths_mean_the_same(load, path):
    assert load(TEXT.replace('"codes/table/new.alist"', path)) == load(TEXT)


@pytest.mark.parametrize("case", [str.upper, str.title])
def test_values_in_another_case_mean_the_same(load, case):
    text = re.sub(r"(?m)^(?!title)(.* = )(.*)", lambda line: line[1] + case(line[2]), TEXT)
    assert dump_experiment(load(text)) == dump_experiment(load(TEXT))
    assert load(text).title == "Wübben = True"
    assert load(TEXT, f"curves.a.early_stop={case('true')}").curves["a"].early_stop is True
    assert load_experiment(case("quickstart")) == load_experiment("quickstart")
    assert preset_text(case("quickstart")) == preset_text("quickstart")


@pytest.mark.parametrize("name", ["file", "weights", "type", "degrees", "construction", "snr_db", "=a/b $c"])
def test_a_curve_may_have_any_name(load, name):
    text = TEXT.replace("curves.a", f'curves."{name}"') + "[curves.n]\n[curves.ebn0_db]\n"
    experiment = load(text, f'curves."{name}".iterations=3'.replace("=a/b $c", "n"))
    assert list(experiment.curves) == [name, "n", "ebn0_db"]
    assert experiment.curves[name].receiver == "xor"
    assert 3 in [curve.iterations for curve in experiment.curves.values()]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"codes/table/new.alist"', "{ file = 'a' }", "code.file has"),
        ('"codes/table/new.alist"', '""', "code.file"),
        ('"shipped"', "{ a = 1 }", "curves.a.weights has"),
        ('"ldpc"', "{ a = 1 }", "code.type is"),
        ("[curves.a]", "[[curves]]", "curves has"),
        ("0.3]", "9" * 400 + "]", "channel.taps_b"),
        ('"xor"', "\u201cxor\u201d", "line 17.*straight quotes"),
        ('"xor"', "xor", "line 17.*in quotes"),
        ('channel.type = "multipath"', "db = [1,", "line 21"),
        ("count", "count" + ".a" * 20, "count is nested"),
        ("[3]", "[" * 2000, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_name_the_file_and_the_key_or_line(load, old, new, message):
    with pytest.raises(InputError, match=rf"mine\.toml.*{message}"):
        load(TEXT.replace(old, new))
