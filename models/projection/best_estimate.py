"""The zero-shock projection of one fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qxflow._errors import spans
from qxflow.models.arrays import Floats, Ints
from qxflow.models.curves.fit import smooth_years
from qxflow.models.dynamics.paths import Reach, central_paths
from qxflow.models.dynamics.series import series_name
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection.adjustments import Excess, LongTermRate, converge, measured_excess
from qxflow.models.projection.jump_off import adjusted_jump_off, observed_jump_off, rescaled
from qxflow.models.projection.life_table import PREDICTOR_LIMIT, from_force, to_force
from qxflow.models.remarks import Remark, note


@dataclass(frozen=True)
class Assumptions:
    """`jump_off` is "fitted", "observed", "adjusted" or "given", the last with `given_forces` by age."""

    last_data_year: int
    jump_off: str = "fitted"
    given_forces: Floats | None = None
    smoothing: str | None = None
    excess: Excess | None = None
    long_term: LongTermRate | None = None


@dataclass(frozen=True)
class BestEstimate:
    """(age, year) arrays from the first fitted year on. `unsmoothed` is the predictor before smoothing."""

    years: Ints
    predictor: Floats
    unsmoothed: Floats
    improvements: Floats | None
    central: Mapping[str, Floats]
    remarks: tuple[Remark, ...]


def reach_of(fit: Fit, last_year: int) -> Reach:
    return lambda series: max(
        last_year - int(fit.ages[0]) * (series.role == "cohort"), int(series.labels[-1]) + 1
    )


def best_estimate(fit: Fit, dynamics: Dynamics, assumptions: Assumptions, last_year: int) -> BestEstimate:
    years = np.arange(fit.surface.years[0], last_year + 1)
    central = central_paths(dynamics, fit.sex, reach_of(fit, last_year))
    terms = _sum_of_terms(fit, central, years)
    start = fit.jump_off_year - int(years[0])
    predictor = terms if fit.kind == "level" else _accumulate(fit, terms, start)
    jump_off, remarks = _jump_off(fit, dynamics, predictor[:, start], assumptions)
    if assumptions.jump_off != "fitted":
        predictor[:, start + 1 :] = rescaled(fit, predictor[:, start + 1 :], predictor[:, start], jump_off)
    if fit.kind != "level" and assumptions.given_forces is None:
        predictor[:, start + 1 :] -= _discounted_shock(fit, predictor, terms, start)[:, None]
    np.clip(predictor, -PREDICTOR_LIMIT, PREDICTOR_LIMIT, out=predictor)

    last, widths = assumptions.last_data_year - int(years[0]), fit.surface.widths
    if assumptions.long_term or assumptions.excess:
        log_forces = np.log(to_force(fit.link, predictor[:, last:], widths))
        if last == start:  # improvements run from the jump-off, not from the fitted rate of that year
            log_forces[:, 0] = np.log(to_force(fit.link, jump_off, widths))
        if assumptions.long_term:
            log_forces = converge(log_forces, fit.ages, assumptions.long_term)
        if assumptions.excess:
            log_forces += _fading_excess(fit, predictor, assumptions.excess, log_forces.shape[1], remarks)
        predictor[:, last + 1 :] = from_force(fit.link, np.exp(log_forces[:, 1:]), widths)
        if fit.kind != "level":
            terms[:, last + 1 :] = -np.diff(log_forces, axis=1)
    unsmoothed = predictor
    if assumptions.smoothing:
        predictor = np.hstack(
            [predictor[:, : last + 1], _smooth(fit, predictor[:, last + 1 :], assumptions, remarks)]
        )
    return BestEstimate(
        years, predictor, unsmoothed, None if fit.kind == "level" else terms, central, tuple(remarks)
    )


def _sum_of_terms(fit: Fit, central: Mapping[str, Floats], years: Ints) -> Floats:
    terms = fit.level[:, None] + np.outer(fit.slope, years - years[0])
    for index in fit.indexes:
        values = np.concatenate([index.values, central[series_name(index, fit.sex)]])
        labels = years - fit.ages[:, None] if index.role == "cohort" else years
        terms += index.loading[:, None] * values[np.maximum(labels - index.labels[0], 0)]
    return terms


def _accumulate(fit: Fit, improvements: Floats, start: int) -> Floats:
    """Log rates from improvements: the fitted ones up to column `start`, and onward from there."""
    assert fit.base is not None
    if fit.kind == "indirect":
        improvements[:, 0] = 0
        return fit.base - np.cumsum(improvements, axis=1)
    fitted = fit.base[:, : start + 1] - improvements[:, : start + 1]
    return np.hstack([fitted, fitted[:, -1:] - np.cumsum(improvements[:, start + 1 :], axis=1)])


def _discounted_shock(fit: Fit, log_rates: Floats, improvements: Floats, start: int) -> Floats:
    """What a partial weight takes off the jump-off year's level.

    A model of the level gets this from its index. An index of improvements holds no level to move.
    """
    weights = fit.surface.year_weights[: start + 1] / fit.surface.year_weights.max()
    full = int(np.flatnonzero(weights == weights.max())[-1])
    usual = log_rates[:, full] - improvements[:, full + 1 : start + 1].sum(axis=1)
    for index in fit.indexes:
        if index.role != "cohort":
            mean = index.values[index.weights == index.weights.max()].mean()
            usual += index.loading * (index.values[index.labels > fit.surface.years[full]] - mean).sum()
    return (1 - weights[-1]) * (log_rates[:, start] - usual)


def _jump_off(
    fit: Fit, dynamics: Dynamics, fitted: Floats, assumptions: Assumptions
) -> tuple[Floats, list[Remark]]:
    if assumptions.given_forces is not None:
        text = f"The jump-off file is taken as the rates of {fit.jump_off_year}, the last year that counts."
        early = fit.jump_off_year < assumptions.last_data_year
        remark = Remark(f"{text} If it holds later rates, they are improved twice.") if early else note(text)
        return from_force(fit.link, assumptions.given_forces, fit.surface.widths), [remark]
    if assumptions.jump_off == "observed":
        return observed_jump_off(fit, fitted)
    return adjusted_jump_off(fit, dynamics, fitted) if assumptions.jump_off == "adjusted" else fitted, []


def _fading_excess(fit: Fit, predictor: Floats, excess: Excess, count: int, remarks: list[Remark]) -> Floats:
    if excess.size is None:
        size = measured_excess(fit, predictor, excess.years)
        text = f"the excess measured in {spans(excess.years)} is {np.expm1(size.min()):+.1%} to "
        remarks.append(note(f"{text}{np.expm1(size.max()):+.1%}, by age.", fit.subject))
    else:
        size = np.full(len(fit.ages), np.log1p(excess.size))
    return np.outer(size, 0.5 ** (np.arange(count) / excess.half_life))


def _smooth(fit: Fit, predictor: Floats, assumptions: Assumptions, remarks: list[Remark]) -> Floats:
    widths, name = fit.surface.widths, str(assumptions.smoothing)
    forces = to_force(fit.link, predictor, widths)
    smoothed, settled = smooth_years(name, fit.ages + (widths - 1) / 2, forces)
    if not settled.all():
        years = spans(assumptions.last_data_year + 1 + np.flatnonzero(~settled))
        remarks.append(
            Remark(f"the {name} curve was still improving when its search ended, in {years}.", fit.subject)
        )
    if (gap := np.abs(np.log(smoothed[:, 0] / forces[:, 0]))).max() > np.log(2):
        text = (
            f"the {name} curve is more than a factor 2 from the projected rate at age "
            f"{spans(fit.ages[gap > np.log(2)])}."
        )
        remarks.append(Remark(f"{text} Choose a law that suits these ages.", fit.subject))
    return from_force(fit.link, smoothed, widths)
