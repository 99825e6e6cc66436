"""Make a plan from a study and its data."""

from dataclasses import replace
from typing import Any

import numpy as np

from qxflow._errors import DataError, StudyError, spans
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, Dataset
from qxflow.data_contracts.inputs.window import Window, cut_window
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.resolved import ResolvedStudy, ScopedStudy, narrowed
from qxflow.data_contracts.study.sections import JUMP_OFFS
from qxflow.models.arrays import Floats
from qxflow.models.catalogue import LEE_CARTER_FROM_FIRST, find_model
from qxflow.models.projection.closing import LAST_AGE, Kannisto, why_not_closable
from qxflow.models.remarks import Remark, note
from qxflow.sources.readers.identity import UNNAMED
from qxflow.stages.plan import Plan
from qxflow.stages.plan_checks import check_plan
from qxflow.stages.resolve import resolve

CHART_AGES = (0, 40, 65, 75, 85)


def make_plan(given: Study, dataset: Dataset) -> Plan:
    findings = list(dataset.findings)
    study, basis = resolve(given, dataset, findings)
    window = cut_window(dataset, study, basis)
    model = find_model(study.model.name)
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
    resolved = narrowed(changed(study, _output_defaults(study, window, closing)), ResolvedStudy)
    plan = Plan(resolved, model, window, closing, {}, (*findings, *window.findings), tuple(remarks))
    check_plan(plan)
    if study.projection.jump_off not in JUMP_OFFS and dataset.jump_off:
        forces = {
            (p, sex): _given_forces(plan, dataset.jump_off, p, sex)
            for p in plan.targets
            for sex in window.sexes
        }
        plan = replace(plan, given_forces=forces)
    return plan


def _output_defaults(study: ScopedStudy, window: Window, closing: Kannisto | None) -> dict[str, Any]:
    outputs, ages, years = study.outputs, window.ages.tolist(), study.projected_years
    available = list(range(ages[0], LAST_AGE + 1)) if closing else ages
    for key, wanted in (("ages", outputs.ages if closing else ()), ("rate_ages", outputs.rate_ages)):
        if outside := [age for age in wanted or () if age not in available]:
            raise StudyError(
                f"outputs.{key}: there are no rates at age {spans(outside)}. The ages are {spans(available)}."
            )
    charted = [age for age in CHART_AGES if age in available]
    if len(charted) < 2:
        charted += [ages[0], ages[len(ages) // 2], ages[-1]]
    cohort_years = [years[0]] if outputs.cohort_years is None else sorted(outputs.cohort_years)
    if outside := [year for year in cohort_years if year not in years]:
        raise StudyError(
            f"outputs.cohort_years: {spans(outside)} is not among the projected years, {spans(years)}."
        )
    return {
        "outputs.ages": sorted(outputs.ages or [age for age in (0, 65) if age in ages] or ages[:1]),
        "outputs.rate_ages": sorted(set(charted) if outputs.rate_ages is None else outputs.rate_ages),
        "outputs.cohort_years": cohort_years,
        "outputs.probabilities": sorted(outputs.probabilities),
    }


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
