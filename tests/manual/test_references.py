"""The reference pages say what the code does."""

import re
import shlex
import tomllib

import pytest
import typer

from qxflow.cli.main import app
from qxflow.data_contracts.study.messages import study_keys
from qxflow.models.catalogue import BUILT_IN
from qxflow.models.curves.laws import LAWS
from qxflow.planning.study import Study
from tests.helpers import ROOT
from tests.manual.pages import PAGES, blocks, page
from tools.reference import regenerated

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", ["study", "commands", "tables", "python"])
def test_the_generated_pages_are_up_to_date(name):
    assert "<!-- generated" in page(name)
    assert regenerated(page(name)) == page(name), "run: python -m tools.reference"


def test_the_study_page_shows_every_key_and_the_models_page_every_model():
    def first_column(name):
        return sorted(re.findall(r"^\| `([\w.]+)` \|", page(name), re.M))

    assert first_column("study") == sorted(set(study_keys(Study)) - set(list(Study.model_fields)[1:]))
    assert first_column("models") == sorted([*BUILT_IN, *LAWS])


def parses(line):
    _, name, *words = shlex.split(line, comments=True)
    return COMMANDS[name].make_context(name, words).info_name == name


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example_that_parses(name, command):
    (example,) = re.findall(rf"Example: (qxflow {name}\b.*)", command(name, "--help").out)
    assert parses(example)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_somewhere_and_commands_and_studies_parse(path):
    text = path.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = path.parent / target if target else path
        assert linked.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    assert all(
        map(parses, re.findall(r"^(?:uv run )?(qxflow .*)", "".join(blocks(text, "(?:sh|console)")), re.M))
    )
    for study in blocks(text, "toml"):
        assert Study.model_validate(tomllib.loads(study)).name


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([name, *path.parent.relative_to(ROOT / folder).parts])
        for name, folder in listed["package-dir"].items()
        if name != "qxflow"
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert {"qxflow", *found} == set(listed["packages"])
