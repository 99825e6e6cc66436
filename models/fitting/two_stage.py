"""A population's deviation from a common fit: Li-Lee and the augmented common factor model."""

from dataclasses import replace

import numpy as np

from qxflow._errors import spans
from qxflow.models.arrays import Floats, Ints
from qxflow.models.completion import complete
from qxflow.models.declaration import TwoStageModel
from qxflow.models.fit import Fit, Index, Parameter, SamplingError
from qxflow.models.fitting.engine import Outcome
from qxflow.models.fitting.fit_model import FitOptions, finish, fit_model, solve
from qxflow.models.fitting.group import Group
from qxflow.models.fitting.level import fit_level
from qxflow.models.information import reach
from qxflow.models.remarks import note
from qxflow.models.surface import Surface


def fit_common(model: TwoStageModel, group: Group, options: FitOptions) -> Fit:
    (fit,) = fit_model(model, group.surface, options)
    (index,), remarks = fit.indexes, list(fit.remarks)
    if group.support is not None:
        text = (
            "Where a population's cells are missing, excluded or weighted down, the group's rate allows for "
            "that population's level in nearby years."
        )
        remarks.append(note(text))
        support = group.support[: len(index.labels)]
        if (thin := (support < 1) & (index.weights > 0)).any():
            weights = np.minimum(index.weights, support)
            (blend,) = complete([replace(index, weights=weights, reach=reach(weights))])
            index = replace(index, values=np.where(thin, blend.values, index.values))
            text = f"The populations left in {spans(index.labels[thin])} are too small to speak for the group"
            remarks.append(note(f"{text}, so there {index.name} keeps partly to its trend."))
    return _with_index(replace(fit, remarks=tuple(remarks)), replace(index, owner=""))


def fit_deviation(model: TwoStageModel, common: Fit, surface: Surface, options: FitOptions) -> Fit:
    """`surface` is the target's, over its own years."""
    extended = _extend(common, surface)
    offset = common_predictor(extended, surface.years)[None]
    solved = solve(model.deviation, surface, options.clip, offset)
    # The augmented model counts the common terms once, with the population they were fitted to.
    earlier = common.goodness.n_parameters if model.common == "sum" else 0
    if options.level_if_weak and (solved.solution.outcome[0] != Outcome.CONVERGED or solved.warning):
        deviation = fit_level(surface, offset, extended.indexes[0].loading, options, earlier)
        text = (
            "there are too few deaths to estimate a trend of its own, so it follows the group's trend, at "
            "its own level by age."
        )
        return combine(extended, replace(deviation, remarks=(note(text, deviation.subject),)))
    (deviation,) = finish(solved, options, earlier)
    return combine(extended, deviation)


def common_predictor(common: Fit, years: Ints) -> Floats:
    terms = (
        np.outer(index.loading, np.interp(years, index.labels, index.values)) for index in common.indexes
    )
    return sum(terms, common.level[:, None])


def combine(common: Fit, deviation: Fit) -> Fit:
    problem = deviation.problem and (
        f"in the deviation from the common trend, {deviation.problem} Or let it follow the group, with "
        'model.weak_deviation = "level".'
    )
    return replace(
        deviation,
        level=common.level + deviation.level,
        indexes=(*common.indexes, *(replace(index, role="deviation") for index in deviation.indexes)),
        parameters=common.parameters + deviation.parameters,
        problem=f"in the common trend, {common.problem}" if common.problem else problem,
        remarks=common.remarks + deviation.remarks,
        sampling_error=_added(common.sampling_error, deviation.sampling_error),
    )


def _extend(common: Fit, target: Surface) -> Fit:
    """Continue the common index by its mean step, to the target's last year."""
    (index,), presence = common.indexes, target.presence.max(axis=(0, 1))
    last = int(target.years[presence > 0].max(initial=target.years[0]))
    extra = np.arange(index.labels[-1] + 1, last + 1)
    if not len(extra):
        return common
    weights = np.concatenate([index.weights, np.interp(extra, target.years, presence)])
    unknown = np.concatenate([index.weights, np.zeros(len(extra))])
    longer = replace(
        index,
        labels=np.concatenate([index.labels, extra]),
        values=np.concatenate([index.values, np.zeros(len(extra))]),
        weights=unknown,
        reach=reach(unknown),
    )
    values = np.concatenate([index.values, complete([longer])[0].values[-len(extra) :]])
    text = (
        f"The group's data end in {index.labels[-1]}, so {index.name} was extended to {last} by its mean "
        "step. The extension counts as observed, which slightly understates its variance."
    )
    longer = replace(longer, values=values, weights=weights, reach=reach(weights))
    return _with_index(replace(common, remarks=(*common.remarks, note(text))), longer)


def _with_index(common: Fit, index: Index) -> Fit:
    """The parameters show the index that the deviations are measured from."""
    known = index.weights > 0
    shown = Parameter(index.name, "year", index.labels[known], index.values[known])
    parameters = tuple(shown if old.term == index.name else old for old in common.parameters)
    return replace(common, indexes=(index,), parameters=parameters)


def _added(first: SamplingError | None, second: SamplingError | None) -> SamplingError | None:
    if first is None or second is None:
        return first or second
    count = min(first.level.shape[1], second.level.shape[1])
    return SamplingError(
        first.level[:, :count] + second.level[:, :count], first.trend[:, :count] + second.trend[:, :count]
    )
