"""The reference pages say what the code does."""

import re
import shlex
import tomllib

import pytest
import typer

import qxflow
from qxflow.cli.main import app
from qxflow.data_contracts.outputs.tables import SCHEMAS
from qxflow.data_contracts.study.messages import study_keys
from qxflow.models.catalogue import BUILT_IN
from qxflow.models.curves.laws import LAWS
from qxflow.planning.study import Study
from tests.helpers import ROOT
from tests.manual.pages import PAGES, blocks, page, table_rows

COMMANDS = typer.main.get_command(app).commands


def first_column(name):
    return [word for row in table_rows(page(name)) for word in row[0]]


def test_the_study_page_has_every_key_and_no_other():
    assert sorted([*first_column("study"), *list(Study.model_fields)[1:]]) == sorted(study_keys(Study))


def test_the_study_page_gives_the_numeric_defaults():
    study = Study.model_validate({"name": "test", "data": {"sources": "any"}}).model_dump()
    stated = dict(re.findall(r"^\| `([\w.]+)` \| ([^|]+) \|", page("study"), re.M))
    for section in list(Study.model_fields)[1:]:
        for key, value in (study[section] or {}).items():
            if isinstance(value, int | float | str):
                assert stated[f"{section}.{key}"].strip("`") == str(value).lower()


def test_the_tables_page_has_every_column():
    stated = {row[0][0]: row[1] for row in table_rows(page("tables"))}
    for name, schema in SCHEMAS.items():
        if name != "rate_paths":  # an export
            assert stated[name] == schema.names[0 if name == "scores" else 2 :]


def test_the_models_and_python_pages_are_complete():
    assert sorted(first_column("models")) == sorted([*BUILT_IN, *LAWS])
    assert sorted(word.split("(")[0] for word in first_column("python")) == qxflow.__all__


def test_the_commands_page_has_every_option():
    stated = {row[0][0].split()[1]: row[2] for row in table_rows(page("commands")) if len(row) == 3}
    assert stated.keys() == COMMANDS.keys()
    for name, command in COMMANDS.items():
        options = {option.opts[0] for option in command.params if option.opts[0].startswith("--")}
        assert set(stated[name]) == options - {"--store", "--json"}


def parses(line):
    _, name, *words = shlex.split(line, comments=True)
    return COMMANDS[name].make_context(name, words).info_name == name


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example_that_parses(name, command):
    (example,) = re.findall(rf"Example: (qxflow {name}\b.*)", command(name, "--help").out)
    assert parses(example)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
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
    assert all(map(parses, re.findall(r"^(?:uv run )?(qxflow .*)", "".join(blocks(text, "sh")), re.M)))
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
