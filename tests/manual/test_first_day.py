"""A newcomer's mistakes end in exit code 2 and a message that says what to do."""

import shutil
import subprocess

import pytest

import qxflow
from tests.helpers import ROOT, lee_carter_world, real, sampled, saved, study_file


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("run studdy.toml", "Did you mean 'study.toml'?"),
        ("run .", "qxflow init ."),
        ("validate study.toml --set data.sources=cells.parqet", "Did you mean 'cells.parquet'?"),
        ("run study.toml --set projection.horizen=5", "Did you mean 'horizon'?"),
        ("run study.toml --set model.horizon=5", "It belongs under [projection] or [backtest]."),
        ("run study.toml --set model.name=leecarter", "Did you mean 'lee_carter'?"),
        ("validate study.toml --set data.years=[1970,2014]", "has data for 1985-2014. Change data.years"),
        ("validate study.toml --lookback 60", "Shorten the lookback"),
        ("validate study.toml --set data.populations=Z", "data.aliases"),
        ("sweep study.toml --lookbacks 20;30", "such as 20,30,40"),
        ("serve study.toml --cron yearly", "0 6 15 1 *"),
        ("show 2019", "make a run first"),
        ("init cells.parquet", "--force"),
        ("fetch BEL", "HMD_USERNAME"),
        ("demo --last-year 1990", "from 2022"),
    ],
)
def test_mistakes(line, advice, command, tmp_path):
    study_file(tmp_path, saved(lee_carter_world(), tmp_path))
    assert advice in command(*line.split(), expect=2).err


def test_validate_shows_coverage_and_names_the_cells_at_fault(command, tmp_path):
    frame = lee_carter_world().query("not (year == 2000 and age == 70)")
    study = study_file(tmp_path, saved(frame, tmp_path))
    finished = command("validate", study, expect=2)
    assert "1985-2014" in finished.out and "2000 age 70" in finished.err
    assert command("validate", study, "--json", expect=2).json["status"] == "invalid"
    assert not (tmp_path / "qxflow-store").exists()


@pytest.mark.parametrize(
    "data",
    sampled(
        ["hmd/CAN/STATS", "hmd/2025", "spain_regions.csv", "cae_example.csv"],
        ["hmd/CAN/STATS", "cae_example.csv"],
    ),
)
def test_init_writes_a_study_that_runs_with_the_better_settings(data, command, tmp_path):
    command("init", real(data))
    path = tmp_path / "study.toml"
    path.write_text(path.read_text().replace("paths = 10000", "paths = 0"))
    result = qxflow.project(path)
    projection = result.manifest["study"]["projection"]
    assert (result.status, projection["jump_off"], projection["uncertainty"]) == (
        "complete",
        "adjusted",
        "full",
    )


@pytest.mark.parametrize(("model", "uncertainty"), [("cohort_fade", "historical"), ("apc", "full")])
def test_init_takes_a_model(model, uncertainty, command, tmp_path):
    printed = command("init", saved(lee_carter_world(["A", "B"]), tmp_path), "--model", model).out
    study = qxflow.Study.from_toml(tmp_path / "study.toml")
    assert (study.model.name, study.projection.uncertainty) == (
        model,
        uncertainty,
    ) and "as you asked" in printed


def test_the_version_and_the_manifest_give_the_commit_of_a_clone(command):
    git = shutil.which("git") and (ROOT / ".git").exists()
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip() if git else ""
    manifest, printed = qxflow.fit(lee_carter_world()).manifest, command("--version").out
    assert (manifest["commit"] or "").removesuffix("-modified") == head and head in printed
    assert manifest["packages"]["qxflow"] == qxflow.__version__ == printed.split()[1]
