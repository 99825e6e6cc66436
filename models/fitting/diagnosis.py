"""Choose among starts, and say in words why a fit cannot be used."""

import numpy as np

from qxflow._errors import DataError, spans
from qxflow.models.declaration import has_cohort
from qxflow.models.fit import Fit
from qxflow.models.fitting.engine import Fitter, Outcome, Solution

# Above this age, deaths are few because the living are.
_THINNING_AGE = 85


def require_data(fitter: Fitter) -> None:
    """Refuse a grid that leaves an age, or the whole model, without observations."""
    surface = fitter.surface
    for population, weights in zip(surface.populations, fitter.weights, strict=True):
        subject = f"{population or 'The group'} {surface.sex}"
        empty = surface.ages[~(weights > 0).any(axis=1)]
        if len(empty):
            raise DataError(
                f"{subject} has no usable cell at age {spans(empty)}: each has weight 0 or no exposure. "
                "Narrow data.ages, lower model.clip or exclude less."
            )
    if (fitter.weights > 0).sum() <= fitter.n_parameters:
        raise DataError(
            f"{fitter.layout.model.name} has {fitter.n_parameters} parameters here, and only "
            f"{(fitter.weights > 0).sum()} cells to estimate them from. Use more ages or years, or a "
            "smaller model."
        )


def best_start(fitter: Fitter, starts: Solution) -> tuple[Solution, str | None]:
    """The best converged start, and a warning if one that ran away was already better."""
    converged = starts.outcome == Outcome.CONVERGED
    loss = np.where(np.isfinite(starts.loss), starts.loss, np.inf)
    best = int(np.where(converged, loss, np.inf).argmin() if converged.any() else loss.argmin())
    escaped = (starts.outcome == Outcome.RUNAWAY) & (loss < loss[best])
    if not (converged.any() and escaped.any()):
        return starts.member(best), None
    ages, remedy = _vanishing(fitter, starts.member(int(escaped.argmax())))
    return starts.member(best), (
        "the likelihood has no finite global maximum: it keeps rising as fitted rates go to 0 in cells "
        f"without deaths, at age {ages}. The finite local maximum is used. To avoid the question, {remedy}."
    )


def problem(fitter: Fitter, solution: Solution) -> str | None:
    cohort = has_cohort(fitter.layout.model)
    if solution.outcome[0] == Outcome.RUNAWAY:
        ages, remedy = _vanishing(fitter, solution)
        return (
            "the fit has no finite optimum: fitted rates run to 0 in cells without deaths, "
            f"at age {ages}. {remedy.capitalize()}, use more years"
            f"{', raise model.clip' if cohort else ''}, or use a model that pools populations."
        )
    if solution.outcome[0] == Outcome.STILL_MOVING:
        advice = (
            "A trend is probably drifting between the period and the cohort index. Use apc, plat or m7, or "
            "other ages or years."
            if cohort and any(len(term) > 1 for term in fitter.layout.by_term)
            else "The data barely determine this model. Use more years, older ages or a smaller model."
        )
        return f"the fit did not converge in {solution.steps[0]} steps. {advice}"
    return None


def offsetting_trends(fit: Fit) -> str | None:
    """Warn when period and cohort terms are each far larger than the change they explain together."""
    if fit.kind != "level" or not any(index.role == "cohort" for index in fit.indexes):
        return None
    used = np.where(fit.weights > 0, fit.predictor, np.nan)
    change = np.mean(np.nanmax(used, axis=1) - np.nanmin(used, axis=1))
    period = sum(np.outer(index.loading, index.values) for index in fit.indexes if index.role != "cohort")
    if np.ptp(period, axis=1).mean() < 2.5 * change:
        return None
    return (
        "large period and cohort trends cancel in the fitted rates, and need not cancel when projected. "
        "Compare the result with apc or lee_carter."
    )


def _vanishing(fitter: Fitter, solution: Solution) -> tuple[str, str]:
    """The ages whose rates run to 0, and how to leave them out."""
    surface = fitter.surface
    working = surface.likelihood.working(surface.events, surface.sizes)[0]
    gap = np.nan_to_num(np.where(fitter.weights > 0, working - solution.predictor[0], 0))
    ages = surface.ages[(gap >= 0.8 * gap.max()).any(axis=(0, 2))]
    return spans(ages), "end data.ages lower" if ages.mean() > _THINNING_AGE else "start data.ages higher"
