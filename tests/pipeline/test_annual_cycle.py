"""Runs through Prefect, with a store: approve, update, explain, sweep, rerun."""

import json
import shutil

import pandas as pd
import pytest

import qxflow
from qxflow.models.catalogue import BUILT_IN
from tests.helpers import (
    close,
    lee_carter_world,
    one,
    real,
    rows,
    said,
    sampled,
    saved,
    study,
    study_file,
)

pytestmark = pytest.mark.slow
WORLD = lee_carter_world(["A", "B"], ["male", "female"])


def opened(finished):
    return qxflow.open_run(finished.json["run_id"])


def stored_value(run, row, year):
    table, more = (
        ("annuities", {}) if row["measure"] == "annuity" else ("life_expectancy", {"basis": "cohort"})
    )
    return one(
        run,
        table,
        "best_estimate",
        population=row["population"],
        sex=row["sex"],
        age=row["age"],
        year=year,
        **more,
    )


def check_sums(bridge, before, after):
    year = after.manifest["first_projected_year"]
    totals = bridge.groupby(["population", "sex", "measure", "age"]).change.sum().reset_index()
    assert len(totals)
    for row in totals.to_dict("records"):
        close(row["change"], stored_value(after, row, year) - stored_value(before, row, year), 1e-12)


def test_a_run_stores_what_project_gives_with_its_manifest(cli, tmp_path):
    given = study(saved(WORLD, tmp_path), projection__paths=300)
    run, result = qxflow.run(given), qxflow.project(given)
    assert run.tables == result.tables
    for name in run.tables:
        assert pd.read_parquet(run.path / f"{name}.parquet").equals(result.table(name))
    manifest = json.loads((run.path / "manifest.json").read_text())
    assert {
        "study",
        "inputs",
        "tables",
        "packages",
        "seed",
        "user",
        "started",
        "finished",
        "prefect_flow_run_id",
        "warnings",
        "format_version",
    } <= set(manifest)
    assert "<table>" in run._repr_html_() and run.chart(
        "period_life_expectancy_65", "B"
    ).layout.title.text.startswith("B: ")


@pytest.mark.exhaustive
def test_the_real_story_of_the_uk_and_the_usa(cli, tmp_path):
    path = study_file(
        tmp_path, real("hmd/older"), 'populations = ["GBR_NP", "USA"]\n[review]\nlife_expectancy = 0.3\n'
    )
    before = opened(cli("run", path, "--json"))
    cli("approve", "latest", "--reason", "Accepted", "--by", "The committee")
    after = opened(cli("run", path, "--set", f"data.sources={real('hmd/2025')}", "--json"))
    bridge = pd.DataFrame(cli("diff", before.id, "latest", "--json").json["bridge"])
    assert list(bridge.columns) == [
        "population",
        "sex",
        "measure",
        "age",
        "step",
        "change",
    ] and bridge.equals(after.table("bridge"))
    check_sums(bridge, before, after)
    steps = (
        bridge.query(
            "population == 'USA' and sex == 'male' and measure == 'cohort_life_expectancy' and age == 65"
        )
        .set_index("step")
        .change
    )
    assert list(steps.index) == [
        "revised data",
        *(f"year {year}" for year in range(2017, 2023)),
        "window",
        "model",
        "dynamics",
        "other settings",
    ]
    assert steps["revised data"] < -0.05 and steps["year 2020"] < -1 and steps["model"] == 0
    assert (
        one(
            after,
            "revisions",
            "after",
            population="GBR_NP",
            sex="female",
            year=2016,
            age=23,
            measure="exposure",
        )
        == 442339.40
    )
    assert one(after, "experience", "ratio", population="USA", sex="male", year=2020) > 1.2
    assert (
        after.manifest["compared_with"] == before.id
        and after.manifest["review"]
        and said(after, "Review needed")
    )
    assert "needs review" in cli("runs").out and "The committee: Accepted" in cli("show", before.id).out


@pytest.mark.exhaustive
def test_each_change_lands_in_its_own_step(cli, tmp_path):
    path = study_file(tmp_path, saved(WORLD, tmp_path))
    base = opened(cli("run", path, "--json"))
    changes = {
        "window": "data.lookback=20",
        "model": "model.name=cbd",
        "dynamics": "dynamics.lookback=15",
        "other settings": "projection.jump_off=observed",
    }
    for step, setting in changes.items():
        other = opened(cli("run", path, "--set", setting, "--json"))
        for first, second in ((base, other), (other, base)):
            bridge = pd.DataFrame(cli("diff", first.id, second.id, "--json").json["bridge"])
            assert set(bridge.step[bridge.change != 0]) == {step}
            check_sums(bridge, first, second)


@pytest.mark.exhaustive
def test_a_bridge_across_everything_at_once_still_sums(cli, tmp_path):
    earlier = qxflow.run(study(saved(WORLD.query("year < 2012"), tmp_path, "old.csv"), model__targets=["A"]))
    revised = pd.concat(
        [WORLD.assign(exposure=WORLD.exposure * 1.01), lee_carter_world(["C"], ["male", "female"], seed=5)]
    )
    later = qxflow.run(
        study(
            saved(revised, tmp_path),
            model__name="apc",
            data__lookback=25,
            outputs__interest=0.01,
            data__year_weights={2013: 0},
        )
    )
    bridge = pd.DataFrame(cli("diff", earlier.id, later.id, "--json").json["bridge"])
    assert set(bridge.population) == {"A"} and "software" not in set(bridge.step)
    check_sums(bridge, earlier, later)


@pytest.mark.exhaustive
def test_an_unchanged_update_makes_no_tables_and_says_so_to_prefect(cli, tmp_path):
    from prefect.artifacts import Artifact

    path = study_file(tmp_path, saved(WORLD, tmp_path), name="Calm study")
    first, second = (cli("run", path, "--if-changed", "--json").json for _ in range(2))
    assert (first["status"], second["status"], second["run_id"]) == ("complete", "unchanged", first["run_id"])
    assert len(list((tmp_path / "qxflow-store/runs").iterdir())) == 1
    assert "Nothing has changed" in Artifact.get("qxflow-calm-study").data
    saved(WORLD.assign(deaths=WORLD.deaths + 1), tmp_path)
    cli("run", path, "--if-changed")
    assert [run["status"] for run in cli("runs", "--json").json] == ["complete", "unchanged", "complete"]


@pytest.mark.exhaustive
def test_a_sweep_of_belgium_shows_which_lookbacks_are_stable(cli, tmp_path):
    path = study_file(tmp_path, real("europe_14.csv"), '[model]\ntargets = ["BE"]\n')
    finished = cli("sweep", path, "--lookbacks", "49,31", "--json")
    assert finished.err.count("Reading the data") == 1 and finished.err.count("Checking the data") == 2
    sweep = opened(finished)
    roots = rows(sweep, "sweep", series="k_male", measure="largest_root")
    assert list(roots.stable) == [True, False] and roots.value.iloc[0] < 1 < roots.value.iloc[1]
    assert said(sweep, "lookback 31, lookback 49", "Exposure jumps")
    member = qxflow.open_run(sweep.manifest["members"]["31"])
    assert member.manifest["parent"] == sweep.id and member.manifest["study"]["data"]["years"] == [1988, 2018]
    alone = opened(cli("run", path, "--lookback", 31, "--json"))
    assert alone.manifest["tables"] == member.manifest["tables"]
    assert "Only a complete projection" in cli("approve", sweep.id, expect=2).err


@pytest.mark.parametrize(
    "words",
    [
        ["run"],
        pytest.param(["sweep", "--lookbacks", "12,20", "--over", "dynamics"], marks=pytest.mark.exhaustive),
        pytest.param(["backtest", "--set", "backtest.paths=50"], marks=pytest.mark.exhaustive),
    ],
)
def test_a_rerun_needs_nothing_but_the_store(words, cli, tmp_path, synthetic):
    folder = shutil.copytree(synthetic, tmp_path / "data")
    (folder / "notes.txt").write_text("Not data.")
    saved(pd.DataFrame({"age": range(60, 91), "mx": WORLD.deaths[:31] / 1e5}), tmp_path, "data/jump.dat")
    path = study_file(tmp_path, folder, 'populations = ["SYN_WEST"]\nsexes = ["male"]\nages = [60, 90]\n')
    jump = (folder / "jump.dat").rename(tmp_path / "jump.csv")
    original = cli(
        *words, path, *["--set", f"projection.jump_off={jump}"] * (words == ["run"]), "--json"
    ).json
    shutil.rmtree(folder), path.unlink(), jump.unlink()
    moved = shutil.move(tmp_path / "qxflow-store", tmp_path / "moved")
    again = cli("rerun", original["run_id"][:-3], "--store", moved, "--json").json
    assert (
        again["identical"] and again["environment_changes"] == [] and again["rerun_of"] == original["run_id"]
    )
    cli("verify", "--store", moved)


@pytest.mark.exhaustive
def test_a_rerun_says_what_differs(cli, tmp_path, monkeypatch):
    from qxflow.stages import manifest

    cli("run", study_file(tmp_path, saved(WORLD, tmp_path)))
    changed = manifest.environment() | {"python": "4.0"}
    monkeypatch.setattr(manifest, "environment", lambda: changed)
    monkeypatch.setattr("qxflow.stages.projection_tables._STANDARD_SHOCK", 0.7)
    printed = cli("rerun", "latest").out
    assert "NOT identical (capital)" in printed and "to 4.0" in printed


@pytest.mark.exhaustive
def test_the_cache_is_used_and_a_damaged_or_deleted_entry_is_not(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("QXFLOW_CACHE", str(tmp_path / "cache"))
    path = study_file(tmp_path, saved(WORLD, tmp_path))
    first = opened(cli("run", path, "--json"))
    flipped, deleted, swapped, intact = sorted((tmp_path / "cache").iterdir())
    (
        flipped.write_bytes(flipped.read_bytes()[:-900] + b"\x00" * 900),
        deleted.unlink(),
        shutil.copy(intact, swapped),
    )
    second = cli("run", path, "--json")
    assert second.err.count("Reusing") == 1 and opened(second).manifest["tables"] == first.manifest["tables"]
    assert "Reusing" not in cli("run", path, "--set", "projection.seed=2").err
    cli("verify")


def test_failed_and_partial_runs_are_recorded_and_cannot_be_approved(cli, tmp_path):
    path = study_file(tmp_path, saved(WORLD.drop(index=40), tmp_path), '[model]\nname = "lee_carter"\n')
    assert "1986 age 69" in cli("run", path, "--json", expect=2).json["error"]
    saved(WORLD.assign(deaths=WORLD.deaths.where((WORLD.population == "A") | (WORLD.age > 60), 0)), tmp_path)
    assert "not projected" in cli("run", path, expect=3).out
    failed, partial = cli("runs", "--json").json
    assert (failed["status"], partial["status"]) == ("failed", "partial") and "1986 age 69" in cli(
        "show", failed["run_id"]
    ).out
    for run in (failed, partial):
        assert "Only a complete" in cli("approve", run["run_id"], expect=2).err
    cli("verify")


@pytest.mark.parametrize("name", sampled(BUILT_IN, ["li_lee"]))
def test_every_model_runs_on_real_data_with_icelands_zeros(name, cli, tmp_path):
    path = study_file(
        tmp_path,
        real("hmd/2025"),
        f'populations = ["NOR", "ISL"]\nsexes = ["male"]\nyears = [1980, 2019]\n[model]\nname = "{name}"\n',
    )
    run = qxflow.run(path)
    assert (run.table("data").deaths == 0).sum() > 300
    assert run.status == "complete" or (name == "renshaw_haberman" and said(run, "not projected"))
    assert "death_rates_male" in run.charts and ("improvements_male" in run.charts) == name.endswith(
        "improvement"
    )
    assert run.manifest["model"]["formula"].split(" = ")[1] in (run.path / "report.html").read_text()
