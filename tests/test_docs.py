import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest
from pydantic import BaseModel
from support import experiment

import torchtwr
from torchtwr.config import link_schema, schema, training_schema

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_examples_of_the_api_page_run():
    result = doctest.testfile(str(ROOT / "docs" / "api.md"), module_relative=False, encoding="utf-8")
    assert result.attempted > 20 and not result.failed


def test_the_examples_in_docstrings_run():
    names = [each.name for each in pkgutil.walk_packages(torchtwr.__path__, "torchtwr.")]
    results = [
        doctest.testmod(importlib.import_module(name))
        for name in names
        if re.search(r"\.(de)?code(r)?s\.", name)
    ]
    assert sum(each.attempted for each in results) > 5 and not any(each.failed for each in results)


def test_the_manual_has_every_key_and_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    tables = [each for module in (schema, link_schema, training_schema) for each in vars(module).values()]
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
