"""What must hold for every model, estimator, jump-off and kind of uncertainty, on synthetic data."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from qxflow import StudyError
from qxflow.families.registry import family_of
from qxflow.models import information
from qxflow.models.catalogue import BUILT_IN
from qxflow.models.projection import life_table, outcomes
from qxflow.stages import pipeline
from qxflow.stages.fit import projectable
from qxflow.stages.simulate import project_best, project_paths
from tests.helpers import MODEL_OF_EACH_FAMILY, bridge, close, excluded, plan_of, saved, study, tidy

AGES, YEARS, VALUED = np.arange(70, 91), np.arange(1995, 2022), 2022
JUMP_OFFS, UNCERTAINTIES = ("fitted", "observed", "adjusted"), ("process", "full", "historical")
SHOCK = (2020, 2021)
CASES = [
    (name, estimator)
    for name, model in BUILT_IN.items()
    for estimator in family_of(model).estimators
    # Each variant is sampled anew. These have all the kinds of term, and the others share their code.
    if estimator != "bayesian" or name in ("lee_carter", "m6")
]
FAMILIES = [(name, family_of(name).estimators[0]) for name in MODEL_OF_EACH_FAMILY]
BAYESIAN_COHORTS = ("m6", "bayesian")


def cases(standard, without=None):
    return [
        pytest.param(
            case,
            id="-".join(case),
            marks=[pytest.mark.slow] * (case[1] == "bayesian")
            + [pytest.mark.exhaustive] * (case not in standard),
        )
        for case in CASES
        if case != without
    ]


def world(factor=1.15):
    """Curved in age and with a cohort effect, so that every model misses something. It ends in a shock."""
    random, parts = np.random.default_rng(3), []
    common = np.cumsum(-0.018 + 0.02 * random.standard_normal(len(YEARS)))
    for number, population in enumerate("AB"):
        own = 0.01 * random.standard_normal(len(YEARS))
        level = -10.4 + 0.097 * AGES + 0.0008 * (AGES - 80) ** 2 + 0.1 * number
        logs = level[:, None] + np.outer(
            np.linspace(1.3, 0.7, len(AGES)) + 0.3 * np.sin(AGES / 3), common + own
        )
        logs += 0.02 * np.sin((YEARS - AGES[:, None]) / 2)
        parts.append(tidy(np.exp(logs), AGES, YEARS, population, exposure=3e5, random=random))
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(deaths=frame.deaths * np.where(frame.year.isin(SHOCK), factor, 1))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("invariants")
    other = world(1.6).assign(
        exposure=lambda frame: frame.exposure * np.where(frame.year.isin(SHOCK), 0.9, 1)
    )
    return {"shocked": saved(world(), folder), "other": saved(other, folder, "other.parquet")}


def model_keys(case):
    name, estimator = case
    keys = {"model__name": name, "model__estimator": estimator}
    if name == "common_age_effect":  # its default, auto, takes a second a series
        keys["dynamics__period"] = "ARIMA(0,1,0)+const"
    if name == "functional":
        keys |= {"dynamics__period": "RWD", "dynamics__deviation": "AR1.0"}
    if estimator == "bayesian":
        keys |= {"model__chains": 2, "model__draws": 2000}
    if not family_of(name).uses_group:
        keys["data__populations"] = ["A"]
    return keys


VARIANTS = {
    "whole": {},
    "weight 0": {"data__year_weights": dict.fromkeys(SHOCK, 0)},
    "near 0": {"data__year_weights": dict.fromkeys(SHOCK, 0.001)},
    "light": {"data__year_weights": dict.fromkeys(SHOCK, 0.03)},
    "near 1": {"data__year_weights": {2020: 0.999, 2021: 0.999}},
    "trend end": {"model__trend_end": 2019},
    "excluded": {"data__exclude": excluded(list(SHOCK))},
    "cut": {"data__years": [1995, 2019]},
    **{f"to {year}": {"data__years": [1995, year]} for year in (2016, 2017, 2018)},
    "gap": {"data__year_weights": {2020: 0}},
    "faint gap": {"data__year_weights": {2020: 0.001}},
    "no last year": {"data__exclude": excluded(2021)},
    "no old ages": {"data__exclude": excluded(2021, [84, 90])},
    "no young ages": {"data__exclude": excluded(2021, [70, 78])},
}


@cache
def figures(path, case, variant):
    """Cohort e70 of A, (jump-off, uncertainty): the best estimate, and the quartiles of its paths."""
    keys = {"outputs__valuation_year": VALUED, "projection__horizon": 6, "projection__paths": 1000}
    fitted = case[0] != "cohort_fade"  # a closed-form model takes only some of the settings
    jump_offs, uncertainties = (JUMP_OFFS, UNCERTAINTIES) if fitted else (JUMP_OFFS[:2], UNCERTAINTIES[2:])
    plan = plan_of(
        path,
        **model_keys(case),
        **VARIANTS[variant],
        **keys,
        projection__uncertainty="full" if fitted else None,
    )
    fit, dynamics = projectable(*pipeline.fit_all(plan))[0]
    assert fit.population == "A"
    found = np.empty((len(jump_offs), len(uncertainties), 4))
    for row, jump_off in enumerate(jump_offs):
        projection = plan.study.projection.model_copy(update={"jump_off": jump_off})
        own = replace(plan, study=plan.study.model_copy(update={"projection": projection}))
        best = project_best(own, fit, dynamics)
        met = life_table.along_cohorts(best.rates.between(VALUED).forces(), 0, np.zeros(1, int))
        for column, uncertainty in enumerate(uncertainties):
            paths = project_paths(own, fit, dynamics, best, replace(own.sampling, uncertainty=uncertainty))
            (lives,), _ = outcomes.cohort_values(paths.rates, own.closing, VALUED, [70], 0.02)
            found[row, column] = [life_table.life_expectancy(met)[0], *np.quantile(lives, [0.25, 0.5, 0.75])]
    return found


def agree(first, second, years, share_of_spread):
    """Best estimates within so many years, and quartiles within a share of the distance between them."""
    close(first[..., 0], second[..., 0], years)
    close(first[..., 1:], second[..., 1:], years + share_of_spread * (second[..., 3:] - second[..., 1:2]))


@pytest.mark.parametrize("case", cases(FAMILIES))
def test_weights(case, files):
    def of(variant):
        return figures(files["shocked"], case, variant)

    whole, none = of("whole"), of("weight 0")
    assert np.abs(whole - none)[..., 0].min() > 0.3  # the shock matters, so the rest can fail

    # A weight near 0 is near weight 0, and one near 1 is near no weight. The paths are other draws.
    sampled = 0.02 if case[1] == "bayesian" else 0.01
    for near, exact in (("near 0", "weight 0"), ("faint gap", "gap"), ("near 1", "whole")):
        agree(of(near), of(exact), sampled, 0.15)
    if case == BAYESIAN_COHORTS:
        with pytest.raises(StudyError, match="light year"):
            of("light")
    elif case[1] == "bayesian":  # whose sampler takes "near 0" as 0
        agree(of("light"), 0.97 * none + 0.03 * whole, 0.05, 0.15)


@pytest.mark.parametrize("case", cases(FAMILIES))
def test_four_ways_to_end_the_trend_agree_and_a_weightless_cell_does_not_matter(case, files):
    def of(variant, data="shocked"):
        return figures(files[data], case, variant)

    none = of("weight 0")
    for same in (of("trend end"), of("excluded"), of("cut"), of("weight 0", "other")):
        agree(same, none, 1e-5, 1e-4)


@pytest.mark.parametrize("case", cases(FAMILIES, without=BAYESIAN_COHORTS))
def test_missing_ages_and_the_median(case, files):
    def of(variant):
        return figures(files["shocked"], case, variant)

    whole = of("whole")

    # Leaving out some ages of a year moves the answer no more than leaving out a last year could.
    pairs = [("no last year", "whole"), ("to 2018", "cut"), ("to 2017", "to 2018"), ("to 2016", "to 2017")]
    most = np.max([np.abs(of(without) - of(with_it))[..., 0] for without, with_it in pairs], axis=0)
    for variant in ("no old ages", "no young ages"):
        assert (np.abs(of(variant) - whole)[..., 0] <= most).all(), variant

    # The best estimate lies near the median.
    for found in map(of, VARIANTS):
        close(found[..., 0], found[..., 2], 0.2 * (found[..., 3] - found[..., 1]))


@pytest.mark.parametrize("case", cases(FAMILIES, without=BAYESIAN_COHORTS))
def test_a_bridge_step_is_zero_unless_its_own_settings_changed(case, files):
    path, keys = files["shocked"], model_keys(case)
    both = {"data__years": [1995, 2019], "dynamics__period": keys.pop("dynamics__period", "RWD")}
    fitted = case[0] != "cohort_fade"
    both["dynamics__period"] = both["dynamics__period"] if fitted else None
    keys.pop("dynamics__deviation", None)
    both["data__populations"] = keys.pop("data__populations", None)
    own, other = study(path, **keys, **both), study(path, model__name="cbd", model__clip=1, **both)
    moves = [(other, own, "model"), (own, other, "model")]
    if not fitted:
        moves.append((own, study(path, **keys, **both | {"data__years": [1998, 2019]}), "window"))
    elif case[1] != "bayesian":  # each state would be sampled
        for step, change in {
            "window": {"data__years": [1998, 2019]},
            "dynamics": {"dynamics__lookback": 15},
            "other settings": {"projection__jump_off": "adjusted", "projection__uncertainty": "full"},
        }.items():
            moves.append((own, study(path, **keys, **both | change), step))
    for before, after, step in moves:
        steps = bridge(before, after)
        assert set(steps.step[steps.change != 0]) == {step}


@given(arrays(float, 12, elements=st.sampled_from([0, 0.01, 0.3, 0.99, 1])).filter(lambda w: w.max() == 1))
def test_layers_give_each_weight_back_and_agree_with_the_chances(weights):
    found = [(chance, weights >= level) for chance, level in information.layers(weights)]
    close(sum(chance * there for chance, there in found), weights, 1e-12)
    lasts = sum(chance * np.eye(len(weights))[np.flatnonzero(there)[-1]] for chance, there in found)
    close(information.chance_of_last(weights), lasts, 1e-12)
