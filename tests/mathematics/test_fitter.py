"""The fitter on synthetic data: known parameters, statsmodels as an oracle, and invariants."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import qxflow
from qxflow.models.catalogue import BUILT_IN, LEE_CARTER
from qxflow.models.declaration import ImprovementModel, TwoStageModel, is_pooled
from qxflow.models.fitting import two_stage
from qxflow.models.fitting.engine import Fitter
from qxflow.models.fitting.fit_model import FitOptions, fit_model, solve
from qxflow.models.fitting.group import Group
from qxflow.models.fitting.improvement import cumulated
from qxflow.models.likelihood import BINOMIAL, LEAST_SQUARES, POISSON
from qxflow.models.surface import Surface
from tests.helpers import close, lee_carter_world, project, rows, said, saved, term

AGES, YEARS = np.arange(60, 74), np.arange(2000, 2016)

DECLARED = {name: model for name, model in BUILT_IN.items() if model.terms}


def surface_of(predictor, likelihood=POISSON, random=None, size=1e6):
    sizes = np.full(predictor.shape, 1.0 if likelihood is LEAST_SQUARES else size)
    events = likelihood.moments(predictor, sizes)[1]
    if random is not None:
        events = (
            events + 0.02 * random.standard_normal(events.shape)
            if likelihood is LEAST_SQUARES
            else random.poisson(events).astype(float)
        )
    ones, names = np.ones(events.shape), tuple("ABC"[: len(events)])
    return Surface(
        names,
        "male",
        AGES,
        np.ones_like(AGES),
        YEARS,
        events,
        sizes,
        ones > 0,
        ones,
        ones,
        likelihood,
    )


def plausible(seed, populations=1):
    """Log rates with every kind of structure, so that each model has something to find."""
    random, x = np.random.default_rng(seed), (AGES - AGES.mean())[:, None]
    trend = np.cumsum(-0.02 + 0.04 * random.standard_normal(len(YEARS)))
    cohorts = (
        0.03 * random.standard_normal(len(AGES) + len(YEARS))[YEARS - AGES[:, None] - (YEARS[0] - AGES[-1])]
    )
    own = [
        0.1 * place + np.cos(x / 4) * 0.05 * random.standard_normal(len(YEARS)) * bool(place)
        for place in range(populations)
    ]
    return np.array([-4 + 0.1 * x + (1 - 0.1 * x) * trend + cohorts + extra for extra in own])


def parts_of(model):
    """Each fit that the model makes, and whether its indexes are sums of improvements."""
    if isinstance(model, ImprovementModel):
        return [(model, False), (cumulated(model), True)]
    return [(model, False), *([(model.deviation, False)] if isinstance(model, TwoStageModel) else [])]


@pytest.mark.parametrize("name", DECLARED)
@given(seed=st.integers(0, 1000))
def test_constraints_leave_fitted_rates_unchanged(name, seed):
    for model, summed in parts_of(DECLARED[name]):
        surface = surface_of(
            plausible(seed, 3 if is_pooled(model) else 1), random=np.random.default_rng(seed)
        )
        # In the multiplicative model a first k of 0 is a real restriction: all populations start alike.
        kept = {"k": "first_zero"} if name == "multiplicative" else {}
        solved, free = (
            solve(model, surface, 0, cumulated=summed),
            solve(replace(model, constraints=kept), surface, 0),
        )
        close(solved.fitter.layout.predictor(solved.solution.vector), solved.solution.predictor, 1e-10)
        if name != "renshaw_haberman" or not solved.solution.outcome[0]:
            assert not solved.solution.outcome[0]
            close(free.solution.predictor, solved.solution.predictor, 1e-5)


@pytest.mark.parametrize("name", DECLARED)
def test_known_parameters_are_recovered(name):
    for model, summed in parts_of(DECLARED[name]):
        truth = solve(
            model, surface_of(plausible(3, 3 if is_pooled(model) else 1)), 0, cumulated=summed
        ).solution
        again = solve(model, surface_of(truth.predictor[0]), 0, cumulated=summed).solution
        assert not truth.outcome[0] and not again.outcome[0]
        close(again.vector, truth.vector, 1e-6, 1e-6)


def test_lee_carter_recovers_a_b_and_k_and_li_lee_its_deviation():
    a, b, k = -4 + 0.1 * (AGES - 60), np.linspace(2, 1, len(AGES)), np.sin(YEARS) - (YEARS - YEARS.mean())
    b, k = b / b.sum(), k - k.mean()
    surface = surface_of((a[:, None] + np.outer(b, k))[None])
    (fit,) = fit_model(LEE_CARTER, surface, FitOptions())
    close(np.concatenate([parameter.values for parameter in fit.parameters]), np.concatenate([a, b, k]), 1e-8)
    common = two_stage.fit_common(DECLARED["li_lee"], Group(surface), FitOptions())
    pattern, index = np.cos(AGES) / np.linalg.norm(np.cos(AGES)), np.linspace(0.3, -0.3, len(YEARS))
    target = surface_of((fit.predictor + 0.1 + np.outer(pattern, index))[None])
    found = two_stage.fit_deviation(DECLARED["li_lee"], common, target, FitOptions()).parameters[3:]
    close(
        np.concatenate([parameter.values for parameter in found]),
        np.r_[np.full(len(AGES), 0.1), pattern, index],
        1e-7,
    )


@pytest.mark.parametrize(
    "likelihood", [POISSON, BINOMIAL, LEAST_SQUARES], ids=lambda likelihood: likelihood.name
)
@pytest.mark.parametrize("name", DECLARED)
def test_statsmodels_finds_nothing_better(name, likelihood):
    """A GLM on the model's derivatives at our optimum. For a model without products it is the same model."""
    for model, summed in parts_of(DECLARED[name]):
        random = np.random.default_rng(1)
        surface = surface_of(plausible(3, 3 if is_pooled(model) else 1), likelihood, random)
        surface = replace(surface, weights=random.choice([0.5, 1.0], surface.weights.shape))
        solved = solve(model, surface, 0, cumulated=summed)
        layout, vector, constraints = solved.fitter.layout, solved.solution.vector, solved.fitter.constraints
        directions = np.eye(layout.size)
        directions[layout.age_size :, layout.age_size :] -= constraints @ constraints.T
        slopes = (
            layout.predictor(vector + 1e-4 * directions) - layout.predictor(vector - 1e-4 * directions)
        ).reshape(layout.size, -1)
        left, singular, _ = np.linalg.svd(slopes.T, full_matrices=False)
        design = left[:, singular > 1e-8 * singular[0]]
        assert design.shape[1] == solved.fitter.n_parameters
        family = {
            POISSON: sm.families.Poisson,
            BINOMIAL: sm.families.Binomial,
            LEAST_SQUARES: sm.families.Gaussian,
        }[likelihood]()
        response, weights = (
            (surface.events / surface.sizes).ravel(),
            (surface.weights * surface.sizes).ravel(),
        )
        oracle = sm.GLM(
            response, design, family, offset=solved.solution.predictor.ravel(), var_weights=weights
        ).fit(tol=1e-10)
        close(design @ oracle.params, np.zeros(len(design)), 1e-7)


@given(seed=st.integers(0, 1000), scale=st.floats(0.01, 100))
def test_scaling_exposure_shifts_only_the_level(seed, scale):
    surface = surface_of(plausible(seed), random=np.random.default_rng(seed))
    first, second = (
        solve(LEE_CARTER, own, 0).solution.predictor
        for own in (surface, replace(surface, sizes=surface.sizes * scale))
    )
    close(second, first - np.log(scale), 1e-8)


def test_a_batch_of_refits_equals_each_fit_alone():
    surfaces = [surface_of(plausible(0), random=np.random.default_rng(seed), size=1e4) for seed in range(3)]
    fitter = Fitter(LEE_CARTER, surfaces[0])
    batch = fitter.resolve(np.array([surface.events for surface in surfaces]), fitter.solve().vector)
    close(batch.vector, [solve(LEE_CARTER, surface, 0).solution.vector[0] for surface in surfaces], 1e-7)


def test_an_age_without_any_death_has_no_optimum_and_is_named(tmp_path):
    frame = lee_carter_world(["A", "B"])
    frame.loc[(frame.population == "B") & (frame.age == 61), "deaths"] = 0
    result = project(saved(frame, tmp_path), model__name="lee_carter")
    assert result.status == "partial" and said(result, "B male", "not projected", "age 61")
    assert set(result.table("rates").population) == {"A"}


def test_a_declared_model_runs_and_missing_constraints_are_counted(tmp_path):
    path = saved(lee_carter_world(), tmp_path)
    terms = [
        qxflow.Term(age="a"),
        qxflow.Term(period="k1"),
        qxflow.Term(age=lambda ages: ages.mean() - ages, period="k2"),
    ]
    qxflow.register_model(qxflow.Model("tied", terms, constraints={"k1": "sum_zero", "k2": "sum_zero"}))
    qxflow.register_model(qxflow.Model("loose", terms))
    tied, loose = (project(path, model__name=name) for name in ("tied", "loose"))
    assert not tied.warnings and said(loose, "2 more constraints")
    assert tied.table("fit").n_parameters[0] == loose.table("fit").n_parameters[0] == 31 + 60 - 2
    close(rows(loose, "rates").mx, rows(tied, "rates").mx, relative=1e-6)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: qxflow.Term(age=np.sqrt), "needs a name"),
        (lambda: qxflow.Term(period="k", cohort="g"), "one of"),
        (lambda: qxflow.Model("m", [qxflow.Term(age="a")]), "nothing to project"),
        (lambda: qxflow.Model("m", [qxflow.Term(age="k"), qxflow.Term(period="k")]), "twice"),
        (lambda: qxflow.Model("m", [qxflow.Term(period="k")], constraints={"k": "sum_zer"}), "sum_zero"),
        (lambda: qxflow.register_model(LEE_CARTER), "built-in"),
    ],
)
def test_a_wrong_declaration_is_explained(declare, message):
    with pytest.raises(qxflow.StudyError, match=message):
        declare()


@pytest.mark.parametrize("years", [[2014, 2014], [1985, 1999]])
def test_excluding_a_member_of_high_mortality_leaves_the_common_trend(years, tmp_path):
    first = lee_carter_world(exposure=1e8)
    second = first.assign(population="B", deaths=first.deaths * 1.5)
    path = saved(pd.concat([first, second]), tmp_path)
    excluded = [{"population": "B", "years": years, "reason": "a test"}]
    whole, partial = (
        project(path, model__targets=["A"], dynamics__deviation="RWD", data__exclude=own)
        for own in ([], excluded)
    )
    close(term(partial, "K"), term(whole, "K"), 2e-3)
