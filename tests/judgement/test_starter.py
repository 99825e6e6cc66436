"""The study that init writes gives numbers that can be signed, and its keys do what they say."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.planning.study import changed
from qxflow.starter.choose import starter_study
from tests.helpers import (
    bridge,
    close,
    computed,
    excluded,
    grid,
    lee_carter_world,
    life,
    project,
    real,
    rows,
    said,
    sampled,
    saved,
    study,
)  # fmt: skip

SEVEN = ["BEL", "FRATNP", "GBR_NP", "ISL", "NLD", "NOR", "USA"]
GROUPS = [
    ["AUT", "CHE", "DEUTW", "FRA"],
    ["DNK", "FIN", "ISL", "NOR", "SWE"],
    ["BEL", "LUX", "NLD", "GBR", "IRL"],
    ["CAN", "JPN", "USA"],
    ["BGR", "HUN", "LTU", "RUS", "SVK"],
]
ELSEWHERE = {"USA", "CAN", "JPN", *GROUPS[-1]}
STARTER = {
    "data__newest": True,
    "data__shock_years": [2020, 2022],
    "dynamics__stationary": True,
    "model__weak_deviation": "level",
    "projection__jump_off": "adjusted",
}


def check_starter(data, folder):
    starter = starter_study(data, folder / "study.toml", "test")
    (folder / "study.toml").write_text(starter.text)
    quick = {"projection.paths": 1500, "projection.horizon": 1, "outputs.rate_ages": []}
    result = qxflow.project(changed(qxflow.Study.from_toml(folder / "study.toml"), quick))
    assert result.status == "complete" and result.verdict != "fail" and starter.verdict != "fail"
    newest = qxflow.read(data).groupby("population").year.max().to_dict()
    assert result.table("data").groupby("population").year.max().to_dict() == newest
    assert result.manifest["study"]["outputs"]["valuation_year"] == max(newest.values()) + 1
    lives = rows(result, "quantiles", measure="cohort_life_expectancy")
    for (population, sex, age), own in lives.groupby(["population", "sex", "age"]):
        at, best = own.set_index("probability").value, life(result, age, population=population, sex=sex)
        assert at[0.25] < best < at[0.75]
        if population not in ELSEWHERE:
            assert at[0.975] - at[0.025] < (5.5 if age else 16) and (age or 84 < best < 96)
            assert sex == "male" or best > life(result, age, population=population, sex="male")
    return starter, result


@pytest.mark.slow
@pytest.mark.exhaustive
def test_on_a_whole_download(tmp_path):
    starter, result = check_starter(real("hmd/2025"), tmp_path)
    written = tomllib.loads(starter.text)
    assert all(written[key.split("__")[0]][key.split("__")[1]] == value for key, value in STARTER.items())
    assert written["model"]["name"] == "li_lee" and written["review"]["block"]
    assert written["review"]["challenger"] == "cohort_fade" and set(
        result.table("challenger").population
    ) == set(SEVEN)
    assert any("USA has 62% of the group's deaths" in remark.text for remark in starter.remarks)
    # With some weight on the shock years, Icelandic women's own trend just has an optimum.
    abrupt = {"data.recovery": None, "projection.paths": 0, "review.challenger": None}
    notes = qxflow.project(changed(qxflow.Study.from_toml(tmp_path / "study.toml"), abrupt)).manifest["notes"]
    assert any(note.startswith("ISL female: there are too few deaths") for note in notes)


@pytest.mark.slow
@pytest.mark.parametrize("country", sampled(SEVEN, ["ISL", "USA"]))
def test_on_one_country(country, tmp_path):
    (tmp_path / "data").mkdir()
    for path in real("hmd/2025").glob(f"{country}.*"):
        (tmp_path / "data" / path.name).write_bytes(path.read_bytes())
    assert check_starter(tmp_path / "data", tmp_path)[1].manifest["study"]["model"]["name"] == "lee_carter"


@pytest.mark.slow
@pytest.mark.parametrize("group", sampled(GROUPS, GROUPS[3:4]), ids="-".join)
@pytest.mark.exhaustive
def test_on_other_groups(group, tmp_path):
    panel = pd.read_parquet(real("hmd_panel.parquet"))
    check_starter(saved(panel[panel.population.isin(group)], tmp_path), tmp_path)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_updates_through_the_pandemic_are_calm():
    lives = []
    for year in range(2019, 2025):
        result = computed(
            real("hmd/2025"), **STARTER, data__years=[year - 49, year], outputs__valuation_year=2025
        )
        assert result.verdict != "fail"
        lives.append(rows(result, "life_expectancy", basis="cohort", age=65, year=2025).best_estimate)
    assert np.abs(np.diff(lives, axis=0)).mean() <= 0.2


@pytest.fixture(scope="module")
def ragged(tmp_path_factory):
    """Three synthetic populations on one trend, at three levels. The largest ends first, in a shock."""
    first = lee_carter_world(years=(1990, 2024), exposure=1e7)
    frame = pd.concat(
        [
            first,
            first.assign(population="B", deaths=first.deaths * 4, exposure=first.exposure * 3).query(
                "year <= 2021"
            ),
            first.assign(population="C", deaths=first.deaths * 0.8).query("year <= 2023"),
        ]
    )
    frame["deaths"] *= np.where(frame.year.isin([2020, 2021]), 1.2, 1) * np.random.default_rng(0).normal(
        1, 0.003, len(frame)
    )
    return saved(frame, tmp_path_factory.mktemp("ragged"))


@pytest.mark.parametrize(
    "name",
    ["li_lee", "lee_carter", "common_factor", "augmented_common_factor", "cbd_improvement", "cohort_fade"],
)
def test_each_population_keeps_its_last_year_and_only_one_that_ends_in_a_shock_has_an_excess(name, ragged):
    keys = {"model__name": name, "data__newest": True, "projection__paths": 20, "projection__horizon": 5}
    result = computed(ragged, **keys, data__shock_years=[2020, 2022])
    weighted = computed(ragged, **keys, data__year_weights=dict.fromkeys([2020, 2021, 2022], 0))
    first = {"A": 2025, "B": 2022, "C": 2024}
    for table in (rows(result, "rates", projected=True), rows(result, "quantiles", measure="mx")):
        assert table.groupby("population").year.agg(["min", "max"]).T.to_dict("list") == {
            population: [year, 2029] for population, year in first.items()
        }
    assert set(rows(result, "quantiles", measure="annuity").year) == {2025}
    ages, years = range(60, 91), [2023, 2025]
    excess = {
        p: np.log(grid(result, ages, years, population=p) / grid(weighted, ages, years, population=p))
        for p in first
    }
    close([excess["A"], excess["C"]], np.zeros((2, 31, 2)), 1e-12)
    close(excess["B"][:, 0], 2 * excess["B"][:, 1], 1e-12)
    close(2 * excess["B"][:, 0].mean(), np.log(1.2), 0.06)


def test_the_group_does_not_jump_when_a_member_of_high_mortality_drops_out(ragged):
    keys = {"dynamics__deviation": "RW", "data__shock_years": [2020, 2022]}
    group, alone = (
        computed(ragged, **keys, data__newest=True),
        computed(ragged, data__populations=["A"], data__shock_years=[2020, 2022]),
    )
    close(life(group, population="A"), life(alone), 0.03)


def test_a_tiny_member_with_the_newest_year_cannot_move_the_group(tmp_path):
    large = lee_carter_world(["A", "B"], exposure=1e6).query("year < 2014")
    tiny = lee_carter_world(["C"], exposure=300, seed=1)
    lives = [
        life(computed(saved(pd.concat([large, own]), tmp_path, f"{n}.parquet"), **STARTER), population="A")
        for n, own in enumerate([tiny, tiny.assign(deaths=tiny.deaths * np.where(tiny.year == 2014, 1.2, 1))])
    ]
    close(lives[1], lives[0], 0.05)


def test_a_weak_deviation_follows_the_group_at_its_own_level(tmp_path):
    frame = pd.concat([lee_carter_world(exposure=1e6), lee_carter_world(["B"], exposure=2e3)])
    frame.loc[(frame.population == "B") & (frame.age == 60) & (frame.year > 1985), "deaths"] = 0
    path = saved(frame, tmp_path)
    refused = project(path)
    assert (refused.status, refused.verdict) == ("partial", "fail") and said(
        refused, 'weak_deviation = "level"'
    )
    keys = {"projection__uncertainty": "full", "projection__paths": 50, "outputs__capital_refits": 200}
    result = project(path, model__weak_deviation="level", model__targets=["B"], **keys)
    assert result.status == "complete" and set(result.table("dynamics").series) == {"K_male"}
    cells = result.table("residuals").merge(result.table("data").drop(columns="weight"))
    close(
        (cells.fitted * cells.exposure).groupby(cells.age).sum(),
        cells.groupby("age").deaths.sum(),
        relative=1e-9,
    )
    assert 0.005 < result.table("capital").value_at_risk.iloc[0] < 0.05


def test_a_valuation_year_serves_every_headline_figure(tmp_path):
    path = saved(lee_carter_world(), tmp_path)
    result = computed(path, outputs__valuation_year=2020, projection__paths=10)
    assert (
        set(rows(result, "quantiles", measure="annuity").year) == set(result.table("capital").year) == {2020}
    )
    assert "Best estimates in 2020" in result._repr_html_() and f"{life(result):.2f}" in result._repr_html_()
    with pytest.raises(qxflow.StudyError, match="not among the projected years"):
        computed(path, outputs__valuation_year=2010)


def test_the_bridge_shows_each_new_year_of_ragged_data(ragged, tmp_path):
    cells = pd.read_parquet(ragged)
    earlier = cells[cells.year < cells.groupby("population").year.transform("max")]
    keys = STARTER | {"dynamics__deviation": "AR1.1"}
    steps = bridge(study(saved(earlier, tmp_path), **keys), study(ragged, **keys))
    assert set(steps.step[steps.change != 0]) == {"year 2021", "year 2023", "year 2024"}


@pytest.mark.parametrize(
    ("written", "years"),
    [
        ([2020, 2021], {2020, 2021}),
        (2021, {2021}),
        ([2000, 2010, 2021], {2000, 2010, 2021}),
        ([[2000, 2001], 2021], {2000, 2001, 2021}),
    ],
)
def test_shock_years_as_people_write_them(written, years, ragged):
    data = computed(ragged, data__populations=["A"], data__shock_years=written).table("data")
    assert set(data.year[data.weight == 0]) == years


def test_two_far_years_are_not_taken_for_a_range(ragged):
    with pytest.raises(qxflow.StudyError, match=r"write \[\[1918, 1918\], \[2020, 2020\]\]"):
        study(ragged, data__shock_years=[1918, 2020])


def test_a_short_population_is_the_same_as_its_exclusion(ragged, tmp_path):
    cells = pd.read_parquet(ragged).query("year <= 2021")
    short = saved(cells.query("population != 'B' or year < 2020"), tmp_path)
    lives = [
        life(result, population="A")
        for result in (
            computed(short, data__newest=True),
            computed(
                saved(cells, tmp_path, "all.parquet"), data__exclude=excluded([2020, 2021], population="B")
            ),
        )
    ]
    close(lives[0], lives[1], 1e-9)


@pytest.mark.parametrize(
    ("sizes", "share"), [((8, 1, 1), "80%"), ((4, 3, 3), None), ((6, 4), None), ((9, 1), "90%")]
)
def test_a_run_warns_of_a_dominant_member_until_the_group_is_listed(sizes, share, tmp_path):
    world, names = lee_carter_world(), list("ABC"[: len(sizes)])
    members = [
        world.assign(population=name, deaths=world.deaths * size, exposure=world.exposure * size)
        for name, size in zip(names, sizes, strict=True)
    ]
    path, keys = (
        saved(pd.concat(members), tmp_path),
        {"model__name": "li_lee", "model__weak_deviation": "level"},
    )
    unlisted, listed = project(path, **keys), project(path, **keys, data__populations=names)
    assert not said(listed, "group's deaths")
    for told in (unlisted.warnings, listed.manifest["notes"]):
        found = [text.partition(" of the")[0] for text in told if "group's deaths" in text]
        assert found == ([f"A has {share}"] if share else [])


@pytest.mark.parametrize(("first", "outcome"), [(0, "warn"), (20, "pass")])
def test_a_cohort_term_on_children_is_doubted(first, outcome):
    result = computed(real("hmd/2025"), data__populations=("NLD",), model__name="apc", data__ages=[first, 90])
    assert set(rows(result, "verdict", check="young_cohorts").outcome) == {outcome}
