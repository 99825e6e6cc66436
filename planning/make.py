"""Make a plan from a study and its data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qxflow._errors import QxflowError, StudyError, spans
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.window import Window, cut_window
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.messages import in_words
from qxflow.data_contracts.study.resolved import ResolvedStudy, ScopedStudy, narrowed
from qxflow.data_contracts.study.sections import JUMP_OFFS
from qxflow.models.catalogue import LEE_CARTER_FROM_FIRST, find_model
from qxflow.models.declaration import AverageModel, TwoStageModel
from qxflow.models.projection.closing import LAST_AGE, Kannisto, why_not_closable
from qxflow.models.projection.split import Split
from qxflow.models.remarks import Remark, note
from qxflow.planning.checks import check_plan
from qxflow.planning.jump_off_file import given_cells, given_forces
from qxflow.planning.other_model import member_study, same_cells, stacking_origins, until
from qxflow.planning.plan import Plan
from qxflow.planning.resolve import model_changes, resolve
from qxflow.stages.challenger import blamed_on_challenger

CHART_AGES = (0, 40, 65, 75, 85)

_SPLIT = (
    "The data are in age groups. For life expectancies and annuities the groups were split into single ages, "
    "by Gompertz interpolation with Kostaki's adjustment, which keeps each group's rate."
)
_STEADY = {"dynamics.stationary": True, "model.weak_deviation": "level"}


def make_plan(given: Study, dataset: Dataset) -> Plan:
    plan, name = _own_plan(given, dataset), given.review.challenger
    dominance = _dominant_member(plan, bool(given.data.populations))
    plan = replace(plan, remarks=(*plan.remarks, *dominance, *_unused_counts(given, plan, dataset)))
    if name is None:
        return plan
    if name == plan.model.name:
        return replace(
            plan, remarks=(*plan.remarks, note(f"There is no challenger: {name} is the study's own model."))
        )
    with blamed_on_challenger():
        challenger = _own_plan(_challenging(given, plan, name, dataset), dataset)
    remarks = plan.remarks
    if isinstance(challenger.model, TwoStageModel):
        text = (
            f"The challenger, {name}, runs with {in_words(_STEADY).removeprefix('set ')}, as init would "
            "write it."
        )
        remarks += (note(text),)
    return replace(plan, challenger=challenger, remarks=remarks)


def _dominant_member(plan: Plan, listed: bool) -> list[Remark]:
    """A group that the user listed is meant, so it gets only a note."""
    window = plan.window
    if plan.model.name != "li_lee" or window.basis != "counts":
        return []
    shared = window.years <= min(window.last_years.values())
    deaths = np.nansum(np.where(window.kept, window.values["deaths"], 0)[..., shared], axis=(0, 2, 3))
    if deaths.max() <= deaths.sum() * (1 / 2 if len(deaths) > 2 else 2 / 3) or len(deaths) == 1:
        return []
    text = (
        f"{window.populations[deaths.argmax()]} has {deaths.max() / deaths.sum():.0%} of the group's deaths, "
        "so the common trend is mostly its own, and the others follow it."
    )
    advice = " List the group that you mean in data.populations, with it or without it."
    return [note(text) if listed else Remark(text + advice)]


def _unused_counts(given: Study, plan: Plan, dataset: Dataset) -> Iterator[Remark]:
    """Newer deaths without exposures, or the reverse. A study that fixes its years gets only a note."""
    window, (youngest, oldest) = plan.window, plan.study.data.ages
    for population in window.populations if window.basis == "counts" else ():
        unused: dict[str, set[int]] = {"deaths": set(), "exposure": set()}
        for cells in (dataset.cells[population, sex] for sex in window.sexes):
            later = (cells.years > window.last_years[population]) & (youngest <= cells.ages)
            later &= cells.ages <= oldest
            deaths, exposure = (set(cells.years[later & np.isfinite(cells.values[name])]) for name in unused)
            unused["deaths"] |= deaths - exposure
            unused["exposure"] |= exposure - deaths
        if years := unused["deaths"]:
            text = (
                f"The deaths of {spans(years)} are not used, because they have no exposures. Add those to "
                f"data.sources, or the populations on 1 January of {spans([*years, max(years) + 1])}."
            )
            yield Remark(text, population, warning=not given.data.years)
        if years := unused["exposure"]:
            yield note(
                f"The exposures of {spans(years)} are not used, because they have no deaths.", population
            )


def _challenging(given: Study, plan: Plan, name: str, dataset: Dataset) -> Study:
    """The same cells and assumptions under another model, which gets no excuse to explode."""
    lean = {"projection.paths": 0, "outputs.cohort_years": [], "outputs.valuation_year": None}
    steady = _STEADY if isinstance(find_model(name), TwoStageModel) else {}
    return changed(given, model_changes(given, name) | same_cells(given, plan, name, dataset) | lean | steady)


def _with_members(given: Study, plan: Plan, dataset: Dataset) -> Plan:
    members, folds, bare = [], [], replace(dataset, portfolio=None)
    origins = stacking_origins(plan) if plan.study.model.weights == "stacking" else []
    for name in plan.study.model.members or ():
        try:
            study = member_study(given, plan, name, dataset)
            members.append(_own_plan(study, bare))
            folds.append(
                tuple(
                    _own_plan(until(study, members[-1], origin, origins[-1]), bare) for origin in origins[:-1]
                )
            )
        except QxflowError as error:
            raise type(error)(
                f"model.members: {name} cannot run, so change the study or leave it out. {error}"
            ) from None
    return replace(plan, members=tuple(members), folds=tuple(folds) if origins else ())


def _own_plan(given: Study, dataset: Dataset) -> Plan:
    findings = list(dataset.findings)
    study, basis, ends = resolve(given, dataset, findings)
    window = cut_window(dataset, study, basis, ends)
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
    closing, split = None, None
    if not reason and (window.widths > 1).any():
        split = Split(window.ages, window.widths, central=basis != "qx")
        remarks.append(note(_SPLIT))
    elif not reason:
        closing = Kannisto(int(window.ages[-1]))
    defaults = _output_defaults(study, window, closing)
    if split:
        defaults["outputs.ages"] = _ages_within_groups(study, split, remarks)
    resolved = narrowed(changed(study, defaults), ResolvedStudy)
    plan = Plan(resolved, model, window, closing, {}, (*findings, *window.findings), tuple(remarks), split)
    plan = replace(plan, given_excess=dataset.excess)
    if dataset.portfolio:
        observed = {member: cells for member, cells in dataset.cells.items() if member[0] in plan.targets}
        plan = replace(plan, portfolio=dataset.portfolio, observed=observed)
    check_plan(plan)
    if isinstance(model, AverageModel):
        plan = _with_members(given, plan, dataset)
    if study.projection.jump_off in JUMP_OFFS or not dataset.jump_off:
        return plan
    members = [(population, sex) for population in plan.targets for sex in window.sexes]
    given_rates = {member: given_cells(study, dataset.jump_off, *member) for member in members}
    for member, cells in given_rates.items():  # which year it stands for is known only after the fit
        given_forces(study.projection.jump_off, window, cells, " ".join(member), int(cells.years.max()))
    return replace(plan, given_rates=given_rates)


def _ages_within_groups(study: ScopedStudy, split: Split, remarks: list[Remark]) -> list[int]:
    first, wanted = int(split.ages[0]), study.outputs.ages or ()
    if young := [age for age in wanted if age < first]:
        remarks.append(Remark(f"outputs.ages: age {spans(young)} is left out, as the data start at {first}."))
    return (
        sorted(age for age in wanted if age >= first) or [age for age in (0, 65) if age >= first] or [first]
    )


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
    valuation_year = outputs.valuation_year or years[0]
    cohort_years = [valuation_year] if outputs.cohort_years is None else sorted(outputs.cohort_years)
    for key, named in (("valuation_year", [valuation_year]), ("cohort_years", cohort_years)):
        if outside := [year for year in named if year not in years]:
            raise StudyError(
                f"outputs.{key}: {spans(outside)} is not among the projected years, {spans(years)}. Change "
                "it, or remove it to take the year after the newest data."
            )
    return {
        "outputs.ages": sorted(outputs.ages or [age for age in (0, 65) if age in ages] or ages[:1]),
        "outputs.rate_ages": sorted(set(charted) if outputs.rate_ages is None else outputs.rate_ages),
        "outputs.valuation_year": valuation_year,
        "outputs.cohort_years": cohort_years,
        "outputs.probabilities": sorted(outputs.probabilities),
    }
