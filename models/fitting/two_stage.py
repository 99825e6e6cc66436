"""A population's deviation from a common fit: Li-Lee and the augmented common factor model."""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.declaration import TwoStageModel
from qxflow.models.fit import Fit, Index, Parameter, SamplingError
from qxflow.models.fitting.fit_model import FitOptions, finish, fit_model, solve
from qxflow.models.remarks import note
from qxflow.models.surface import Surface


def fit_common(model: TwoStageModel, group: Surface, options: FitOptions) -> Fit:
    (fit,) = fit_model(model, group, options)
    return replace(fit, indexes=tuple(replace(index, owner="") for index in fit.indexes))


def fit_deviation(model: TwoStageModel, common: Fit, surface: Surface, options: FitOptions) -> Fit:
    """`surface` is the target's, over its own years."""
    last = int(surface.years[(surface.weights > 0).any(axis=(0, 1))].max(initial=surface.years[0]))
    extended = _extend(common, last, surface)
    solved = solve(model.deviation, surface, options.clip, common_predictor(extended, surface.years)[None])
    # The augmented model counts the common terms once, with the population they were fitted to.
    (deviation,) = finish(solved, options, common.goodness.n_parameters if model.common == "sum" else 0)
    return combine(extended, deviation)


def common_predictor(common: Fit, years: Ints) -> Floats:
    terms = (
        np.outer(index.loading, np.interp(years, index.labels, index.values)) for index in common.indexes
    )
    return sum(terms, common.level[:, None])


def combine(common: Fit, deviation: Fit) -> Fit:
    problem = deviation.problem and f"in the deviation from the common trend, {deviation.problem}"
    return replace(
        deviation,
        level=common.level + deviation.level,
        indexes=(*common.indexes, *(replace(index, role="deviation") for index in deviation.indexes)),
        parameters=common.parameters + deviation.parameters,
        problem=f"in the common trend, {common.problem}" if common.problem else problem,
        remarks=common.remarks + deviation.remarks,
        sampling_error=_added(common.sampling_error, deviation.sampling_error),
    )


def _extend(common: Fit, last: int, target: Surface) -> Fit:
    """Continue the common index by its mean step, to the target's last year."""
    (index,) = common.indexes
    extra = np.arange(index.labels[-1] + 1, last + 1)
    if not len(extra):
        return common
    first = int(index.weights.astype(bool).argmax())
    step = (index.values[-1] - index.values[first]) / (index.labels[-1] - index.labels[first])
    longer: Index = replace(
        index,
        labels=np.concatenate([index.labels, extra]),
        values=np.concatenate([index.values, index.values[-1] + step * (extra - index.labels[-1])]),
        weights=np.concatenate([index.weights, np.interp(extra, target.years, target.year_weights)]),
    )
    known = longer.weights > 0
    parameter = Parameter(index.name, "year", longer.labels[known], longer.values[known])
    text = (
        f"The group's data end in {index.labels[-1]}, so {index.name} was extended to {last} by its mean "
        "step. The extension counts as observed, which slightly understates its variance."
    )
    return replace(
        common,
        indexes=(longer,),
        parameters=tuple(parameter if old.term == index.name else old for old in common.parameters),
        remarks=(*common.remarks, note(text)),
    )


def _added(first: SamplingError | None, second: SamplingError | None) -> SamplingError | None:
    if first is None or second is None:
        return first or second
    count = min(first.level.shape[1], second.level.shape[1])
    return SamplingError(
        first.level[:, :count] + second.level[:, :count], first.trend[:, :count] + second.trend[:, :count]
    )
