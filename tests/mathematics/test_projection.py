from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import expit

import qxflow
from qxflow.models.catalogue import BUILT_IN
from qxflow.models.curves.laws import find_law
from qxflow.models.projection import life_table
from qxflow.models.projection.closing import Kannisto
from qxflow.models.projection.quantiles import quantiles
from qxflow.stages import pipeline
from qxflow.stages.fit import projectable
from qxflow.stages.simulate import simulate
from tests.helpers import close, grid, lee_carter_world, plan_of, project, rows, said, sampled, saved, term


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return saved(lee_carter_world(["A", "B", "C"], ["male", "female"]), tmp_path_factory.mktemp("world"))


@given(force=st.floats(1e-4, 2), interest=st.floats(0, 0.1))
def test_a_constant_force_has_closed_forms(force, interest):
    forces, ratio = np.full((56, 1), force), np.exp(-force) / (1 + interest)
    close(life_table.life_expectancy(forces), [-np.expm1(-56 * force) / force], relative=1e-10)
    close(life_table.annuity(forces, interest), [(1 - ratio**56) / (1 - ratio)], relative=1e-9)


@given(level=st.floats(-12, -9), slope=st.floats(0.08, 0.13))
def test_closing_continues_a_logistic_curve_exactly(level, slope):
    curve = expit(level + slope * np.arange(60, 121))[:, None]
    close(Kannisto(90).close(curve[:31]), curve, relative=1e-9)


@given(
    arrays(float, st.tuples(st.integers(1, 3), st.integers(1, 300)), elements=st.floats(-1e6, 1e6)),
    st.integers(0, 9),
)
def test_quantiles_equal_numpys(values, seed):
    probabilities = [0.005, 0.1, 0.5, 0.975]
    for own in (values, np.random.default_rng(seed).standard_cauchy((2, 5000))):
        close(quantiles(own, probabilities), np.quantile(own, probabilities, axis=1).T, 1e-9, 1e-12)


@pytest.mark.parametrize("jump_off", ["fitted", "observed", "adjusted"])
@pytest.mark.parametrize(
    "name",
    sampled(
        [name for name, model in BUILT_IN.items() if model.terms],
        ["lee_carter", "m7", "li_lee", "apc_improvement"],
    ),
)
def test_zero_shocks_give_the_best_estimate(name, jump_off, synthetic):
    keys = {
        "data__ages": [55, 89],
        "data__sexes": ["male"],
        "data__populations": ["SYN_SOUTH", "SYN_WEST"],
        "data__years": [1985, 2019],
    }
    keys |= {"dynamics__period": "RWD"} if name == "common_age_effect" else {}
    plan = plan_of(
        synthetic,
        **keys,
        model__name=name,
        projection__jump_off=jump_off,
        projection__paths=3,
        projection__horizon=6,
    )
    fit, dynamics = projectable(*pipeline.fit_all(plan))[-1]
    tables = simulate(plan, fit, replace(dynamics, covariance=0 * dynamics.covariance)).tables
    found, lives = tables["quantiles"].to_pandas(), tables["life_expectancy"].to_pandas()
    best = {
        "mx": tables["rates"].to_pandas().rename(columns={"mx": "best_estimate"}),
        "annuity": tables["annuities"].to_pandas(),
    }
    best |= {f"{basis}_life_expectancy": own for basis, own in lives.groupby("basis")}
    for measure, own in best.items():
        both = found[found.measure == measure].merge(own, on=["year", "age"])
        assert len(both) == (found.measure == measure).sum() > 0
        close(both.value, both.best_estimate, relative=1e-10)


@pytest.mark.parametrize("name", ["apc", "apc_improvement"])
def test_stored_paths_rebuild_the_simulated_rates(name, world):
    keys = {
        "data__populations": ["A"],
        "data__sexes": ["male"],
        "outputs__rate_ages": [60],
        "outputs__probabilities": [0.5],
    }
    result = project(
        world,
        **keys,
        model__name=name,
        projection__paths=1,
        projection__horizon=5,
        projection__jump_off="fitted",
    )
    k, g = (rows(result, "paths", series=series).set_index("year").value for series in ("k_male", "g_male"))
    terms = term(result, "a")[0] + k.to_numpy() + g[k.index - 60].to_numpy()
    expected = terms if name == "apc" else np.log(grid(result, [60], [2014])[0]) - np.cumsum(terms)
    close(np.log(rows(result, "quantiles", measure="mx").value), expected, 1e-10)


@pytest.mark.parametrize("uncertainty", ["process", "full"])
def test_draws_do_not_depend_on_threads_other_targets_or_the_number_of_paths(uncertainty, world):
    keys = {"projection__horizon": 5, "projection__uncertainty": uncertainty, "projection__paths": 1500}
    everyone = project(world, **keys)
    alone = pipeline.compute(plan_of(world, **keys, model__targets=["C"])).tables
    for name in ("paths", "quantiles"):
        assert rows(everyone, name, population="C").reset_index(drop=True).equals(alone[name].to_pandas())
    fewer = project(world, **keys | {"projection__paths": 20, "projection__horizon": 3}).table("paths")
    both = fewer.merge(everyone.table("paths"), on=["population", "series", "path", "year"])
    close(both.value_x, both.value_y, 1e-10)
    assert not project(world, **keys, projection__seed=2).table("paths").equals(everyone.table("paths"))


def test_targets_share_the_draws_of_the_common_trend(world):
    paths = rows(
        project(world, projection__paths=500, projection__horizon=3), "paths", series="K_female", year=2017
    )
    assert paths.pivot(index="path", columns="population", values="value").corr().min().min() > 0.999


def test_more_paths_than_one_block_give_consistent_quantiles(world):
    keys = {
        "data__populations": ["A"],
        "data__sexes": ["male"],
        "projection__horizon": 1,
        "outputs__stored_paths": 25_001,
    }
    result = project(world, **keys, projection__paths=25_001, outputs__probabilities=[0.1, 0.9])
    index = np.quantile(result.table("paths").value, [0.9, 0.1])
    forces = Kannisto(90).close(np.exp(term(result, "a")[:, None] + np.outer(term(result, "b"), index)))
    close(
        rows(result, "quantiles", measure="period_life_expectancy").value,
        life_table.life_expectancy(forces[5:]),
        1e-9,
    )


def test_full_uncertainty_widens_the_bands_and_leaves_the_best_estimate(world):
    keys = {"data__populations": ["A"], "projection__paths": 2000, "projection__horizon": 20}
    standard, full = project(world, **keys), project(world, **keys, projection__uncertainty="full")
    assert full.table("rates").equals(standard.table("rates")) and full.table("process_quantiles").equals(
        standard.table("quantiles")
    )
    widths = [
        rows(r, "quantiles", probability=0.975).value.to_numpy()
        - rows(r, "quantiles", probability=0.025).value.to_numpy()
        for r in (standard, full)
    ]
    assert (widths[1] > widths[0]).all()


def test_the_bootstrap_matters_for_a_small_population(tmp_path):
    errors = []
    for exposure in (1e3, 1e5):
        plan = plan_of(
            saved(lee_carter_world(exposure=exposure), tmp_path),
            projection__paths=1,
            projection__uncertainty="full",
        )
        errors.append(pipeline.fit_all(plan)[0][0].sampling_error.level.std())
    assert 7 < errors[0] / errors[1] < 14  # about the root of the ratio of exposures


def test_the_adjusted_jump_off_follows_a_lasting_residual_and_keeps_the_shape(tmp_path):
    frame = lee_carter_world(exposure=1e7)
    frame["deaths"] *= np.exp(
        0.08
        * np.cos((frame.age - 75) / 5)
        * np.clip(frame.year - 2009, 0, 3)
        / 3
        * (frame.age.between(67, 83))
    )
    path = saved(frame, tmp_path)
    keys = {"model__name": "cbd", "data__ages": [60, 90]}
    fitted, adjusted, observed = (
        np.log(grid(project(path, **keys, projection__jump_off=j), range(60, 91), [2015]))[:, 0]
        for j in ("fitted", "adjusted", "observed")
    )
    assert np.abs(adjusted - observed).mean() < 0.6 * np.abs(fitted - observed).mean()
    assert (np.abs(np.diff(adjusted - fitted, 2)) > 1e-12).sum() <= 1  # straight between its knots


def test_young_ages_are_not_closed_and_say_so(synthetic):
    result = project(synthetic, data__populations=["SYN_SOUTH"], data__ages=[0, 40], projection__paths=50)
    assert said(result, "ages end at 40", "left out") and result.table("life_expectancy").empty
    assert set(result.table("quantiles").measure) == {"mx"} and result.table("rates").age.max() == 40


def test_an_absurdly_explosive_process_is_warned_about_and_stays_finite(tmp_path):
    frame = lee_carter_world(exposure=1e7)
    frame["deaths"] *= np.exp(-0.002 * 1.25 ** (frame.year - 1985))
    result = project(saved(frame, tmp_path), dynamics__period="AR1.1", projection__paths=50)
    assert (
        said(result, "explosive")
        and result.verdict == "fail"
        and np.isfinite(result.table("quantiles").value).all()
    )


@pytest.mark.parametrize(
    ("name", "parameters", "ages"),
    [
        ("makeham", (5e-4, 2e-5, 0.1), (20, 90)),
        ("beard2", (2e-5, 1e-5, 0.11), (50, 100)),
        ("siler", (4e-3, 2, 1e-4, 4e-5, 0.09), (0, 90)),
    ],
)
def test_curves_recover_known_parameters(name, parameters, ages):
    x = np.arange(ages[0], ages[1] + 1.0)
    fit = qxflow.fit_curve(name, x, find_law(name)[0].rate(x, *parameters))
    assert fit.converged and fit.sse < 1e-18
    close(list(fit.parameters.values()), parameters, relative=1e-6)


@given(st.integers(0, 1000))
def test_gompertz_is_a_weighted_regression(seed):
    random, ages = np.random.default_rng(seed), np.arange(30, 91)
    logs, weights = -10 + 0.09 * ages + random.normal(0, 0.1, len(ages)), random.uniform(0, 2, len(ages))
    fit = qxflow.fit_curve("gompertz", ages, np.exp(logs), weights)
    close(
        [fit.parameters["C"], np.log(fit.parameters["B"])],
        np.polyfit(ages, logs, 1, w=np.sqrt(weights)),
        1e-6,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("makeham", [60, 61], [0.01, 0.02]), "3 parameters"),
        (("makeham", [60, 61, 62], [0.01, 0.02, 0.03], [0, 0, 0]), "positive weight"),
        (("gompertz", [61, 60, 62], [0.01, 0.02, 0.03]), "increasing"),
        (("gompertz", [60, 61, 62], [0.01, 0, 0.03]), "above 0"),
        (("gompertz", [60, 61, 62], [0.01, np.nan, 0.03]), "finite"),
        (("gompertz", [60, 61, 62], [0.01, 0.02]), "one rate"),
        (("weibull", [0, 1, 2], [0.01, 0.02, 0.03]), "age 0"),
        (("thiele", range(30, 90), np.full(60, 0.01)), "whole of life"),
        (("makehm", [60], [0.01]), "makeham"),
    ],
)
def test_bad_curve_input_is_refused(arguments, message):
    with pytest.raises(qxflow.QxflowError, match=message):
        qxflow.fit_curve(*arguments)


def test_a_curve_is_not_evaluated_across_a_pole():
    ages = np.arange(60, 91)
    fit = qxflow.fit_curve("beard", ages, 2e-5 * np.exp(0.1 * ages) / (1 - 3e-5 * np.exp(0.1 * ages)))
    assert fit.predict([95.5])[0] > fit.fitted[-1]
    with pytest.raises(qxflow.DataError, match="pole"):
        fit.predict([110])
