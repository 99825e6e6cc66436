"""Turn the fitter's flat solution into one Fit per population."""

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.fit import Fit, Goodness, Index, Parameter
from qxflow.models.fitting.engine import Fitter, Solution
from qxflow.models.fitting.layout import Factor, age_function
from qxflow.models.likelihood import LEAST_SQUARES


def goodness_of_fit(fitter: Fitter, solution: Solution, n_parameters: int) -> list[Goodness]:
    surface, likelihood = fitter.surface, fitter.likelihood
    used = fitter.weights > 0
    events, sizes, weights = surface.events[used], surface.sizes[used], fitter.weights[used]
    with np.errstate(all="ignore"):
        expected = likelihood.moments(solution.predictor[0][used], sizes)[1]
        deviances = weights * likelihood.deviance(events, sizes, expected)
        logliks = weights * likelihood.loglik(events, sizes, expected)
    total = float(logliks.sum())
    aic, bic = 2 * n_parameters - 2 * total, n_parameters * np.log(weights.sum()) - 2 * total
    ends = np.cumsum(used.sum(axis=(1, 2)))
    shares = []
    for start, end in zip([0, *ends], ends, strict=False):
        deviance, cells = float(deviances[start:end].sum()), int(end - start)
        # For least squares this gives the sample variance of the residuals.
        freedom = cells - (1 if likelihood is LEAST_SQUARES else n_parameters / len(ends))
        dispersion = deviance / freedom if freedom > 0 and deviance > 0 else 1.0
        loglik = float(logliks[start:end].sum())
        shares.append(
            Goodness(deviance, loglik, n_parameters, cells, aic, bic, dispersion, int(solution.steps[0]))
        )
    return shares


def to_fit(fitter: Fitter, solution: Solution, place: int, goodness: Goodness) -> Fit:
    """The Fit of the population at `place`."""
    layout, surface = fitter.layout, fitter.surface
    population = surface.populations[place]
    level, slope = np.zeros(len(surface.ages)), np.zeros(len(surface.ages))
    indexes, parameters = [], []
    for number, factors in enumerate(layout.by_term):
        loading, series = age_function(layout.model, number, surface.ages), None
        for factor in factors:
            copy = place if factor.copies > 1 else 0
            values, known = (
                layout.values(solution.vector, factor)[0, copy],
                fitter.estimable[factor.name][copy],
            )
            if factor.axis == "population":
                loading = loading * values[place]
                parameters.append(
                    Parameter(factor.name, factor.axis, np.zeros(1, int), values[place : place + 1])
                )
                continue
            parameters.append(Parameter(factor.name, factor.axis, factor.labels[known], values[known]))
            if factor.axis == "age":
                loading = loading * values
            else:
                series = factor
        if series is not None:
            own = series.copies > 1 or len(surface.populations) == 1
            indexes.append(_index(fitter, solution, series, place, population if own else "", loading))
        elif layout.model.terms[number].trend:
            slope += loading
        else:
            level += loading
    return Fit(
        surface=surface.select(population),
        weights=fitter.weights[place],
        predictor=solution.predictor[0, place],
        level=level,
        slope=slope,
        indexes=tuple(indexes),
        parameters=tuple(parameters),
        goodness=goodness,
    )


def _index(
    fitter: Fitter, solution: Solution, factor: Factor, place: int, owner: str, loading: Floats
) -> Index:
    copy = place if factor.copies > 1 else 0
    known = fitter.estimable[factor.name][copy]
    end = len(known) - int(known[::-1].argmax())
    values = fitter.layout.values(solution.vector, factor)[0, copy]
    filled = values if known.all() else np.interp(factor.labels[:end], factor.labels[known], values[known])
    weights = known * (fitter.surface.year_weights if factor.axis == "year" else 1.0)
    role = "cohort" if factor.axis == "cohort" else "period"
    return Index(factor.name, role, owner, factor.labels[:end], filled, weights[:end], loading)  # type: ignore[arg-type]
