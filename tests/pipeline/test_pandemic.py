import numpy as np
import pytest

from tests.helpers import close, grid, lee_carter_world, one, project, rows, said, sampled, saved, term

CALM = lee_carter_world(["A", "B"], years=(1990, 2022), exposure=1e6)
AGES, FUTURE = list(range(60, 91)), list(range(2023, 2040))


def shocked(folder, factor=1.2, years=(2020, 2021), last=2022):
    frame = CALM.assign(deaths=CALM.deaths * np.where(CALM.year.isin(years), factor, 1))
    return saved(frame[frame.year <= last], folder, f"shock-{factor}.parquet")


@pytest.mark.parametrize("model", ["li_lee", "lee_carter", "cbd", "common_factor", "lee_carter_improvement"])
def test_ending_the_trend_equals_cutting_the_data_and_zero_weights(model, tmp_path):
    path, keys = shocked(tmp_path), {"model__name": model, "projection__paths": 100}
    cut = project(path, **keys, data__years=[1990, 2019])
    for way in ({"model__trend_end": 2019}, {"data__year_weights": {2020: 0, 2021: 0, 2022: 0}}):
        result = project(path, **keys, **way)
        close(
            grid(result, AGES, FUTURE, population="A"), grid(cut, AGES, FUTURE, population="A"), relative=1e-6
        )
        where = {"population": "A", "measure": "period_life_expectancy", "year": 2030}
        close(rows(result, "quantiles", **where).value, rows(cut, "quantiles", **where).value, 1e-5)
        assert result.manifest["first_projected_year"] == 2023 and not said(result, "shock")


@pytest.mark.parametrize(
    "model", sampled(["li_lee", "apc", "m7", "joint_k", "apc_improvement"], ["li_lee", "apc"])
)
@pytest.mark.parametrize("jump_off", ["fitted", "adjusted"])
def test_years_of_weight_zero_have_no_influence(model, jump_off, tmp_path):
    keys = {"model__name": model, "data__year_weights": {2020: 0, 2021: 0}, "projection__jump_off": jump_off}
    mild, severe = (project(shocked(tmp_path, factor), **keys) for factor in (1.0, 1.5))
    close(severe.table("rates").mx, mild.table("rates").mx, relative=1e-7)


def test_the_time_axis_is_kept_across_years_of_weight_zero(tmp_path):
    result = project(shocked(tmp_path), data__populations=["A"], data__year_weights={2020: 0, 2021: 0})
    k = term(result, "k")
    drift = (k[-1] - k[0]) / 32
    close(one(result, "dynamics", "estimate"), drift, 1e-10)
    # The step from 2019 to 2022 is one observation, of three years' drift and three years' variance.
    squares = ((np.diff(k[:-1]) - drift) ** 2).sum() + (k[-1] - k[-2] - 3 * drift) ** 2 / 3
    close(one(result, "covariance", "estimate"), squares / 29, 1e-10)


def test_a_partial_weight_lies_between(tmp_path):
    path = shocked(tmp_path, years=[2022])
    results = [
        project(path, data__populations=["A"], data__year_weights={2022: weight})
        for weight in (0, 0.01, 0.25, 1)
    ]
    lives = [one(result, "life_expectancy", "best_estimate", basis="cohort", year=2023) for result in results]
    assert lives == sorted(lives, reverse=True) and lives[0] - lives[1] < 0.03
    close((lives[0] - lives[2]) / (lives[0] - lives[3]), 0.25, 0.03)
    assert [said(result, "starts from a shock year") for result in results] == [False, True, True, True]


@pytest.mark.parametrize("size", [None, 0.1])
def test_an_excess_halves_with_its_half_life(size, tmp_path):
    path, keys = shocked(tmp_path, last=2021), {"data__populations": ["A"], "model__trend_end": 2019}
    plain, loaded = (
        project(path, **keys),
        project(path, **keys, projection__excess={"half_life": 2, "size": size}),
    )
    excess = np.log(grid(loaded, AGES, [2023, 2025]) / grid(plain, AGES, [2023, 2025]))
    close(excess[:, 1], excess[:, 0] / 2, 1e-12)
    observed = rows(plain, "data", year=2021)
    measured = np.log(observed.deaths.sum() / (observed.exposure @ grid(plain, AGES, [2021])[:, 0]))
    close(2 * excess[:, 0].mean(), np.log(1.1) if size else measured, 1e-12 if size else 0.015)


@pytest.mark.parametrize("keys", [{"model__link": "logit"}, {"model__name": "cbd_improvement"}])
def test_improvements_converge_to_the_long_term_rate(keys, tmp_path):
    path, keys = shocked(tmp_path, 1.0), {"data__populations": ["A"], **keys}
    result = project(path, **keys, projection__long_term={"rate": 0.03, "years": 10, "taper": [80, 100]})
    rates = grid(result, [60, 80, 90], [2032, 2033])
    close(1 - rates[:, 1] / rates[:, 0], [0.03, 0.03, 0.015], 1e-10)
    close(grid(result, AGES, [2023]), grid(project(path, **keys), AGES, [2023]), relative=1e-3)


@pytest.mark.parametrize("estimator", ["indirect", "direct"])
@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
def test_a_partial_weight_lies_between_for_improvement_models(estimator, jump_off, tmp_path):
    path = shocked(tmp_path, years=[2022])
    keys = {"model__name": "cbd_improvement", "model__estimator": estimator, "projection__jump_off": jump_off}
    keys["dynamics__period"] = "VARI(0,0)+const"  # lags would answer the shock too, and hide the level
    results = [
        project(path, **keys, data__populations=["A"], data__year_weights={2022: weight})
        for weight in (0, 0.01, 0.5, 1)
    ]
    lives = [one(result, "life_expectancy", "best_estimate", basis="period", year=2023) for result in results]
    close([(lives[0] - life) / (lives[0] - lives[3]) for life in lives[1:3]], [0.01, 0.5], 0.05)


@pytest.mark.parametrize("years", [range(2005, 2007), range(2002, 2009)])
def test_direct_fitted_rates_stay_near_the_data_in_years_of_weight_zero(years, tmp_path):
    keys = {"model__name": "cbd_improvement", "model__estimator": "direct", "data__populations": ["A"]}
    path, span = shocked(tmp_path, 1.0), list(range(2000, 2012))
    gapped, whole = project(path, **keys, data__year_weights=dict.fromkeys(years, 0)), project(path, **keys)
    close(grid(gapped, AGES, span), grid(whole, AGES, span), relative=0.15)


def test_a_last_year_that_the_direct_estimator_cannot_use_is_named(tmp_path):
    keys = {"model__name": "cbd_improvement", "model__estimator": "direct"}
    result = project(shocked(tmp_path), **keys, data__year_weights={2020: 0, 2021: 0})
    assert said(result, "2022 follows a year of weight 0", "starts from 2019")


def test_a_jump_off_file_under_an_ended_trend_says_which_year_it_stands_for(tmp_path):
    last = CALM.query("population == 'A' and year == 2019")
    file = saved(last.assign(mx=last.deaths / last.exposure)[["age", "mx"]], tmp_path, "rates.csv")
    result = project(shocked(tmp_path), model__trend_end=2019, projection__jump_off=str(file))
    assert said(result, "taken as the rates of 2019")
