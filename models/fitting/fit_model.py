"""Fit a declared model to a surface."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.catalogue import BUILT_IN
from qxflow.models.declaration import ImprovementModel, Model, has_cohort
from qxflow.models.fit import Fit
from qxflow.models.fitting import diagnosis, improvement
from qxflow.models.fitting.bootstrap import refit_samples, sampling_error, with_chance_variances
from qxflow.models.fitting.engine import Fitter, Outcome, Solution
from qxflow.models.fitting.results import goodness_of_fit, to_fit, usefulness
from qxflow.models.remarks import Remark
from qxflow.models.surface import Surface

# Below this many deaths in a cell, on average, noise can give a product term several maxima.
_FEW_DEATHS = 50


@dataclass(frozen=True)
class FitOptions:
    clip: int = 0
    direct: bool = False
    bootstrap: int = 0
    seed: int = 0
    level_if_weak: bool = False


@dataclass(frozen=True)
class Solved:
    """A fitter at its optimum, from which refits can start."""

    fitter: Fitter
    solution: Solution
    offset: Floats | None
    warning: str | None
    direct: bool = False


def solve(
    model: Model, surface: Surface, clip: int, offset: Floats | None = None, cumulated: bool = False
) -> Solved:
    solved = _solve(Fitter(model, surface, clip, cumulated), offset, cumulated)
    ragged = surface.presence.min(axis=1) < surface.presence.max(axis=1)
    if not (has_cohort(model) and ragged.any()) or solved.solution.outcome[0] != Outcome.CONVERGED:
        return solved
    # A year whose own indexes cannot be told says little of its cohorts either.
    useful = usefulness(solved.fitter, solved.solution)
    return (
        _solve(Fitter(model, surface, clip, cumulated, useful), offset, cumulated)
        if useful.min() < 1
        else solved
    )


def _solve(fitter: Fitter, offset: Floats | None, cumulated: bool) -> Solved:
    surface = fitter.surface
    diagnosis.require_data(fitter)
    products = any(len(factors) > 1 for factors in fitter.layout.by_term)
    few_deaths = surface.counted and float(np.average(surface.events, weights=surface.weights)) < _FEW_DEATHS
    weak = offset is not None or cumulated or few_deaths
    starts = fitter.solve(offset, several_starts=products and weak)
    if products and not weak and starts.outcome[0] == Outcome.RUNAWAY:
        starts = fitter.solve(offset, several_starts=True)
    solution, warning = diagnosis.best_start(fitter, starts)
    return Solved(fitter, solution, offset, warning)


def fit_model(model: Model, surface: Surface, options: FitOptions) -> list[Fit]:
    """One Fit per population of the surface, all from one likelihood."""
    if not isinstance(model, ImprovementModel):
        return finish(solve(model, surface, options.clip), options)
    if not options.direct:
        solved = solve(improvement.cumulated(model), surface, options.clip, cumulated=True)
        return [improvement.from_cumulated(fit) for fit in finish(solved, options)]
    later, offset, remarks = improvement.against_last_year(surface)
    (fit,) = finish(replace(solve(model, later, options.clip, offset), direct=True), options)
    return [improvement.from_direct(replace(fit, remarks=fit.remarks + remarks), model, surface, offset)]


def finish(solved: Solved, options: FitOptions, earlier_parameters: int = 0) -> list[Fit]:
    """Statistics, diagnosis and, if asked for, the bootstrap."""
    fitter, solution = solved.fitter, solved.solution
    problem, warnings = diagnosis.problem(fitter, solution), [solved.warning]
    n_parameters = fitter.n_parameters + earlier_parameters
    if (
        not problem
        and fitter.layout.model.name not in BUILT_IN
        and (free := fitter.free_directions(solution))
    ):
        n_parameters -= free
        warnings.append(
            f"the model needs {free} more constraints. Its fitted rates are unique, but its parameters are "
            "not, and the projection may depend on them."
        )
    refits = None
    if options.bootstrap and not problem:
        refits = refit_samples(fitter, solution, solved.offset, options.bootstrap, options.seed)
        if (failed := int(np.count_nonzero(refits.outcome))) > options.bootstrap / 20:
            warnings.append(
                f"{failed} of {options.bootstrap} bootstrap refits had no optimum and were left out, so the "
                "bands understate the error of the fit."
            )
    fits, steps = [], int(solution.steps[0])
    statistics = goodness_of_fit(fitter.surface, fitter.weights, solution.predictor[0], n_parameters, steps)
    for place, goodness in enumerate(statistics):
        fit = to_fit(fitter, solution, place, goodness)
        texts = [
            *warnings,
            None if problem or solved.offset is not None else diagnosis.offsetting_trends(fit),
        ]
        fit = replace(
            fit, problem=problem, remarks=tuple(Remark(text, fit.subject) for text in texts if text)
        )
        if refits is not None and (refits.outcome == Outcome.CONVERGED).any():
            fit = replace(fit, sampling_error=sampling_error(fit, refits, place, solved.direct))
            fit = with_chance_variances(fit, fitter, refits, place)
        fits.append(fit)
    return fits
