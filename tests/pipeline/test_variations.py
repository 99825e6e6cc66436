"""Sweeps over any key, and plug-in models."""

import sys
from pathlib import Path

import pandas as pd
import pytest

import qxflow
from qxflow.models import catalogue
from qxflow.planning.variations import variants_of
from tests.helpers import lee_carter_world, one, rows, saved, study_file


def test_values_are_split_outside_brackets_and_a_table_unsets_what_the_others_set():
    found = variants_of(
        [
            "dynamics.period=RWD,ARIMA(1,1,0)+const",
            "shock={data.shock_years=[2020,2022]},{model.trend_end=2019},",
            "data.ages=[60,90]",
        ]
    )
    assert len(found) == 6 and str(found[-1]) == "dynamics.period = ARIMA(1,1,0)+const; shock = unset"
    assert found[1].changes == {
        "dynamics.period": "RWD",
        "data.shock_years": None,
        "model.trend_end": 2019,
        "data.ages": [60, 90],
    }
    for wrong, words in (
        (["model.nme=cbd"], "model.name"),
        (["name"], "a,b,c"),
        (["lookback=1,2"], "no table"),
        (["data.ages=1", "data.ages=2"], "twice"),
    ):
        with pytest.raises(qxflow.StudyError, match=words):
            variants_of(wrong)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_grid_is_ranked_and_goes_on_past_members_that_fail_or_cannot_run(cli, tmp_path):
    saved(pd.DataFrame({"sex": ["male"], "age": [70], "amount": [1e6]}), tmp_path, "points.csv")
    path = study_file(tmp_path, saved(lee_carter_world(), tmp_path), '[valuation]\npoints = "points.csv"')
    vary = [
        "model.name=lee_carter,cbd,li_lee",
        "world={valuation.interest=0.02},{valuation.interest=0.04},{dynamics.period='ARIMA(0,2,0)+const'}",
    ]
    result = cli(
        "sweep",
        path,
        *(word for one in vary for word in ("--vary", one)),
        "--set",
        "projection.paths=0",
        "--json",
    ).json
    sweep = qxflow.open_run(result["run_id"])
    frame = sweep.table("sweep")
    assert (
        len(result["members"]) == 6
        and frame[frame.run_id.isna()].problem.str.contains("two or more populations").tolist() == [True] * 3
    )
    values = rows(sweep, "sweep", measure="liabilities").value.to_numpy().reshape(2, 3)
    assert one(
        sweep, "effects", "effect", measure="liabilities", choice="{valuation.interest=0.04}"
    ) == pytest.approx((values[:, 1] - values[:, 0]).mean())
    assert (frame.verdict == "fail").any() and len(
        rows(sweep, "effects", measure="liabilities", key="world")
    ) == 2
    page = Path(result["report"]).read_text("utf-8")
    assert (
        "FAILS" in page
        and "cannot run" in page
        and page.index("<td>world</td>") < page.index("<td>model</td>")
        and "<td>valuation interest 4%</td>" in page
        and any(text.startswith("model: Li-Lee; world: valuation interest 2%") for text in result["warnings"])
    )
    (tmp_path / "points.csv").unlink()
    assert cli("rerun", result["run_id"], "--json").json["identical"]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sweep_keeps_warnings_compares_one_fund_and_shows_no_effect_that_it_cannot_tell(cli, tmp_path):
    saved(pd.DataFrame({"sex": ["male"], "age": [70], "amount": [1e6]}), tmp_path, "points.csv")
    cells = saved(lee_carter_world(["A", "B"], years=(1990, 2021)), tmp_path)
    path = study_file(
        tmp_path,
        cells,
        '[model]\nname = "lee_carter"\n[valuation]\npoints = "points.csv"\n[basis]\npopulation = "A"',
    )
    vary = ["--vary", "basis.population=A,B", "--vary", "dynamics.period=RWD,ARIMA(0,2,0)+const"]
    result = cli("sweep", path, *vary, "--set", "projection.paths=0", "--json").json
    sweep = qxflow.open_run(result["run_id"])
    first, _, second, _ = rows(sweep, "sweep", measure="liabilities").value
    assert one(sweep, "effects", "effect", measure="liabilities", choice="B") == pytest.approx(second - first)
    assert rows(sweep, "effects", population="A", key="dynamics.period").effect.isna().all()
    own = qxflow.open_run(next(iter(result["members"].values()))).warnings
    assert all(any(text in said for said in result["warnings"]) for text in own)


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    (about := tmp_path / "site/our_models-1.2.dist-info").mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: our-models\nVersion: 1.2\n")
    (about / "entry_points.txt").write_text(
        "[qxflow.models]\ntilted = our_models:TILTED\nbroken = our_models:ABSENT\n"
    )
    (about.parent / "our_models.py").write_text(
        "from qxflow import Model, Term\n"
        "TILTED = Model('tilted', [Term(age='a'), Term(age=lambda ages: 130 - ages, period='k')], "
        "constraints={'k': 'sum_zero'})\n"
    )
    monkeypatch.syspath_prepend(about.parent)
    catalogue._installed.cache_clear()
    yield
    catalogue._installed.cache_clear()
    sys.modules.pop("our_models", None)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_plug_in_is_run_skipped_when_unchanged_and_rerun(plug_in, cli, tmp_path):
    path = study_file(tmp_path, saved(lee_carter_world(), tmp_path), '[model]\nname = "tilted"')
    assert [cli("run", path, "--if-changed", "--json").json["status"] for _ in range(2)] == [
        "complete",
        "unchanged",
    ]
    assert qxflow.open_run().manifest["packages"]["our-models"] == "1.2"
    assert cli("rerun", "latest", "--json").json["identical"]
    assert "cannot be loaded" in cli("run", path, "--set", "model.name=broken", expect=2).err


@pytest.mark.parametrize(
    "name", ["our_models:TILTED", "our_models.TILTED", "site/our_models.py", "our_models"]
)
def test_a_study_cannot_name_code(name, plug_in):
    with pytest.raises(qxflow.StudyError, match="no model"):
        qxflow.Study.model_validate({"name": "test", "data": {"sources": "any"}, "model": {"name": name}})
    assert "our_models" not in sys.modules
