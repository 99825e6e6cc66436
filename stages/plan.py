"""A resolved study with its window of data: all that the later stages need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qxflow._errors import DataError, StudyError, spans, suggest
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, Dataset
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.window import Window, cut_window
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.sections import JUMP_OFFS
from qxflow.models.arrays import Floats
from qxflow.models.catalogue import LEE_CARTER_FROM_FIRST, find_model
from qxflow.models.declaration import (
    ImprovementModel,
    Model,
    TwoStageModel,
    has_cohort,
    is_pooled,
    parameter_axes,
)
from qxflow.models.dynamics.system import DynamicsOptions
from qxflow.models.process import parse_process
from qxflow.models.projection.adjustments import Excess, LongTermRate
from qxflow.models.projection.best_estimate import Assumptions
from qxflow.models.projection.closing import LAST_AGE, Kannisto, why_not_closable
from qxflow.models.remarks import Remark, note
from qxflow.sources.readers.identity import UNNAMED
from qxflow.stages.resolve import resolve

CHART_AGES = (0, 40, 65, 75, 85)


@dataclass(frozen=True)
class Plan:
    study: Study
    model: Model
    window: Window
    closing: Kannisto | None
    given_forces: Mapping[tuple[str, str], Floats]
    findings: tuple[Finding, ...]
    remarks: tuple[Remark, ...]

    @property
    def targets(self) -> tuple[str, ...]:
        return self.study.model.targets or self.window.populations

    @property
    def fitted_years(self) -> tuple[int, int]:
        """Of the targets. Years held out for validation are projected, not fitted."""
        first, last = self.study.model.target_years or self.study.data.years or (0, 0)
        return first, last - (self.study.model.validation_years or 0)

    @property
    def projected_years(self) -> range:
        first = self.fitted_years[1] + 1
        return range(first, first + self.study.projection.horizon)

    @property
    def jump_off(self) -> str:
        return "given" if self.given_forces else str(self.study.projection.jump_off)

    def dynamics_options(self, population: str) -> DynamicsOptions:
        settings, processes = self.study.dynamics, {}
        for role in ("period", "deviation", "cohort"):
            for sex in self.window.sexes if (written := getattr(settings, role)) else ():
                processes[role, sex] = parse_process(written[sex] if isinstance(written, dict) else written)
        pinned = {
            name: parse_process(text) for name, text in (settings.pinned or {}).get(population, {}).items()
        }
        return DynamicsOptions(
            processes=processes,
            method=str(settings.method),
            unbiased=self.model.name != "li_lee",
            lookback=settings.lookback,
            cohort_lookback=settings.cohort_lookback,
            clean_outliers=settings.clean_outliers,
            stationary=settings.stationary,
            pinned=pinned,
        )

    def assumptions(self, population: str, sex: str) -> Assumptions:
        projection, last = self.study.projection, self.fitted_years[1]
        excess = long_term = None
        if projection.excess:
            first_year, last_year = projection.excess.years or (last, last)
            excess = Excess(
                projection.excess.half_life, projection.excess.size, tuple(range(first_year, last_year + 1))
            )
        if projection.long_term:
            long_term = LongTermRate(
                projection.long_term.rate, projection.long_term.years, projection.long_term.taper
            )
        given = self.given_forces.get((population, sex))
        return Assumptions(last, self.jump_off, given, projection.smoothing, excess, long_term)


def make_plan(study: Study, dataset: Dataset) -> Plan:
    findings = list(dataset.findings)
    study, basis = resolve(study, dataset, findings)
    window = cut_window(dataset, study, basis)
    model = find_model(str(study.model.name))
    if model.name == "lee_carter" and basis == "qx":
        model = LEE_CARTER_FROM_FIRST
    reason = (
        'projection.closing is "none"'
        if study.projection.closing == "none"
        else why_not_closable(window.ages, window.widths)
    )
    remarks = []
    if reason:
        text = (
            f"The rates were not closed to age {LAST_AGE}, because {reason}. So life expectancies and "
            "annuities are left out."
        )
        remarks.append(note(text) if study.projection.closing == "none" else Remark(text))
    closing = None if reason else Kannisto(int(window.ages[-1]))
    plan = Plan(study, model, window, closing, {}, (*findings, *window.findings), tuple(remarks))
    plan = replace(plan, study=changed(study, _output_defaults(plan)))
    for check in (_check_years, _check_model, _check_dynamics, _check_capital):
        check(plan)
    if study.projection.jump_off not in JUMP_OFFS and dataset.jump_off:
        given = {
            (p, sex): _given_forces(plan, dataset.jump_off, p, sex)
            for p in plan.targets
            for sex in window.sexes
        }
        plan = replace(plan, given_forces=given)
    return plan


def _output_defaults(plan: Plan) -> dict[str, Any]:
    outputs, ages = plan.study.outputs, plan.window.ages.tolist()
    available = list(range(ages[0], LAST_AGE + 1)) if plan.closing else ages
    for key, wanted in (("ages", outputs.ages if plan.closing else ()), ("rate_ages", outputs.rate_ages)):
        if outside := [age for age in wanted or () if age not in available]:
            raise StudyError(
                f"outputs.{key}: there are no rates at age {spans(outside)}. The ages are {spans(available)}."
            )
    charted = [age for age in CHART_AGES if age in available]
    if len(charted) < 2:
        charted += [ages[0], ages[len(ages) // 2], ages[-1]]
    cohort_years = [plan.projected_years[0]] if outputs.cohort_years is None else sorted(outputs.cohort_years)
    if outside := [year for year in cohort_years if year not in plan.projected_years]:
        raise StudyError(
            f"outputs.cohort_years: {spans(outside)} is not among the projected years, "
            f"{spans(plan.projected_years)}."
        )
    return {
        "outputs.ages": sorted(outputs.ages or [age for age in (0, 65) if age in ages] or ages[:1]),
        "outputs.rate_ages": sorted(set(charted) if outputs.rate_ages is None else outputs.rate_ages),
        "outputs.cohort_years": cohort_years,
        "outputs.probabilities": sorted(outputs.probabilities),
    }


def _check_years(plan: Plan) -> None:
    window, study, (first, last) = plan.window, plan.study, plan.fitted_years
    weighted = window.years[(window.year_weights > 0) & (window.years >= first) & (window.years <= last)]
    if len(weighted) < 4:
        raise StudyError(
            f"Only {len(weighted)} years are left to fit; the minimum is 4. Check model.trend_end, "
            "data.year_weights and model.validation_years against the window."
        )
    if (study.model.validation_years or 0) > study.projection.horizon:
        raise StudyError(
            "projection.horizon must be at least model.validation_years: the forecast starts at the first "
            "of them."
        )
    excess = plan.assumptions("", "").excess
    if excess and excess.size is None and not (weighted[-1] < excess.years[0] and excess.years[-1] <= last):
        raise StudyError(
            f"projection.excess is measured in {spans(excess.years)}, against a trend that must end before "
            f"that, in data that end in {last}. Set model.trend_end = {min(excess.years[0], last) - 1}, or "
            "give excess.size."
        )


def _check_model(plan: Plan) -> None:
    grouped, model = (plan.window.widths > 1).any(), plan.model
    if grouped and (has_cohort(model) or plan.study.model.clip):
        raise DataError(
            "Cohorts need single years of age, and the data are in age groups. Use 1x1 data, or a model "
            "without a cohort term and model.clip = 0."
        )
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
    obstacles = {
        "a model of one population at a time, or li_lee": model.name != "li_lee"
        and (is_pooled(model) or isinstance(model, TwoStageModel | ImprovementModel)),
        "deaths and exposures, fitted by maximum likelihood": plan.window.basis != "counts"
        or study.model.estimator != "ml",
        "rates that are closed to age 120": plan.closing is None,
        "a last year with full weight, the same for target and group": plan.window.year_weights[-1] < 1
        or plan.fitted_years[1] != (study.data.years or (0, 0))[1],
        "a projection without smoothing, an excess or a jump-off file": bool(
            study.projection.smoothing or study.projection.excess
        )
        or study.projection.jump_off not in JUMP_OFFS,
    }
    if study.outputs.capital_refits and (needed := [need for need, blocked in obstacles.items() if blocked]):
        raise StudyError(f"outputs.capital_refits: the value-at-risk needs {needed[0]}.")


def _given_forces(plan: Plan, rates: Dataset, population: str, sex: str) -> Floats:
    """A file without a population column serves any. One without a sex serves a study of one sex."""
    file, window = plan.study.projection.jump_off, plan.window
    name = rates.find(population, plan.study.data.aliases) or UNNAMED
    cells = rates.cells.get((name, sex)) or (
        rates.cells.get((name, "total")) if len(window.sexes) == 1 else None
    )
    if cells is None or not {"mx", "qx"} & cells.values.keys():
        raise DataError(
            f"{file} has no mx or qx for {population} {sex}. Give it the columns population, sex, age and "
            "mx: a study of both sexes needs rates for each."
        )
    year = int(window.years[(window.year_weights > 0) & (window.years <= plan.fitted_years[1])][-1])
    if not (own := np.isin(cells.years, (0, year))).any():
        raise DataError(
            f"{file} has no rates for {year}, the jump-off year. Add them, or remove its year column."
        )
    measure = "mx" if "mx" in cells.values else "qx"
    by_age = dict(zip(cells.ages[own].tolist(), cells.values[measure][own], strict=True))
    values = np.array([by_age.get(age, np.nan) for age in window.ages.tolist()])
    wrong = ~((values > 0) & (values < (1 if measure == "qx" else 10))) | np.isin(
        window.ages + AGE_SLOTS * cells.years[own][0], cells.repeated
    )
    if wrong.any():
        raise DataError(
            f"{file}: {measure} of {population} {sex} is missing, repeated or out of range at age "
            f"{spans(window.ages[wrong])}. Give one positive rate for each of the ages {spans(window.ages)}."
        )
    return values if measure == "mx" else -np.log1p(-values) / window.widths
