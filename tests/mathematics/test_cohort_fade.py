"""Cohort-fade and the historical paths, on synthetic data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qxflow
from qxflow.models.cohort_fade import recipe
from qxflow.models.outlook import Outlook
from tests.helpers import (
    bridge,
    close,
    computed,
    excluded,
    grid,
    lee_carter_world,
    life,
    one,
    project,
    rows,
    saved,
    study,
    term,
    tidy,
)

AGES, YEARS = np.arange(40, 91), np.arange(1980, 2020)
FADE = {"model__name": "cohort_fade"}


def steady(improvement, population="A", sex="male", level=0.0, exposure=1e9):
    logs = level - 10.5 + 0.095 * AGES[:, None] - improvement * (YEARS - YEARS[0])
    return tidy(np.exp(logs), AGES, YEARS, population, sex, exposure)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return saved(lee_carter_world(["A", "B", "C"], ["male", "female"]), tmp_path_factory.mktemp("world"))


@pytest.mark.parametrize(
    "keys", [{}, {"data__exclude": excluded([2016, 2019])}, {"data__year_weights": {2019: 0.4}}]
)
def test_a_steady_improvement_is_recovered_and_continued(keys, tmp_path):
    result = computed(saved(steady(0.02), tmp_path), **FADE, **keys)
    close([term(result, name) for name in ("L", "C", "R", "Lambda")], np.full((4, len(AGES)), 0.02), 1e-6)
    close(np.log(grid(result, AGES, [2060]))[:, 0], -10.5 + 0.095 * AGES - 0.02 * 80, 1e-4)


def test_the_long_run_bridges_a_gap_on_a_straight_line_and_the_generations_skip_it(tmp_path):
    frame = steady(0.02)
    gap, rate = frame.year.between(2000, 2004), frame.deaths / frame.exposure
    line = rate.mask(gap).groupby(frame.age).transform(lambda rates: rates.interpolate())
    filled = computed(saved(frame.assign(deaths=line * frame.exposure), tmp_path, "line.parquet"), **FADE)
    result = computed(saved(frame, tmp_path), **FADE, data__exclude=excluded([2000, 2004]))
    close(term(result, "L"), term(filled, "L"), 1e-12)
    close(term(result, "C"), np.full(len(AGES), 0.02), 1e-6)


def test_the_sexes_share_a_long_term_rate_that_is_never_negative(tmp_path):
    frame = pd.concat(
        [steady(0.03), steady(0.01, sex="female"), steady(-0.01, "B"), steady(-0.01, "B", "female")]
    )
    path = saved(frame, tmp_path)
    close(term(computed(path, **FADE, data__populations=["A"]), "Lambda"), np.full(2 * len(AGES), 0.02), 1e-6)
    assert not term(computed(path, **FADE, data__populations=["B"]), "Lambda").any()


def test_a_generation_keeps_its_pace_which_halves_in_ten_years():
    pace = np.where(np.arange(30) == 5, 0.05, 0.01)
    falls = -np.diff(Outlook(np.zeros((30, 1)), pace, np.full(30, 0.01)).log_rates(21))
    close([falls[15, 9], falls[25, 19], falls[16, 9]], [0.03, 0.02, 0.01], 1e-12)


def test_a_large_member_is_capped_and_the_others_are_pulled_to_the_group(tmp_path):
    lives = []
    for size in (1e8, 1e9):
        frame = pd.concat([steady(0.02, level=0.2, exposure=1e4), steady(0.01, "B", exposure=size)])
        result = computed(saved(frame, tmp_path, f"{size}.parquet"), **FADE, model__targets=["A"])
        lives.append(life(result))
    close(lives[0], lives[1], 1e-6)
    close(
        term(result, "R"),
        (term(result, "C") + term(result, "CG")) / 2 + 0.01 * term(result, "smoothed_gap"),
        1e-12,
    )


@given(st.integers(0, 1000), st.floats(0.5, 2))
def test_scaling_the_exposure_moves_only_the_level(seed, factor):
    random = np.random.default_rng(seed)
    exposure = random.uniform(1, 1e4, (2, 12, 15))
    counts = recipe.Counts(
        random.poisson(0.002 * exposure).astype(float), exposure, random.random(exposure.shape) > 0.1
    )
    scaled, long_run = recipe.Counts(counts.deaths, factor * exposure, counts.there), recipe.long_run(counts)
    close(recipe.long_run(scaled), long_run, 1e-12)
    close(recipe.generations(scaled, long_run), recipe.generations(counts, long_run), 1e-12)
    first, second = (recipe.levels(*own.summed(own.there), long_run) for own in (counts, scaled))
    close(first - second, np.full(first.shape, np.log(factor)), 1e-12)


def test_a_users_long_term_rate_replaces_the_groups(world):
    result = computed(world, **FADE, projection__long_term={"rate": 0.03}, projection__horizon=80)
    close(term(result, "Lambda", population="A", sex="male")[[0, 30]], -np.log1p([-0.03, -0.024]), 1e-12)
    rates = grid(result, [60, 100, 110], [2090, 2091], population="A", sex="male")
    close(1 - rates[:, 1] / rates[:, 0], [0.03, 0.012, 0], 1e-9)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"dynamics__period": "RWD"}, "no time series"),
        ({"dynamics__stationary": True}, "It is for li_lee"),
        ({"model__link": "logit"}, "log rates"),
        ({"model__clip": 3}, "smooths over generations"),
        ({"model__estimator": "bayesian"}, "takes closed_form"),
        ({"projection__jump_off": "adjusted"}, "smoothed observed level"),
        ({"projection__uncertainty": "process"}, "historical"),
        ({"outputs__capital_refits": 200}, "value-at-risk"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_reason(keys, reason, world):
    with pytest.raises(qxflow.StudyError, match=reason):
        study(world, **FADE, **keys)


def test_rates_alone_and_age_groups_are_refused(tmp_path):
    frame = steady(0.02)
    rates = frame.assign(mx=frame.deaths / frame.exposure).drop(columns=["deaths", "exposure"])
    with pytest.raises(qxflow.DataError, match="needs deaths and exposures"):
        computed(saved(rates, tmp_path), **FADE)
    groups = (
        frame.query("age < 90")
        .assign(age=lambda own: own.age // 5 * 5)
        .groupby(["year", "age"], as_index=False)
    )
    grouped = (
        groups[["deaths", "exposure"]]
        .sum()
        .assign(age=lambda own: own.age.map(lambda age: f"{age}-{age + 4}"))
    )
    with pytest.raises(qxflow.DataError, match="single years of age"):
        computed(saved(grouped, tmp_path, "groups.csv"), **FADE)


@pytest.mark.parametrize(
    "keys", [FADE, {"model__name": "cbd", "model__link": "logit"}, {"model__name": "apc_improvement"}]
)
def test_historical_paths_have_the_stated_spread_for_any_model(keys, tmp_path):
    frame = lee_carter_world(ages=(20, 90))
    own = {
        "outputs__rate_ages": [20, 45, 80],
        "outputs__probabilities": [0.1587, 0.5, 0.8413],
        "projection__horizon": 30,
    }
    result = computed(
        saved(frame, tmp_path), **keys, **own, projection__uncertainty="historical", projection__paths=8000
    )
    noise = 4 / 3 * (0.02**2 + 1 / frame.query("year == 2014 and age >= 65").deaths.sum())
    for ahead in (1, 30):
        found = np.log(
            rows(result, "quantiles", measure="mx", year=2014 + ahead).value.to_numpy().reshape(3, 3)
        )
        spread = np.sqrt((0.02**2 * ahead + (0.004 * ahead) ** 2) * (1 + np.array([3, 1.5, 0]) ** 2) + noise)
        close((found[:, 2] - found[:, 0]) / 2, spread, relative=0.04)
        close(found[:, 1], np.log(grid(result, [20, 45, 80], [2014 + ahead]))[:, 0], 0.05 * spread)


def test_sexes_and_populations_share_the_lasting_draws(world):
    paths = computed(world, **FADE, projection__paths=50, projection__horizon=3).table("paths")
    kinds = (
        paths.assign(kind=paths.series.str.split("_").str[0])
        .groupby(["kind", "path", "year"])
        .value.nunique()
    )
    assert kinds.groupby("kind").max().to_dict() == {"P": 1, "Q": 1, "noise": 6}


@pytest.mark.parametrize(("name", "rival"), [("li_lee", "cohort_fade"), ("cohort_fade", "lee_carter")])
def test_the_challenger_is_that_models_own_run_and_changes_nothing(name, rival, world):
    keys = {"data__year_weights": {2010: 0}, "model__targets": ["B"], "outputs__valuation_year": 2018}
    plain, both = (project(world, model__name=name, **keys, review__challenger=own) for own in (None, rival))
    assert both.table("rates").equals(plain.table("rates")) and set(both.table("challenger").population) == {
        "B"
    }
    theirs, who = (
        computed(world, model__name=rival, **keys | {"model__targets": None}),
        {"population": "B", "sex": "female"},
    )
    found = rows(both, "challenger", **who, measure="cohort_life_expectancy", year=2018)
    close(
        [*found.best_estimate, *found.gap],
        [life(theirs, **who), life(theirs, **who) - life(plain, **who)],
        1e-12,
    )
    annuities = [one(own, "annuities", "best_estimate", **who, year=2018) for own in (theirs, plain)]
    assert f"{annuities[0]:.2f} ({annuities[0] / annuities[1] - 1:+.1%})" in both._repr_html_()
    for chart in ("period_life_expectancy_65", "death_rates_male"):
        assert any(trace.line.dash == "dash" for trace in both.chart(chart).data)


def test_a_challenger_that_cannot_run_is_named(tmp_path):
    with pytest.raises(qxflow.StudyError, match=r"review\.challenger cannot run.*two or more populations"):
        computed(saved(steady(0.02), tmp_path), review__challenger="li_lee")


def test_the_bridge_from_the_starters_model_is_one_step(world):
    starter = {
        "dynamics__stationary": True,
        "projection__jump_off": "adjusted",
        "projection__uncertainty": "full",
    }
    steps = bridge(study(world, **starter, review__challenger="cohort_fade"), study(world, **FADE))
    assert set(steps.step[steps.change != 0]) == {"model"}
