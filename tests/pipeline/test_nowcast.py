"""A nowcast in a run, the monitor, and the glide after a shock."""

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qxflow
from qxflow.models.recovery import gradual_weight
from tests.helpers import (
    MODEL_OF_EACH_FAMILY,
    backtest,
    bridge,
    close,
    lee_carter_world,
    life,
    project,
    real,
    rows,
    said,
    sampled,
    saved,
    study,
    study_file,
)
from tests.system.test_scheduling import webhook  # noqa: F401
from tests.weekly import weekly_deaths

WORLD = lee_carter_world(["A", "B"], years=(1985, 2016))
WEEKLY = weekly_deaths(WORLD, 2007)


def until(year):
    return WORLD[WORLD.year <= year]


def test_provisional_years_are_marked_and_stay_out_of_dispersion_and_backtests():
    keys = {"nowcast__sources": WEEKLY, "nowcast__years": 2, "model__name": "lee_carter"}
    result, observed = project(until(2012), **keys), project(until(2012), model__name="lee_carter")
    for name in ("data", "rates", "residuals", "life_expectancy", "observed_life_expectancy", "annuities"):
        table = result.table(name)
        assert table.provisional.equals(table.year.isin([2013, 2014])), name
    assert "provisional" not in observed.table("data")
    cells = rows(result, "residuals", population="A", provisional=False)
    fit = rows(result, "fit", population="A").iloc[0]
    close((cells.standardised**2).mean(), 1 - fit.n_parameters / fit.n_cells, relative=1e-9)
    for name in result.charts:
        layout = result.chart(name).layout
        assert (layout.xaxis.title.text == "Year") == any(
            note.text == "provisional" for note in layout.annotations
        )
    assert set(rows(result, "nowcast", population="A", base_year=2010).dropna().year) == {2011, 2012}
    scored = backtest(until(2012), **keys, data__years=[1985, 2014], backtest__horizon=5, backtest__paths=0)
    assert scored.table("forecasts").year.max() == 2012
    assert said(project(until(2012), **keys, data__years=[1985, 2012]), "nowcast of 2013-2014 is not used")


def test_a_nowcast_year_and_its_replacement_are_steps_of_their_own():
    keys = {"nowcast__sources": WEEKLY, "nowcast__years": 2, "data__newest": True}
    studies = study(until(2012)), study(until(2012), **keys), study(until(2013), **keys)
    first, second = (
        bridge(*pair).groupby("step").change.agg(lambda moves: moves.abs().max())
        for pair in (studies[:2], studies[1:])
    )
    assert set(first.index[first > 1e-9]) == {"nowcast 2013", "nowcast 2014"}
    assert set(second.index[second > 1e-9]) == {
        "year 2013 replaces its nowcast",
        "nowcast 2014 revised",
        "nowcast 2015",
    }


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_run_its_exports_and_its_monitor(cli, webhook, tmp_path):  # noqa: F811
    saved(
        WEEKLY[(WEEKLY.Year < 2015) | ((WEEKLY.Year == 2015) & (WEEKLY.Week <= 28))], tmp_path, "weekly.csv"
    )
    members = saved(pd.DataFrame({"sex": ["male"], "age": [70], "amount": [1000]}), tmp_path, "members.csv")
    text = '[nowcast]\nsources = ["weekly.csv"]\n[review]\nnotify = "custom-webhook/team"\n'
    text += f'[basis]\npopulation = "A"\n[valuation]\npoints = "{members.name}"'
    path = study_file(tmp_path, saved(until(2012), tmp_path), text)
    assert "no approved run" in cli("monitor", path, expect=2).err
    run = qxflow.open_run(cli("run", path, "--json").json["run_id"])
    assert {"nowcast", "nowcast.sources.0.0"} <= run.manifest["quality"].keys()
    cli("approve", run.id), cli("export", run.id, "--output", "out")
    exported = pd.read_csv(tmp_path / "out/rates.csv")
    assert exported.provisional.equals(exported.year.isin([2013, 2014]))
    sheet = openpyxl.load_workbook(tmp_path / "out/A-tables.xlsx")["male"]
    assert [cell.value for cell in sheet[1] if cell.fill.fill_type] == [2013, 2014]
    assert "2013-2014 are provisional" in (tmp_path / "out/A-male-qx.xml").read_text()

    calm = qxflow.open_run(cli("monitor", path, "--json").json["run_id"])
    followed = rows(calm, "monitor", population="A")
    assert (
        followed.week.tolist() == list(range(4, 27)) and not webhook.heard and followed.z.abs().max() < 1.96
    )
    close(
        followed.actual.iloc[-1],
        until(2015).query("year == 2015 and population == 'A'").deaths.sum() * 179 / 365,
        relative=1e-3,
    )
    assert "is a monitor" in cli("approve", calm.id, expect=2).err

    weekly = pd.read_csv(tmp_path / "weekly.csv")
    saved(weekly.assign(Deaths=weekly.Deaths * (1 + 0.2 * (weekly.Year == 2015))), tmp_path, "weekly.csv")
    alarmed = qxflow.open_run(cli("monitor", path, "--week", "2015-W26", "--json").json["run_id"])
    (message,) = webhook.heard
    assert (
        "ALARM" in message["subject"]
        and "above those expected" in message["body"]
        and "ALARM" in cli("runs").out
    )
    moves = [rows(one, "outlook", population="A").set_index("measure").change for one in (calm, alarmed)]
    assert (moves[1] < moves[0]).all() and set(moves[1].index) == {
        "cohort_life_expectancy",
        "annuity",
        "liabilities",
    }
    assert cli("rerun", alarmed.id, "--json").json["identical"] and len(webhook.heard) == 1
    assert said(alarmed, "takes 2015 as an ordinary year") and not calm.warnings
    saved(weekly.query("not (PopCode == 'B' and Year == 2014 and 10 < Week < 20)"), tmp_path, "weekly.csv")
    edited = qxflow.open_run(
        cli("monitor", path, "--set", "projection.jump_off=observed", "--json").json["run_id"]
    )
    assert said(edited, "changes since the approved run: projection.jump_off") and said(
        edited, "B male", "no outlook"
    )
    assert set(edited.table("outlook").population) == {"A"}
    assert "2022-W26" in cli("monitor", path, "--week", "2015-26", expect=2).err


@pytest.mark.exhaustive
def test_init_finds_the_weekly_zip_beside_real_files_cut_at_2019(command, tmp_path):
    (data := tmp_path / "data").mkdir()
    for path in real("hmd/2025").iterdir():
        lines = path.read_text().splitlines(keepends=True)
        (data / path.name).write_text("".join(line for line in lines if not line.lstrip().startswith("202")))
    (data / "weekly.zip").symlink_to(real("weekly/STMFinput_2023-02.zip"))
    assert command("init", data, "--json").json["verdict"] == "pass"
    written = qxflow.Study.from_toml("study.toml")
    assert written.nowcast and written.data.recovery == "gradual"
    result = qxflow.project(
        written.model_copy(update={"projection": written.projection.model_copy(update={"paths": 0})})
    )
    assert result.verdict == "pass" and result.manifest["last_years"]["NLD"] == 2022
    whole = project(real("hmd/2025"), data__populations="NLD", data__years=[1980, 2022])
    found, observed = (
        rows(one, "observed_life_expectancy", population="NLD", year=2022, age=65) for one in (result, whole)
    )
    close(found.value, observed.value, 0.06)


@given(st.integers(2000, 2030), st.integers(0, 8), st.integers(0, 12), st.integers(0, 30))
def test_a_weight_uses_only_what_was_known(first, length, since, longer):
    last_year, shock = first + since, (first, first + length)
    weights = [gradual_weight(year, [shock], last_year) for year in range(first - 2, last_year + 1)]
    assert all(0 <= weight <= 1 for weight in weights) and weights[:2] == [1, 1]
    if since <= length:  # how long the shock will last is not known yet
        assert weights == [
            gradual_weight(y, [(first, last_year + longer)], last_year)
            for y in range(first - 2, last_year + 1)
        ]


def test_the_weights_of_a_pandemic_and_of_an_old_war():
    shocks = [(1940, 1945), (2020, 2022)]
    assert [gradual_weight(year, shocks, 2024) for year in range(2019, 2025)] == [1, 0.1, 0.2, 0.3, 0.65, 1]
    assert [gradual_weight(year, shocks, 2024) for year in (1940, 1945, 1946)] == [0, 0, 1]


AVERAGE = {"model__name": "average", "model__members": ["lee_carter", "cbd"], "model__weights": "stacking"}
SAMPLED = {"model__name": "lee_carter", "model__estimator": "bayesian", "model__family": "negative_binomial"}
FAMILIES = [*({"model__name": name} for name in MODEL_OF_EACH_FAMILY), AVERAGE, SAMPLED]


@pytest.mark.parametrize(
    "keys", sampled(FAMILIES, FAMILIES[:-1]), ids=lambda keys: "-".join(map(str, keys.values()))
)
def test_the_glide_lies_between_no_weight_and_full_weight_in_every_family(keys):
    weekly = WEEKLY.assign(Deaths=WEEKLY.Deaths * (1 + 0.15 * (WEEKLY.Year > 2012)))
    keys = keys | {"nowcast__sources": weekly}
    shock = {"data__shock_years": [2013, 2015]}
    full, glide, none = (
        life(project(until(2012), **keys, **more), population="A", year=2040)
        for more in ({}, shock | {"data__recovery": "gradual"}, shock)
    )
    assert full < glide < none
