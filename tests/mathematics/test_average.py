import numpy as np
import pytest

import qxflow
from tests.helpers import backtest, close, computed, grid, life, rows, said, sampled, saved
from tests.posteriors import world

KEYS = {"data__populations": ("SYN_NORTH", "SYN_WEST"), "data__ages": [55, 90], "data__years": [1985, 2019]}
AVERAGE = {"model__name": "average", "model__targets": ["SYN_NORTH"]}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"projection__long_term": {"rate": 0.01}, "projection__closing": "parameters"},
        {"data__years": [1985, 2021], "data__shock_years": [2020, 2022]},
    ],
)
def test_the_best_estimate_is_the_mean_of_the_members_own_runs(keys, synthetic):
    shares, keys = {"cohort_fade": 0.5, "li_lee": 0.2, "apc_improvement": 0.3}, KEYS | keys
    result = computed(
        str(synthetic), **keys, **AVERAGE, model__members=list(shares), model__weights=list(shares.values())
    )
    cells = ([55, 70, 90, 110], [2022, 2060])
    own = [
        grid(computed(str(synthetic), **keys, model__name=name), *cells, population="SYN_NORTH", sex="male")
        for name in shares
    ]
    close(
        np.log(grid(result, *cells, sex="male")),
        np.average(np.log(own), axis=0, weights=list(shares.values())),
        1e-9,
    )
    assert rows(result, "weights", sex="male").weight.tolist() == list(shares.values())
    assert result.verdict != "fail" and "death_rates_male" in result.charts


def test_the_paths_are_a_mixture(synthetic):
    keys = KEYS | {"data__populations": ("SYN_NORTH",), "projection__paths": 4000, "projection__horizon": 10}
    keys["outputs__probabilities"] = (chances := np.linspace(0.01, 0.99, 99)).tolist()
    result = computed(
        str(synthetic),
        **keys,
        model__name="average",
        model__members=["lee_carter", "cohort_fade"],
        model__weights=[0.7, 0.3],
    )
    members = [computed(str(synthetic), **keys, model__name=name) for name in ("lee_carter", "cohort_fade")]
    for measure, year in (("cohort_life_expectancy", 2020), ("period_life_expectancy", 2029), ("mx", 2029)):
        mixed, *own = (
            rows(one, "quantiles", sex="male", measure=measure, year=year, age=65).value
            for one in (result, *members)
        )
        close(
            np.average([np.interp(mixed, one, chances) for one in own], axis=0, weights=[0.7, 0.3]),
            chances,
            0.025,
        )


def test_a_member_that_fails_is_named_and_left_out(synthetic):
    keys = KEYS | {"data__populations": ("SYN_NORTH",), "data__ages": [0, 90], "model__name": "average"}
    result = computed(str(synthetic), **keys, model__members=["lee_carter", "m7"])
    assert said(result, "m7 is left out") and rows(result, "weights", sex="male").weight.tolist() == [1, 0]
    assert life(result, sex="male") == pytest.approx(
        life(computed(str(synthetic), **keys | {"model__name": "lee_carter"}), sex="male")
    )
    assert (
        computed(str(synthetic), **keys, model__members=["lee_carter", "m7"], model__weights=[0, 1]).status
        == "partial"
    )


@pytest.mark.parametrize("true", sampled(["lee_carter", "apc", "cbd"], ["lee_carter"]))
@pytest.mark.exhaustive
def test_stacking_finds_the_true_model(true, tmp_path, monkeypatch):
    """Without a drift in its slope, a CBD world would be an APC world too."""
    monkeypatch.setattr("qxflow.stages.pipeline.verdict_jobs", lambda *_: [])  # so that none wins by default
    members = [true, {"lee_carter": "cbd", "apc": "lee_carter", "cbd": "apc"}[true]]
    weights = [
        computed(
            str(saved(world(true, seed, tilt=0.02)[0], tmp_path, f"{seed}.parquet")),
            model__name="average",
            model__members=members,
            model__weights="stacking",
            model__clip=0,
        )
        .table("weights")
        .weight[0]
        for seed in range(20)
    ]
    assert np.mean(weights) > 0.9


def test_a_backtest_s_weights_know_nothing_after_its_origin(tmp_path):
    cells, _ = world("lee_carter", 1)
    keys = {"model__name": "average", "model__members": ["lee_carter", "cbd"], "model__weights": "stacking"}
    keys |= {"backtest__origins": [2010], "backtest__paths": 200}
    changed = cells.assign(deaths=cells.deaths * np.where(cells.year > 2010, 1.3, 1))
    first, second = (
        backtest(saved(own, tmp_path, f"{name}.parquet"), **keys).table("forecasts")
        for name, own in (("a", cells), ("b", changed))
    )
    assert len(first) and first.forecast.equals(second.forecast) and first.upper.equals(second.upper)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model__members": ["cbd"]}, "two or more"),
        ({"model__members": ["cbd", "apc"], "model__weights": [1, 2]}, "sum to 1"),
        ({"model__members": ["cbd", "apc"], "model__clip": 2}, "own defaults"),
        ({"model__members": ["cbd", "li_lee"]}, "li_lee cannot run"),
    ],
)
def test_wrong_averages_are_refused(keys, words, synthetic):
    with pytest.raises(qxflow.StudyError, match=words):
        computed(
            str(synthetic), **KEYS | {"data__populations": ("SYN_NORTH",)}, model__name="average", **keys
        )
