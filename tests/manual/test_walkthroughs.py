"""The manual's commands and code, and the examples, run as they are written."""

import shlex
import shutil

import pytest

import qxflow
from qxflow.planning.study import changed
from tests.helpers import ROOT
from tests.manual.pages import blocks, page

pytestmark = pytest.mark.slow
EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))


@pytest.fixture
def demo_data(synthetic, tmp_path):
    shutil.copytree(synthetic, tmp_path / "qxflow-demo/hmd")


def test_the_tutorial_s_first_command(cli):
    line = blocks(page("tutorial"), "sh")[0]
    said = cli(*shlex.split(line)[1:]).out
    assert "(synthetic data)" in said and "Cohort e65" in said and "report.html" in said
    assert "Warnings (1)" in said and qxflow.open_run().table("liabilities").value.sum() > 0


@pytest.mark.exhaustive
def test_the_tutorial(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("QXFLOW_CACHE", str(tmp_path / "cache"))
    lines = "".join(blocks(page("tutorial"), "sh")).splitlines()
    said = {line: cli(*shlex.split(line)[1:]) for line in lines}
    first, second = (said[f"qxflow demo --last-year {year}"].out for year in (2023, 2024))
    assert "(synthetic data)" in first and "Cohort e65" in first and "report.html" in first
    warning = "female experience: the base table fails a test of its fit. Deaths lie above it at ages 65, 82"
    assert f"Warnings (1)\n- {warning}" in first and f"Warnings (1)\n- {warning}" in second
    assert "[change since the approved run]" in second
    assert "Reusing the cached simulation" in said["qxflow run qxflow-demo/study.toml"].err
    steps = qxflow.open_run("approved").table("bridge").query("change != 0")
    assert set(steps.query("measure != 'liabilities'").step) == {"revised data", "year 2024"}
    millions = (steps.query("measure == 'liabilities'").set_index("step").change / 1e6).round()
    assert millions.to_dict() == {
        "valuation year": 1,
        "members": 13,
        "revised data": -1,
        "year 2024": 1,
        "new experience": 3,
    }
    assert "are identical to" in said["qxflow rerun approved"].out and "Intact" in said["qxflow verify"].out
    assert len(list((tmp_path / "tables").glob("*.xlsx"))) == 5 and (tmp_path / "change.html").is_file()
    assert "meet their contract" in said["qxflow validate mine.toml"].out


@pytest.mark.parametrize("name", ["python", "adding-a-model"])
def test_python_pages(name, cli, demo_data):
    (code,), found = blocks(page(name), "python"), {}
    exec(code, found)
    assert found["result"].status == "complete" and not found["result"].warnings


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples_in_memory(path, demo_data, tmp_path):
    copy = shutil.copytree(ROOT / "examples", tmp_path / "examples") / path.name
    result = qxflow.project(changed(qxflow.Study.from_toml(copy), {"projection.paths": 100}))
    assert result.status == "complete" and result.manifest["synthetic"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples(path, cli, demo_data, tmp_path):
    copy = shutil.copytree(ROOT / "examples", tmp_path / "examples") / path.name
    result = cli("backtest" if path.stem == "backtest" else "run", copy, "--json").json
    assert result["status"] == "complete" and result["synthetic"]
