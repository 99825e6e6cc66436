"""Implausible projections fail or warn, say why, and their remedies work."""

import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest

import qxflow
from tests.helpers import (
    close,
    computed,
    lee_carter_world,
    life,
    one,
    project,
    real,
    rows,
    said,
    saved,
    study_file,
)
from tests.judgement.test_combinations import AMERICAN, DUTCH, WOMEN, dutch

ALL_AGES = {"data__ages": [0, 90], "data__years": [1970, 2019]}


def advice(result, opening):
    """The settings that a warning says to set, as a user would copy them."""
    (warning,) = [text for text in result.warnings if opening in text]
    lines = re.findall(r'(\w+\.\w+) = (\[[\d, \[\]]+\]|\{.*?\}|"\w+"|true)', warning.partition(opening)[2])
    assert lines
    return {key.replace(".", "__"): tomllib.loads(f"value = {value}")["value"] for key, value in lines}


def breaches(result):
    return set(result.table("verdict").query("outcome != 'pass'").check)


@pytest.mark.exhaustive
def test_the_standard_method_on_a_whole_download_fails_and_both_remedies_lead_to_a_sound_run():
    keys = {"projection__jump_off": "adjusted"}
    result = project(real("hmd/2025"), **keys)
    assert (result.status, result.verdict) == ("complete", "fail")
    assert result.warnings[0].startswith("BEL male: fails the verdict. Period life expectancy at 65 goes")
    for opening in ("To pass the verdict,", "widens the bands. To leave it out,"):
        mended = computed(real("hmd/2025"), **keys, **advice(result, opening))
        assert mended.status == "complete" and mended.verdict != "fail"
        close(life(mended, 0, population="BEL", sex="male"), 90, 1.5)


@pytest.mark.parametrize(
    "keys",
    [
        {"data__populations": ["NOR"], "model__name": "apc", **ALL_AGES},
        *(
            AMERICAN | {"model__name": "m6", "data__years": [1990, 2019], "projection__horizon": h}
            for h in (1, 50)
        ),
    ],
)
def test_a_runaway_fails_at_any_horizon_and_its_remedy_works(keys):
    result = project(real("hmd/2025"), **DUTCH | keys)
    assert (
        result.verdict == "fail" and dutch(**keys | advice(result, "To pass the verdict,")).verdict != "fail"
    )


@pytest.mark.parametrize(("top", "warned"), [(100, False), (90, False), (84, True), (80, True)])
def test_closing_that_decides_the_answer(top, warned):
    result = dutch(**WOMEN, data__ages=[55, top])
    assert breaches(result) == ({"closing"} if warned else set()) and said(result, "run to 90") == warned


def test_smoothing_that_moves_the_answer_says_by_how_much():
    result = dutch(**WOMEN, data__ages=[45, 90], projection__smoothing="gompertz")
    assert breaches(result) == {"smoothing"} and said(result, "+0.86 years, from 22.46")


def test_a_collapsed_band_and_its_cause():
    keys = {
        "data__populations": ["NOR"],
        "data__ages": [45, 90],
        "data__years": [1990, 2019],
        "projection__paths": 500,
    }
    keys |= WOMEN | {"model__name": "lee_carter_improvement"}
    result = dutch(**keys, dynamics__period="ARIMA(0,0,1)+const")
    assert result.verdict == "warn" and said(result, "collapsed") and said(result, "moving-average root of 1")
    assert dutch(**keys).verdict == "pass"


def test_a_fit_far_from_the_observed_life_expectancy():
    path, keys = real("hmd/CAN/STATS/fltper_1x1.txt"), {"data__years": [1970, 2019], "data__ages": [0, 109]}
    result = computed(path, **keys)
    assert result.verdict == "warn" and said(result, "22.44 was observed", 'jump_off = "adjusted"')
    close(rows(result, "observed_life_expectancy", year=2019, age=65).value, [22.44], 0.01)
    assert computed(path, **keys, projection__jump_off="adjusted").verdict == "pass"


def test_sexes_that_cross_and_closed_rates_that_rise():
    result = dutch(**ALL_AGES, data__sexes=None)
    assert result.verdict == "warn" and said(result, "men come to die less than women", "40-59")
    assert any("11% at 97-120" in note for note in result.manifest["notes"])
    assert dutch(**ALL_AGES, data__sexes=None, **advice(result, "on its own trend.")).verdict == "pass"


def test_full_bands_have_no_skew_and_the_published_table_passes():
    keys = {"data__years": [1988, 2018], "model__targets": ["BE"], "projection__horizon": 1}
    result = computed(real("europe_14.csv"), **keys, projection__uncertainty="full", projection__paths=4000)
    lives = rows(result, "quantiles", measure="cohort_life_expectancy", age=0, sex="male").value
    best = life(result, 0, sex="male")
    assert result.verdict != "fail" and 0.7 < (best - lives.iloc[0]) / (lives.iloc[-1] - best) < 1.4


def test_paths_that_leave_their_best_estimate_are_noticed(tmp_path, monkeypatch):
    from qxflow.models.projection import indexes

    path, keys = saved(lee_carter_world(), tmp_path), {"projection__paths": 500, "projection__horizon": 1}
    assert computed(path, **keys).verdict == "pass"
    draw = indexes.shock_paths
    monkeypatch.setattr(indexes, "shock_paths", lambda *given: {k: v + 5 for k, v in draw(*given).items()})
    assert said(computed(path, **keys), "outside the middle half")


def test_a_jump_from_the_last_observed_year_fails(tmp_path):
    frame = lee_carter_world()
    last = frame[frame.year == 2014]
    rates = saved(last.assign(mx=0.7 * last.deaths / last.exposure)[["age", "mx"]], tmp_path, "low.csv")
    result = project(saved(frame, tmp_path), projection__jump_off=str(rates))
    assert (
        result.verdict == "fail"
        and said(result, "jumps")
        and said(result, 'set projection.jump_off = "adjusted"')
    )


def test_a_jump_fails_in_a_table_that_is_not_closed(tmp_path):
    frame = lee_carter_world()
    last = frame[frame.year == 2014]
    rates = saved(last.assign(mx=0.5 * last.deaths / last.exposure)[["age", "mx"]], tmp_path, "low.csv")
    data, unclosed = saved(frame, tmp_path), {"projection__closing": "none"}
    assert breaches(project(data, **unclosed, projection__jump_off=str(rates))) == {"first_level"}
    assert not breaches(computed(data, **unclosed))


@pytest.mark.parametrize("factor", [0.65, 3])
def test_a_last_year_that_no_shock_explains_fails_inside_shock_years(tmp_path, factor):
    frame = lee_carter_world(years=(1990, 2021))
    path = saved(frame.assign(deaths=frame.deaths * np.where(frame.year == 2021, factor, 1)), tmp_path)
    result = project(path, data__shock_years=[2020, 2022])
    assert result.verdict == "fail" and "excess" in breaches(result)
    if factor < 1:
        assert said(result, "may be incomplete")
        assert advice(result, "To pass the verdict,") == {"data__years": [1990, 2020]}


def test_a_later_shock_is_warned_about_with_the_line_to_add(tmp_path):
    frame = lee_carter_world(years=(2000, 2030))
    path = saved(
        frame.assign(deaths=frame.deaths * np.where(frame.year.isin([2021, 2027]), 1.25, 1)), tmp_path
    )
    result = project(path, data__shock_years=[2020, 2022])
    assert advice(result, "To leave it out,") == {"data__shock_years": [[2020, 2022], [2027, 2027]]}
    assert not said(project(path, **advice(result, "To leave it out,")), "shock")


@pytest.mark.slow
def test_a_failing_run_says_so_first_everywhere_and_needs_a_reason_to_be_approved(cli, tmp_path):
    frame = lee_carter_world(["A", "B"])
    frame["deaths"] *= np.exp(0.05 * (frame.year - 2014) * (frame.population == "B"))
    path = study_file(
        tmp_path, saved(frame, tmp_path), '[model]\nname = "lee_carter"\n[review]\nblock = true\n'
    )
    printed, opening = cli("run", path).out, "This projection FAILS the verdict"
    assert printed.startswith(opening) and "approve" not in printed and cli("show").out.startswith(opening)
    run = qxflow.open_run()
    page = (run.path / "report.html").read_text()
    assert run.verdict == "fail" and page.index(opening) < page.index("The assumptions for")

    assert cli("export", "--output", "out", "--format", "xlsx,csv,xtbml", "--paths", "0").out.startswith(
        opening
    )
    covers = {
        name: list(openpyxl.load_workbook(tmp_path / f"out/{name}-tables.xlsx")["cover"].values)
        for name in "AB"
    }
    assert all(cover[0][1].startswith(opening) for cover in covers.values())
    assert ["B male: fails" in str(cover) for cover in covers.values()] == [False, True]
    assert f"<TableName>{opening}" in (tmp_path / "out/A-male-qx.xml").read_text()
    assert set(pd.read_csv(tmp_path / "out/rates.csv").verdict) == {"fail"}
    assert set(pq.read_table(tmp_path / "out/simulated-rates.parquet")["verdict"].to_pylist()) == {"fail"}

    assert "--despite" in cli("approve", "latest", "--reason", "Fine", expect=2).err
    cli("approve", "latest", "--despite", "A stress test")
    assert cli("show", "--json").json["approvals"][0]["despite"] == "A stress test"
    assert cli("run", path, "--set", "review.block=", "--json").json["verdict"] == "fail"
    assert "FAILS" in cli("approve", "latest").out and "fails the verdict" in cli("runs").out


@pytest.mark.parametrize(
    ("name", "jump_off", "outcome"),
    [("cbd", "fitted", "fail"), ("cbd", "observed", "pass"), ("lee_carter", "fitted", "pass")],
)
def test_a_model_that_misses_the_young_ages_fails(name, jump_off, outcome):
    keys = {"data__populations": ("NLD",), "data__sexes": ["male"], "data__years": [1990, 2019]}
    result = computed(str(real("hmd/2025")), **keys, model__name=name, projection__jump_off=jump_off)
    assert one(result, "verdict", "outcome", check="age_pattern") == outcome
