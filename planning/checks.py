"""Refuse settings that are right alone, and wrong for these data or this model."""

import numpy as np

from qxflow._errors import DataError, StudyError, spans, suggest
from qxflow.data_contracts.inputs.coverage import FEWEST_YEARS
from qxflow.data_contracts.study.sections import JUMP_OFFS
from qxflow.families.base import Family
from qxflow.families.model_plan import ModelPlan
from qxflow.models.arrays import Floats
from qxflow.models.declaration import has_cohort
from qxflow.models.information import last_believed


def check_plan(plan: ModelPlan, family: Family) -> None:
    """Raise for the first setting that cannot work."""
    _check_years(plan)
    if (plan.window.widths > 1).any() and (has_cohort(family.model) or plan.study.model.clip):
        raise DataError(
            "Cohorts need single years of age, and the data are in age groups. Use 1x1 data, or a model "
            "without a cohort term and model.clip = 0."
        )
    family.check(plan)
    _check_dynamics(plan, family)
    _check_capital(plan, family)


def _check_years(plan: ModelPlan) -> None:
    window, study, (first, last) = plan.window, plan.study, plan.fitted_years
    fitted = (window.years >= first) & (window.years <= last)
    for population in plan.targets:
        weights = _year_weights(plan, population)[:, fitted]
        if (count := int((weights > 0).sum(axis=1).min())) < FEWEST_YEARS:
            raise StudyError(
                f"Only {count} years of {population} are left to fit; the minimum is {FEWEST_YEARS}. Check "
                "model.trend_end, data.year_weights, data.exclude and model.validation_years against the "
                "window."
            )
        if study.projection.excess and study.projection.excess.size is None:
            end = last_believed(window.years[fitted], weights, full=weights.max())
            for sex in window.sexes:
                _check_excess(plan, population, sex, end)
    if (study.model.validation_years or 0) > study.projection.horizon:
        raise StudyError(
            "projection.horizon must be at least model.validation_years: the forecast starts at the first "
            "of them."
        )


def _check_excess(plan: ModelPlan, population: str, sex: str, trend_end: int) -> None:
    excess, last = plan.assumptions[population, sex].excess, plan.last_data_year(population)
    assert excess
    measured = f"projection.excess is measured in {spans(excess.years)}"
    if excess.years[-1] > last or not excess.trust.any():
        lack = f"end in {last}" if excess.years[-1] > last else "are excluded or have weight 0 there"
        raise StudyError(
            f"{measured}, but the data of {population} {lack}. Choose other years, or give excess.size."
        )
    if trend_end >= excess.years[0]:
        raise StudyError(
            f"{measured}, against a trend that must end before that. Set model.trend_end = "
            f"{excess.years[0] - 1}, or give excess.size."
        )


def _year_weights(plan: ModelPlan, population: str) -> Floats:
    """Give by sex and year the largest share that the study leaves of any cell."""
    return plan.window.shares((slice(None), plan.window.populations.index(population))).max(axis=1)


def _check_dynamics(plan: ModelPlan, family: Family) -> None:
    settings = plan.study.dynamics
    for role in ("period", "deviation", "cohort"):
        written = getattr(settings, role)
        if isinstance(written, dict) and (
            lacking := [sex for sex in plan.window.sexes if sex not in written]
        ):
            raise StudyError(
                f"dynamics.{role} has no process for {lacking[0]}. Give one for each sex, or one for all."
            )
    series = [f"{name}_{sex}" for sex in plan.window.sexes for name in family.index_names]
    for population, pinned in (settings.pinned or {}).items():
        for name, known in ((population, plan.targets), *((name, series) for name in pinned)):
            if name not in known:
                raise StudyError(f"dynamics.pinned: the study projects no {name!r}. {suggest(name, known)}")
    processes = family.dynamics_options(plan, "").processes
    lags = {
        process.p + process.d
        for (role, _), process in processes.items()
        if role != "cohort" and process.family == "regression"
    }
    if settings.method == "sur" and len(lags) > 1:
        raise StudyError('dynamics.method = "sur" needs the same number of lags in every series. Use "port".')


def _check_capital(plan: ModelPlan, family: Family) -> None:
    study = plan.study
    if not study.outputs.capital_refits:
        return
    weights = np.array([_year_weights(plan, population) for population in plan.targets])
    obstacles = {
        "a model of one population at a time, or li_lee": not family.can_refit,
        "deaths and exposures, fitted by maximum likelihood": plan.window.basis != "counts"
        or study.model.estimator != "ml",
        "single years of age, closed to 120": plan.closing is None,
        "a last year with full weight, the same for target and group": (
            weights[..., -1] < weights.max(axis=-1)
        ).any()
        or plan.fitted_years[1] != study.data.years[1],
        "a projection without smoothing, an excess or a jump-off file": bool(
            study.projection.smoothing or plan.has_excess
        )
        or study.projection.jump_off not in JUMP_OFFS,
    }
    if needed := [need for need, blocked in obstacles.items() if blocked]:
        raise StudyError(f"outputs.capital_refits: the value-at-risk needs {needed[0]}.")
