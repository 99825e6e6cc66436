"""Refuse settings that are right alone, and wrong for these data or this model."""

import numpy as np

from qxflow._errors import DataError, StudyError, spans, suggest
from qxflow.data_contracts.inputs.coverage import FEWEST_YEARS
from qxflow.data_contracts.study.sections import JUMP_OFFS
from qxflow.models.arrays import Floats
from qxflow.models.declaration import (
    ClosedFormModel,
    ImprovementModel,
    TwoStageModel,
    has_cohort,
    is_pooled,
    parameter_axes,
)
from qxflow.models.information import FAINT
from qxflow.planning.plan import Plan


def check_plan(plan: Plan) -> None:
    for check in (_check_years, _check_model, _check_dynamics, _check_capital):
        check(plan)


def _check_years(plan: Plan) -> None:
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
            end = window.years[fitted][(weights >= FAINT * weights.max()).any(axis=0)][-1]
            for sex in window.sexes:
                _check_excess(plan, population, sex, int(end))
    if (study.model.validation_years or 0) > study.projection.horizon:
        raise StudyError(
            "projection.horizon must be at least model.validation_years: the forecast starts at the first "
            "of them."
        )


def _check_excess(plan: Plan, population: str, sex: str, trend_end: int) -> None:
    excess, last = plan.excess(population, sex), plan.last_data_year(population)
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


def _year_weights(plan: Plan, population: str) -> Floats:
    """(sex, year): the largest share that the study leaves of any cell."""
    return plan.window.shares((slice(None), plan.window.populations.index(population))).max(axis=1)


def _check_model(plan: Plan) -> None:
    grouped, model = (plan.window.widths > 1).any(), plan.model
    if grouped and (has_cohort(model) or plan.study.model.clip):
        raise DataError(
            "Cohorts need single years of age, and the data are in age groups. Use 1x1 data, or a model "
            "without a cohort term and model.clip = 0."
        )
    if grouped and isinstance(model, ClosedFormModel):
        raise DataError(f"{model.name} follows generations, so it needs single years of age. Use 1x1 data.")
    fewest = sum(bool(term.period) for term in model.terms) + 1
    if len(plan.window.ages) < fewest:
        raise StudyError(f"{model.name} needs at least {fewest} ages. Widen data.ages.")


def _check_dynamics(plan: Plan) -> None:
    settings = plan.study.dynamics
    for role in ("period", "deviation", "cohort"):
        written = getattr(settings, role)
        if isinstance(written, dict) and (
            lacking := [sex for sex in plan.window.sexes if sex not in written]
        ):
            raise StudyError(
                f"dynamics.{role} has no process for {lacking[0]}. Give one for each sex, or one for all."
            )
    parts = [plan.model, *([plan.model.deviation] if isinstance(plan.model, TwoStageModel) else [])]
    indexes = [
        name for part in parts for name, axis in parameter_axes(part).items() if axis in ("year", "cohort")
    ]
    series = [f"{name}_{sex}" for sex in plan.window.sexes for name in indexes]
    for population, pinned in (settings.pinned or {}).items():
        for name, known in ((population, plan.targets), *((name, series) for name in pinned)):
            if name not in known:
                raise StudyError(f"dynamics.pinned: the study projects no {name!r}. {suggest(name, known)}")
    processes = [p for (role, _), p in plan.dynamics_options("").processes.items() if role != "cohort"]
    if settings.method == "sur" and len({p.p + p.d for p in processes if p.family == "regression"}) > 1:
        raise StudyError('dynamics.method = "sur" needs the same number of lags in every series. Use "port".')


def _check_capital(plan: Plan) -> None:
    study, model = plan.study, plan.model
    if not study.outputs.capital_refits:
        return
    weights = np.array([_year_weights(plan, population) for population in plan.targets])
    obstacles = {
        "a model of one population at a time, or li_lee": model.name != "li_lee"
        and (is_pooled(model) or isinstance(model, TwoStageModel | ImprovementModel)),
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
