import doctest
import re
import runpy
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot
from pydantic import BaseModel
from support import experiment

import torchtwr
from torchtwr.reports import plots
from torchtwr.specs import channels
from torchtwr.specs import experiment as schema
from torchtwr.specs import link_tables as link_schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "_DPI", 40)
    torch.manual_seed(0)
    yield tmp_path
    pyplot.close("all")


@pytest.mark.parametrize("page", ["api", "analysis", "extending", "estimation"])
def test_the_examples_of_a_page_run(workplace, page):
    result = doctest.testfile(str(ROOT / "docs" / f"{page}.md"), module_relative=False, encoding="utf-8")
    assert result.attempted > 5 and not result.failed


def blocks_run(page):
    names = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_the_readme_draws_a_curve(workplace):
    results = blocks_run(ROOT / "README.md")["results"]
    assert results[0].ber > results.series[0].rows[-1].ber and list(workplace.rglob("*.png"))


def test_the_tutorial_ends_at_a_detector_that_gains(workplace):
    results = blocks_run(ROOT / "docs" / "tutorial.md")["results"]
    assert max(gain.gain_low for gain in results.gains if gain.over == "unweighted") > 0.2


@pytest.mark.parametrize("name", torchtwr.__all__)
def test_each_public_name_has_an_example_that_runs_by_itself(workplace, name):
    example = doctest.DocTestParser().get_doctest(getattr(torchtwr, name).__doc__, {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 1 and not result.failed


def example(name):
    path = ROOT / "examples" / f"{name}.py"
    text = path.read_text(encoding="utf-8")
    assert len(text.splitlines()) < 25 and "torchtwr." not in text
    assert set(re.findall(r"\btwr\.(\w+)", text)) <= set(torchtwr.__all__)
    return runpy.run_path(str(path))


def test_the_example_of_own_tensors_decodes_them(workplace):
    found = example("own_tensors")
    assert found["bicm_ber"] < 1e-3 and found["mmse_ser"] < 1e-2


def test_the_example_of_a_neural_detector_comes_near_the_exact_one(workplace):
    needed = example("neural_detector")["results"].required_db("ber", 1e-2)
    assert needed["mlp"].db == pytest.approx(needed["mlp (unweighted)"].db, abs=0.25)


def test_the_example_of_a_channel_and_a_check_rule_comes_near_sum_product(workplace):
    needed = example("own_channel_and_rule")["results"].required_db("fer", 0.1)
    assert 0 < abs(needed["offset"].db - needed["exact"].db) < 0.4


def test_the_example_of_shipped_weights_plots_their_gain(workplace):
    learned, unweighted, exact = (
        series.rows[-1].ber for series in example("shipped_weights")["results"].series
    )
    assert (
        learned < unweighted / 2 and exact < unweighted / 2 and (workplace / "shipped_weights.png").exists()
    )


def test_the_manual_has_every_key_and_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    tables = [each for module in (schema, link_schema, channels) for each in vars(module).values()]
    keys = {
        key
        for table in tables
        if isinstance(table, type) and issubclass(table, BaseModel)
        for key in table.model_fields
    }
    assert [name for name in {*keys, *torchtwr.__all__} if not re.search(rf"[`\[.]{name}\b", text)] == []


def test_the_example_of_an_experiment_is_one():
    example = re.search(
        r"```toml\n(.*?)```", (ROOT / "docs" / "experiments.md").read_text(encoding="utf-8"), re.DOTALL
    )
    assert list(experiment(example[1]).curves) == ["g-jcnc", "jcnc"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
