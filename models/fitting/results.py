"""Turn the fitter's flat solution into one Fit per population."""

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.fit import Fit, Goodness, Index, Parameter, Role
from qxflow.models.fitting.assessment import Loading, assess
from qxflow.models.fitting.engine import Fitter, Solution
from qxflow.models.fitting.layout import Layout, age_function
from qxflow.models.information import Information, reach, relative
from qxflow.models.likelihood import LEAST_SQUARES
from qxflow.models.surface import Surface


def goodness_of_fit(
    surface: Surface, all_weights: Floats, predictor: Floats, n_parameters: int, steps: int
) -> list[Goodness]:
    likelihood, used = surface.likelihood, all_weights > 0
    events, sizes, weights = surface.events[used], surface.sizes[used], all_weights[used]
    with np.errstate(all="ignore"):
        expected = likelihood.moments(predictor[used], sizes)[1]
        deviances = weights * likelihood.deviance(events, sizes, expected)
        logliks = weights * likelihood.loglik(events, sizes, expected)
    total = float(logliks.sum())
    aic, bic = 2 * n_parameters - 2 * total, n_parameters * np.log(weights.sum()) - 2 * total
    ends = np.cumsum(used.sum(axis=(1, 2)))
    observed = np.ones(len(events), dtype=bool) if surface.provisional is None else ~surface.provisional[used]
    shares = []
    for start, end in zip([0, *ends], ends, strict=False):
        deviance, cells = float(deviances[start:end].sum()), int(end - start)
        # For least squares this gives the sample variance of the residuals.
        freedom = cells - (1 if likelihood is LEAST_SQUARES else n_parameters / len(ends))
        freedom *= observed[start:end].mean() if cells else 1
        scatter = float(deviances[start:end][observed[start:end]].sum())
        dispersion = float(scatter / freedom) if freedom > 0 and scatter > 0 else 1.0
        loglik = float(logliks[start:end].sum())
        shares.append(Goodness(deviance, loglik, n_parameters, cells, aic, bic, dispersion, steps))
    return shares


def to_fit(fitter: Fitter, solution: Solution, place: int, goodness: Goodness) -> Fit:
    """The Fit of the population at `place`."""
    layout, surface = fitter.layout, fitter.surface
    population = surface.populations[place]
    level, slope = np.zeros(len(surface.ages)), np.zeros(len(surface.ages))
    loadings = _loadings(layout, solution.vector)
    series = [factor for factor in layout.factors if factor.axis in ("year", "cohort")]
    periods = [factor for factor in series if factor.axis == "year"]
    information, estimates = _assess(fitter, solution, loadings, place)
    by_name = {factor.name: estimate for factor, estimate in zip(periods, estimates, strict=True)}
    indexes, parameters = [], []
    for factor in layout.factors:
        copy = place if factor.copies > 1 else 0
        values, known = layout.values(solution.vector, factor)[0, copy], fitter.estimable[factor.name][copy]
        if factor.axis == "population":
            parameters.append(
                Parameter(factor.name, factor.axis, np.zeros(1, int), values[place : place + 1])
            )
            continue
        parameters.append(Parameter(factor.name, factor.axis, factor.labels[known], values[known]))
        if factor.axis != "age":
            weights, correction = by_name.get(factor.name, (fitter.presence[factor.name][copy], 0))
            owner = population if factor.copies == len(surface.populations) else ""
            role: Role = "cohort" if factor.axis == "cohort" else "period"
            loading = loadings[factor.term][place]
            indexes.append(
                new_index(
                    factor.name, role, owner, factor.labels, values + correction, weights * known, loading
                )
            )
    for number in set(range(len(loadings))) - {factor.term for factor in series}:
        if layout.model.terms[number].trend:
            slope += loadings[number][place]
        else:
            level += loadings[number][place]
    return Fit(
        surface=surface.select(population),
        weights=fitter.weights[place],
        information=information,
        predictor=solution.predictor[0, place],
        level=level,
        slope=slope,
        indexes=tuple(indexes),
        parameters=tuple(parameters),
        goodness=goodness,
    )


def usefulness(fitter: Fitter, solution: Solution) -> Floats:
    """(population, 1, year): a year's information, against what its fullest cell would suggest."""
    loadings, fullest = _loadings(fitter.layout, solution.vector), fitter.surface.presence.max(axis=1)
    years = np.array([_assess(fitter, solution, loadings, place)[0].years for place in range(len(fullest))])
    return np.where(fullest > 0, years / np.maximum(fullest, 1e-300), 1).round(9).clip(1e-9, 1)[:, None]


def _assess(
    fitter: Fitter, solution: Solution, loadings: list[Floats], place: int
) -> tuple[Information, list[tuple[Floats, Floats | float]]]:
    periods = [
        Loading(loadings[factor.term], factor.copies < fitter.layout.grid[0])
        for factor in fitter.layout.factors
        if factor.axis == "year"
    ]
    return assess(fitter.surface, fitter.weights, fitter.unclipped, solution.predictor[0], place, periods)


def _loadings(layout: Layout, vector: Floats) -> list[Floats]:
    """Per term, (population, age): all of it but its index."""
    found = []
    for number, factors in enumerate(layout.by_term):
        loading = np.ones(layout.grid[:2]) * age_function(layout.model, number, layout.ages)
        for factor in factors:
            if factor.axis == "age":
                loading *= layout.values(vector, factor)[0]
            elif factor.axis == "population":
                loading *= layout.values(vector, factor)[0].T
        found.append(loading)
    return found


def new_index(
    name: str, role: Role, owner: str, labels: Ints, values: Floats, weights: Floats, loading: Floats
) -> Index:
    """The series up to its last informed value."""
    weights = relative(weights)
    known = weights > 0
    end = len(known) - int(known[::-1].argmax())
    filled = values if known.all() else np.interp(labels[:end], labels[known], values[known])
    return Index(name, role, owner, labels[:end], filled, weights[:end], reach(weights[:end]), loading)
