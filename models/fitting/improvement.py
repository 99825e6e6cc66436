"""Improvement-rate models as ordinary fits.

Direct: last year's crude log rate is an offset. Indirect: the improvements are summed over time, which
gives a model of the level whose yearly differences are the improvement terms.
"""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.declaration import Model, Term, parameter_axes
from qxflow.models.fit import Fit, Index, Parameter
from qxflow.models.information import last_believed
from qxflow.models.remarks import Remark
from qxflow.models.surface import Surface

FIRST_YEAR_TERM = "log_rate_first_year"


def cumulated(model: Model) -> Model:
    terms = [term if term.period or term.cohort else replace(term, trend=True) for term in model.terms]
    return Model(model.name, (Term(age=FIRST_YEAR_TERM), *terms), constraints=model.constraints)


def from_cumulated(fit: Fit) -> Fit:
    indexes = tuple(
        replace(
            index,
            labels=index.labels[1:],
            values=-np.diff(index.values),
            weights=np.minimum(index.weights[1:], index.weights[:-1]),
            reach=index.reach[1:],
            yearly=True,
        )
        for index in fit.indexes
    )
    start = fit.level.copy()
    for index in fit.indexes:
        first = fit.surface.years[0] - (fit.ages if index.role == "cohort" else 0)
        start += index.loading * np.interp(first, index.labels, index.values)
    changed = {index.name: _as_parameter(index) for index in indexes}
    changed[FIRST_YEAR_TERM] = Parameter(FIRST_YEAR_TERM, "age", fit.ages, start)
    # The one age parameter that multiplies no index is the average improvement.
    average = [p for p in fit.parameters if p.axis == "age" and np.array_equal(p.values, fit.slope)]
    changed |= {parameter.term: replace(parameter, values=-parameter.values) for parameter in average}
    return replace(
        fit,
        kind="indirect",
        base=start[:, None],
        level=-fit.slope,
        slope=np.zeros_like(fit.slope),
        indexes=indexes,
        parameters=tuple(changed.get(parameter.term, parameter) for parameter in fit.parameters),
    )


def _as_parameter(index: Index) -> Parameter:
    known = index.weights > 0
    return Parameter(
        index.name, "cohort" if index.role == "cohort" else "year", index.labels[known], index.values[known]
    )


def against_last_year(surface: Surface) -> tuple[Surface, Floats, tuple[Remark, ...]]:
    """The surface from its second year on, and the previous year's crude log rates."""
    later = surface.between(surface.years[1], surface.years[-1])
    crude = surface.crude()[..., :-1]
    usable = crude > 0
    # Such a cell has weight 0, but a table of fitted rates still needs a number there.
    offset = np.log(np.where(usable, crude, _nearby_rates(surface)[..., :-1]))
    dropped = int(((crude == 0) & (later.weights > 0)).sum())
    text = (
        f"{dropped} cells follow a year without deaths, so they have no crude improvement and were left "
        "out; their fitted rates start from a five-year average. This biases the direct estimator: prefer "
        "model.estimator = "
        '"indirect".'
    )
    texts = [text] if dropped else []
    weights = later.weights * surface.weights[..., :-1] * usable
    shares = np.minimum(surface.presence[..., 1:], surface.presence[..., :-1])
    end, last = (last_believed(later.years, weight) for weight in (shares, later.presence))
    if end < last:
        texts.append(
            f"{last} follows a year of weight 0, so it has no crude improvement, and the projection starts "
            f'from {end}. model.estimator = "indirect" would use it.'
        )
    remarks = tuple(Remark(text, f"{surface.populations[0]} {surface.sex}") for text in texts)
    return replace(later, weights=weights, shares=shares), offset, remarks


def _nearby_rates(surface: Surface) -> Floats:
    """Five-year averages of the cells that count, interpolated over the others."""
    near, counted = np.abs(surface.years - surface.years[:, None]) <= 2, surface.weights > 0
    events, sizes = ((cells * counted)[0] @ near for cells in (surface.events, surface.sizes))
    rates = np.ones_like(events)
    for row, known in enumerate(counted[0]):
        if known.any():
            averages = (events[row, known] + 0.5) / sizes[row, known]
            rates[row] = np.interp(surface.years, surface.years[known], averages)
    return rates[None]


def from_direct(fit: Fit, model: Model, observed: Surface, offset: Floats) -> Fit:
    """The fitter adds its terms to the offset, whereas an improvement is subtracted."""
    loadings = {term.age for term in model.terms if term.period or term.cohort}
    flipped = {name for name in parameter_axes(model) if name not in loadings}
    return replace(
        fit,
        kind="direct",
        surface=observed.between(observed.years[1], observed.years[-1]),
        base=offset[0],
        level=-fit.level,
        indexes=tuple(replace(index, values=-index.values, yearly=True) for index in fit.indexes),
        parameters=tuple(replace(p, values=-p.values) if p.term in flipped else p for p in fit.parameters),
    )
