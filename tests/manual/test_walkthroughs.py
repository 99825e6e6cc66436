"""The manual's commands and code, and the examples, run as they are written."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qxflow
from qxflow.planning.study import changed
from tests.helpers import ROOT, sampled
from tests.manual.pages import blocks, page

pytestmark = pytest.mark.slow
EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))


@pytest.fixture
def demo_data(synthetic, tmp_path):
    shutil.copytree(synthetic, tmp_path / "qxflow-demo/hmd")


def follow(guide, cli):
    """Do all that a guide says, and give what its qxflow commands printed, joined by the command's name."""
    said, steps = {}, r"(?:`(\S+)`:\n\n)?^```(sh|python|toml)\n(.*?)^```"
    for name, language, code in re.findall(steps, page(f"guides/{guide}"), re.M | re.S):
        if language == "toml":
            Path(name).write_text(code)
        elif language == "python":
            exec(code, {})
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("qxflow "):
                words = shlex.split(line)[1:]
                said[words[0]] = said.get(words[0], "") + " ".join(cli(*words).out.split())
            else:
                subprocess.run(re.sub("^python", shlex.quote(sys.executable), line), shell=True, check=True)
    return said


def test_the_demo(cli):
    said = cli("demo").out
    assert "(synthetic data)" in said and "passes the verdict" in said and "report.html" in said
    assert "Warnings (1)" in said and qxflow.open_run().table("liabilities").value.sum() > 0


def test_a_first_projection(cli):
    said = follow("first-projection", cli)
    assert "passes the verdict" in said["run"] and "Cohort e65" in said["run"]
    assert list(Path("tables").glob("*.xlsx"))


def test_a_pension_year_end(cli):
    said = follow("pension-year-end", cli)
    assert "Discount rate +0.5 points" in said["run"] and "After the pandemic" in said["run"]
    steps = qxflow.open_run().table("roll_forward").query("segment == ''").set_index("step").change
    assert steps.financial_assumptions < 0 < steps.interest and steps.mortality_experience != 0
    assert {"paper.docx", "basis.xlsx"} <= {path.name for path in Path("year-end").iterdir()}


def test_an_insurers_basis_review(cli):
    said = follow("insurer-basis-review", cli)
    losses = qxflow.open_run().table("stresses").pivot(index="stress", columns="segment", values="change")
    assert losses.annuity.mortality == 0 == losses.term_assurance.longevity < losses.annuity.longevity
    assert "overlay: Margin" in said["diff"] and "lapses" in said["diff"] and "Warnings" not in said["run"]


def test_keeping_current_with_weekly_deaths(cli):
    said = follow("weekly-deaths", cli)
    assert set(qxflow.open_run("approved").table("data").query("provisional").year) == {2023, 2024}
    assert "outlook" in said["monitor"].lower() and qxflow.open_run().table("monitor").year.max() == 2025


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="needs ssh-keygen")
def test_setting_up_a_team(cli):
    assert "reviewer" in follow("team", cli)["history"]
    current = json.loads(Path("published/north/current.json").read_text())
    assert current["run_id"] == qxflow.open_run("approved").id


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="needs ssh-keygen")
def test_auditing_a_run(cli):
    said = follow("audit", cli)
    assert "reviewer" in said["verify"] and "are identical to" in said["rerun"]
    assert Path("pack/requirements.txt").is_file()


@pytest.mark.parametrize("name", ["fan-chart", "compare-models"])
def test_the_notebooks_were_executed_and_still_run(name, command):
    cells = json.loads((ROOT / f"docs/notebooks/{name}.ipynb").read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert any("image/png" in output.get("data", ()) for cell in code for output in cell["outputs"])
    exec("\n".join("".join(cell["source"]) for cell in code), {})


@pytest.mark.parametrize("name", ["python", "adding-a-model"])
def test_python_pages(name, cli, demo_data):
    (code,), found = blocks(page(name), "python"), {}
    exec(code, found)
    assert found["result"].status == "complete" and not found["result"].warnings


@pytest.mark.parametrize(
    "path",
    sampled(EXAMPLES, [path for path in EXAMPLES if path.stem != "bayesian"]),
    ids=lambda path: path.stem,
)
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
