"""Planted mistakes are caught, with their cells."""

import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import qxflow
from qxflow.data_contracts.outputs.suite import check_outputs
from tests.helpers import close, lee_carter_world, plan_of, project, real, rows, said, saved, study_file

CLEAN = lee_carter_world(sexes=["male", "female"], seed=4)
CELL = (CLEAN.year == 2000) & (CLEAN.age == 70) & (CLEAN.sex == "female")
RATES = CLEAN.assign(mx=CLEAN.deaths / CLEAN.exposure)


def scaled(column, where, factor):
    return CLEAN.assign(**{column: CLEAN[column].where(~where, CLEAN[column] * factor)})


def test_clean_data_pass(tmp_path):
    result = project(saved(CLEAN, tmp_path))
    assert result.table("checks").passed.all() and not result.warnings


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (pd.concat([CLEAN, CLEAN[CELL]]), "more than once"),
        (CLEAN[~CELL], "missing"),
        (scaled("exposure", CELL, np.nan), "missing"),
        (scaled("deaths", CELL, -1), "negative"),
        (scaled("exposure", CELL, -1), "negative"),
        (scaled("deaths", CELL, np.inf), "infinite"),
        (scaled("exposure", CELL, 0), "deaths without exposure"),
    ],
)
def test_errors_stop_the_run_and_name_the_cell(frame, words, tmp_path):
    with pytest.raises(qxflow.DataError, match=f"A female: .*{words}.*2000 age 70"):
        project(saved(frame, tmp_path))


@pytest.mark.parametrize(
    ("frame", "check", "cells"),
    [
        (
            CLEAN.rename(columns={"deaths": "exposure", "exposure": "deaths"}),
            "deaths_exposure_swapped",
            "1985-2014 age 60-89",
        ),
        (
            RATES.assign(mx=RATES.mx * 1000).drop(columns=["deaths", "exposure"]),
            "rates_per_thousand",
            "1985-2014 age 60-89",
        ),
        (RATES.assign(mx=RATES.mx * 1000), "rates_disagree_with_counts", "1985-2014 age 60-90"),
        (RATES.assign(mx=-np.expm1(-RATES.mx)), "q_given_as_m", "1985-2014 age 80-90"),
        (
            CLEAN.assign(sex=CLEAN.sex.map({"male": "female", "female": "male"})),
            "sexes_swapped",
            "1985-2014 age 60-90",
        ),
        (
            CLEAN.assign(
                sex=CLEAN.sex.where(CLEAN.year != 2003, CLEAN.sex.map({"male": "female", "female": "male"}))
            ),
            "sexes_swapped",
            "2003 age 60-90",
        ),
        (scaled("exposure", CLEAN.year >= 2005, 1.2), "exposure_jump", "2005 age 60-90"),
        (scaled("exposure", CELL, 10), "exposure_jump", "2000 age 70; 2001 age 71"),
        (scaled("deaths", CELL, 3), "outlying_cell", "2000 age 70"),
        (scaled("deaths", CELL, 0), "outlying_cell", "2000 age 70"),
        (
            RATES.assign(mx=RATES.mx * (1 + 9 * CELL)).drop(columns=["deaths", "exposure"]),
            "outlying_cell",
            "2000 age 70",
        ),
        (scaled("deaths", CLEAN.year == 2014, 0.75), "incomplete_last_year", "2014 age 60-90"),
        (scaled("deaths", CLEAN.year == 2007, 1.2), "shock_year", "2007 age 60-90"),
        (scaled("deaths", CLEAN.year == 2014, 1.2), "shock_at_jump_off", "2014 age 60-90"),
    ],
)
def test_doubts_are_warnings_with_their_cells(frame, check, cells, tmp_path):
    result = project(saved(frame, tmp_path))
    found = rows(result, "checks", check=check, sex="female").iloc[0]
    assert (found.severity, found.passed, found.cells) == ("warning", False, cells) and said(result, cells)


@pytest.mark.parametrize(("year", "age"), [(2000, 80), (2014, 80), (1985, 90)])
def test_a_typing_error_is_no_shock_year_and_its_advice_mends_it(year, age, tmp_path):
    cell = (CLEAN.year == year) & (CLEAN.age == age) & (CLEAN.sex == "female")
    path, earlier = saved(scaled("deaths", cell, 10), tmp_path), {"years": 1990, "reason": "no census"}
    checks = project(path, data__exclude=[earlier]).table("checks")
    (found,) = checks[~checks.passed].itertuples()
    assert (found.check, found.cells) == ("outlying_cell", f"{year} age {age}")
    advised = tomllib.loads(found.message.partition(" set ")[2].rstrip("."))["data"]["exclude"]
    mended = project(path, data__exclude=advised)
    assert advised[0]["reason"] == "no census" and not mended.warnings
    close(
        mended.table("rates").mx,
        project(saved(CLEAN, tmp_path, "clean.csv"), data__exclude=advised).table("rates").mx,
        relative=1e-9,
    )


def test_the_remedy_for_a_typing_error_leaves_out_its_cell_and_not_its_year(tmp_path):
    mild = (CLEAN.year == 1992) & (CLEAN.age == 85) & (CLEAN.sex == "male")
    result = project(saved(CLEAN.assign(deaths=CLEAN.deaths * (1 + 29 * CELL + 0.6 * mild)), tmp_path))
    assert result.verdict == "fail" and said(result, "To pass the verdict", "years = 2000, ages = 70")
    assert said(result, "1992 age 85") and not said(result, "To pass the verdict", "1992")
    assert not said(result, "shock")


def test_real_data_have_no_outlying_cell():
    plan = plan_of(real("hmd/2025"), data__ages=[0, 110], data__years=[1955, 2022], model__name="lee_carter")
    assert plan.window.kept.sum() > 100_000 and (plan.window.outlying == 1).all()


@pytest.mark.parametrize("population", ["BGR", "ISL", "JPN", "LTU", "LUX", "RUS", "SVK"])
def test_the_roughest_real_data_have_no_grossly_outlying_cell(population):
    path = real("hmd_panel.parquet")
    years = pd.read_parquet(path).query("population == @population").year
    keys = {"data__ages": [0, 100], "data__years": [int(years.min()), int(years.max())]}
    assert plan_of(path, data__populations=[population], **keys).window.outlying.max() < 1.75


@pytest.mark.parametrize(
    ("population", "column", "years", "ages", "factor"),
    [
        ("ISL", "deaths", [2023], [0], 10),
        ("ISL", "deaths", [2023], [88], 0.1),
        ("ISL", "exposure", [2023], [0], 0.1),
        ("NLD", "deaths", [2022, 2023], [70], 10),
        ("NLD", "exposure", [2022, 2023], [70], 10),
        ("NLD", "deaths", [2023], [89, 90], 0.1),
        ("NLD", "deaths", [2023], [90], 1.43),
        ("BEL", "deaths", [2024], [30, 31, 32], 10),
        ("BEL", "deaths", [2024], [88, 89, 90], 0.1),
        ("BEL", "deaths", [2024], [70, 71, 72, 73, 74], 10),
        ("BEL", "deaths", [2022, 2023, 2024], [70], 10),
    ],
)
def test_slips_are_found_at_the_edges_in_pairs_and_among_few_deaths(population, column, years, ages, factor):
    window = plan_of(real("hmd/2025"), data__populations=[population]).window
    slips = np.zeros_like(window.kept)
    slips[0, 0] = np.isin(window.ages, ages)[:, None] & np.isin(window.years, years)
    values = window.values | {column: window.values[column] * np.where(slips, factor, 1)}
    assert np.array_equal(replace(window, values=values).outlying > 1, slips)


@pytest.mark.parametrize(
    ("keys", "outcome"),
    [
        ({"model__name": "li_lee"}, "fail"),
        ({"model__name": "cohort_fade"}, "fail"),
        ({"model__name": "lee_carter"}, "pass"),
        ({"model__name": "li_lee", "data__year_weights": {2000: 0}}, "pass"),
    ],
)
def test_another_member_s_gross_cell_fails_a_target_only_if_it_counts(keys, outcome, tmp_path):
    other = lee_carter_world(sexes=["male", "female"], seed=5).assign(population="B")
    path = saved(pd.concat([scaled("deaths", CELL, 3), other]), tmp_path)
    found = rows(project(path, **keys), "verdict", population="B", check="outlying_cell")
    assert dict(zip(found.sex, found.outcome, strict=True)) == {"male": "pass", "female": outcome}
    assert outcome == "pass" or "A 2000 age 70" in found.message.dropna().item()


def test_q_per_thousand_is_refused_and_the_hint_mends_it(tmp_path):
    frame = RATES.assign(qx=-np.expm1(-RATES.mx))[["population", "sex", "year", "age", "qx"]]
    path = saved(frame.assign(qx=frame.qx * 1000), tmp_path, "per-thousand.csv")
    with pytest.raises(qxflow.DataError, match="per = 1000"):
        project(path)
    close(
        project([{"path": path, "per": 1000}]).table("rates").qx,
        project(saved(frame, tmp_path)).table("rates").qx,
        relative=1e-8,
    )


def test_a_correction_is_recorded_and_its_cells_do_not_count(tmp_path):
    exclude = [{"sex": "female", "years": 2000, "ages": 70, "reason": "typing error"}]
    first, second = (
        project(saved(frame, tmp_path), data__exclude=exclude)
        for frame in (CLEAN[~CELL], scaled("deaths", CELL, -9))
    )
    assert first.table("rates").equals(second.table("rates")) and list(first.table("fit").n_cells) == [
        930,
        929,
    ]
    record = rows(first, "checks", check="correction").iloc[0]
    assert "typing error" in record.message and record.cells == "2000 age 70"


def test_cell_weights_count(tmp_path):
    weighted = project(saved(CLEAN.assign(weight=1.0 - CELL), tmp_path))
    excluded = project(
        saved(CLEAN, tmp_path), data__exclude=[{"sex": "female", "years": 2000, "ages": 70, "reason": "test"}]
    )
    close(weighted.table("rates").mx, excluded.table("rates").mx, relative=1e-9)


def test_a_missing_year_shortens_the_default_window_aloud_unless_it_is_excluded(tmp_path):
    path = saved(CLEAN[CLEAN.year != 1995], tmp_path)
    assert said(project(path), "starts in 1996", "1995")
    bridged = project(path, data__exclude=[{"years": 1995, "reason": "no census"}])
    assert list(bridged.table("rates").year.unique()[:12]) == list(range(1985, 1997))


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("rates", "qx", 1.5),
        ("rates", "mx", np.nan),
        ("life_expectancy", "best_estimate", np.inf),
        ("quantiles", "value", 1e9),
    ],
)
def test_the_output_contract_refuses_impossible_numbers(table, column, value, tmp_path):
    result = project(saved(CLEAN, tmp_path), projection__paths=20, projection__horizon=2)
    frames = {name: result.table(name) for name in result.tables}
    frames[table].loc[3, column] = value
    with pytest.raises(qxflow.QxflowError, match=f"rows of {table}"):
        check_outputs({name: pa.Table.from_pandas(frame) for name, frame in frames.items()})


def test_populations_joined_by_commas_are_shown_as_a_list(tmp_path):
    with pytest.raises(qxflow.DataError, match=r'as a list: \["A", "B"\]'):
        project(saved(CLEAN, tmp_path), data__populations="A,B")


def test_advice_pasted_with_its_section_is_told_how_to_write_it(tmp_path):
    path = study_file(tmp_path, saved(CLEAN, tmp_path), "[review]\ndata.lookback = 20")
    with pytest.raises(qxflow.StudyError, match=r'goes under \[data\], and is written there without "data."'):
        qxflow.Study.from_toml(path)
