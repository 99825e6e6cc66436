"""Make a plan from a study and its data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from qxflow._errors import QxflowError, StudyError, spans
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.weekly import NowcastYear
from qxflow.data_contracts.inputs.window import Window, cut_window
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.messages import in_words
from qxflow.data_contracts.study.resolved import ResolvedStudy, ScopedStudy, narrowed
from qxflow.data_contracts.study.sections import JUMP_OFFS
from qxflow.families.base import Family
from qxflow.families.bayesian import WITHOUT_SAMPLER
from qxflow.families.model_plan import ModelPlan
from qxflow.families.registry import family_of
from qxflow.models.projection.closing import LAST_AGE, Kannisto, why_not_closable
from qxflow.models.projection.split import Split
from qxflow.models.remarks import Remark, note
from qxflow.planning.assumptions import assumptions_of
from qxflow.planning.checks import check_plan
from qxflow.planning.on_tables import plan_on_tables
from qxflow.planning.other_model import replaced_dynamics, settings_for_model
from qxflow.planning.plan import Component, Plan
from qxflow.planning.resolve import resolve
from qxflow.planning.study import Study, changed

CHART_AGES = (0, 40, 65, 75, 85)
CHALLENGER_CANNOT_RUN = "review.challenger cannot run, so change or remove it."

_SPLIT = (
    "The data are in age groups. For life expectancies and annuities the groups were split into single ages, "
    "by Gompertz interpolation with Kostaki's adjustment, which keeps each group's rate."
)


@contextmanager
def blamed(opening: str) -> Iterator[None]:
    """Put these words before the message of any error that qxflow raises inside."""
    try:
        yield
    except QxflowError as error:
        raise type(error)(f"{opening} {error}") from None


def make_plan(study: Study, dataset: Dataset, with_challenger: bool = True) -> Plan:
    """Settle every choice of a run, and refuse a study that cannot run on these data."""
    if not study.data.sources:
        return plan_on_tables(study, dataset, _file_hashes(dataset))
    findings, remarks = list(dataset.findings), list[Remark]()
    scope = resolve(study, dataset, findings)
    family, window = scope.family, cut_window(dataset, scope.study, scope.basis, scope.last_years)
    closing, split = _old_ages(scope.study, window, remarks)
    outputs = _output_defaults(scope.study, window, closing)
    if split:
        outputs["outputs.ages"] = _ages_within_groups(scope.study, split, remarks)
    resolved = narrowed(changed(scope.study, outputs), ResolvedStudy)
    assumptions = assumptions_of(resolved, family, dataset, window, closing, split)
    plan = ModelPlan(resolved, window, closing, split, assumptions)
    check_plan(plan, family)
    components = tuple(_components(study, plan, family, dataset))
    remarks += [*family.remarks(plan, bool(study.data.populations)), *_unused_counts(study, plan, dataset)]
    remarks += [*_unused_nowcast(study, window, dataset), *_abrupt_recovery(study, resolved)]
    challenger = _challenger(study, plan, dataset, remarks) if with_challenger else None
    national = dataset.cells if dataset.portfolio and dataset.portfolio.experience else {}
    return Plan(
        **vars(plan),
        family=family,
        findings=(*findings, *window.findings),
        remarks=tuple(remarks),
        components=components,
        challenger=challenger,
        portfolio=dataset.portfolio,
        national_cells={key: cells for key, cells in national.items() if key[0] in plan.targets},
        file_hashes=_file_hashes(dataset),
        nowcast_years=tuple(row for row in dataset.nowcast_years if _is_used(row, window)),
    )


def _file_hashes(dataset: Dataset) -> dict[str, str]:
    return {
        file.role or f"projection.jump_off {file.name}": file.original_sha256 or file.sha256
        for file in dataset.inputs
        # Weekly deaths count through the cells that they add.
        if file.source is None and not str(file.role).startswith("nowcast")
    }


def _challenger(study: Study, plan: ModelPlan, dataset: Dataset, remarks: list[Remark]) -> Plan | None:
    """Plan the same cells and assumptions under another model, which gets no excuse to explode."""
    name = study.review.challenger
    if name == plan.study.model.name:
        remarks.append(note(f"There is no challenger: {name} is the study's own model."))
    if name is None or name == plan.study.model.name:
        return None
    lean = {"projection.paths": 0, "outputs.cohort_years": [], "outputs.valuation_year": None}
    if steady := family_of(name).steady_settings:
        words = in_words(steady).removeprefix("set ")
        remarks.append(note(f"The challenger, {name}, runs with {words}, as init would write it."))
    with blamed(CHALLENGER_CANNOT_RUN):
        rival = changed(study, settings_for_model(study, name, cells_of=plan) | lean | steady)
        challenger = make_plan(rival, replace(dataset, portfolio=None), with_challenger=False)
    if replaced := replaced_dynamics(study, challenger.study):
        text = (
            f"The challenger, {name}, has its own default in place of {' and '.join(replaced)}, and that is "
            "part of its gap. To compare the models alone, make a run of each with the same settings."
        )
        remarks.append(Remark(text))
    return challenger


def _components(study: Study, plan: ModelPlan, family: Family, dataset: Dataset) -> Iterator[Component]:
    origins, national = family.past_origins(plan), replace(dataset, portfolio=None)
    for name, settings in family.component_settings(study).items():
        with blamed(f"model.members: {name} cannot run, so change the study or leave it out."):
            alone = changed(study, settings | settings_for_model(study, name, plan, keep_choices=True))
            present = make_plan(alone, national)
            past = [make_plan(earlier, national) for earlier in _as_of(alone, present, origins)]
        yield Component(present, tuple(past))


def _as_of(study: Study, plan: Plan, origins: Sequence[int]) -> Iterator[Study]:
    """Yield the study as it could have been run at each origin but the last, to forecast up to that one."""
    unset = ["model.trend_end", "projection.excess", "outputs.valuation_year", "outputs.cohort_years"]
    unset += [*WITHOUT_SAMPLER, *([] if study.projection.jump_off in JUMP_OFFS else ["projection.jump_off"])]
    for origin in origins[:-1]:
        years = {"data.years": (plan.study.data.years[0], origin), "projection.horizon": origins[-1] - origin}
        yield changed(study, dict.fromkeys(unset) | years | {"projection.paths": 0})


def _old_ages(
    study: ScopedStudy, window: Window, remarks: list[Remark]
) -> tuple[Kannisto | None, Split | None]:
    """Choose how the rates reach the end of a life table, if they can."""
    unwanted = study.projection.closing == "none"
    if reason := 'projection.closing is "none"' if unwanted else why_not_closable(window.ages, window.widths):
        text = (
            f"The rates were not closed to age {LAST_AGE}, because {reason}. So life expectancies and "
            "annuities are left out."
        )
        remarks.append(Remark(text, warning=not unwanted))
        return None, None
    if (window.widths > 1).any():
        remarks.append(note(_SPLIT))
        return None, Split(window.ages, window.widths, central=window.basis != "qx")
    return Kannisto(int(window.ages[-1])), None


def _unused_counts(study: Study, plan: ModelPlan, dataset: Dataset) -> Iterator[Remark]:
    """Name newer deaths without exposures, and the reverse. A study that fixes its years gets only a note."""
    window, (youngest, oldest) = plan.window, plan.study.data.ages
    for population, last_year in window.last_years.items() if window.basis == "counts" else ():
        unused: dict[str, set[int]] = {"deaths": set(), "exposure": set()}
        for cells in (dataset.cells[population, sex] for sex in window.sexes):
            later = (cells.years > last_year) & (youngest <= cells.ages) & (cells.ages <= oldest)
            deaths, exposure = (set(cells.years[later & np.isfinite(cells.values[name])]) for name in unused)
            unused["deaths"] |= deaths - exposure
            unused["exposure"] |= exposure - deaths
        if years := unused["deaths"]:
            text = (
                f"The deaths of {spans(years)} are not used, because they have no exposures. Add those to "
                f"data.sources, or the populations on 1 January of {spans([*years, max(years) + 1])}."
            )
            yield Remark(text, population, warning=not study.data.years)
        if years := unused["exposure"]:
            text = f"The exposures of {spans(years)} are not used, because they have no deaths."
            yield note(text, population)


def _is_used(row: NowcastYear, window: Window) -> bool:
    made = window.provisional_years.get(row.population)
    return bool(made) and row.sex in window.sexes and row.year <= max(made or [0])


def _unused_nowcast(study: Study, window: Window, dataset: Dataset) -> Iterator[Remark]:
    cure = "Remove data.years, or end it later." if study.data.years else "Set data.newest = true."
    for population, last_year in window.last_years.items():
        added = [row for row in dataset.nowcast_years if row.population == population]
        if unused := {row.year for row in added if row.year > last_year and row.observed_deaths is None}:
            text = f"The window ends in {last_year}, so the nowcast of {spans(unused)} is not used. {cure}"
            yield Remark(text, population, warning=not window.provisional.any())


def _abrupt_recovery(study: Study, resolved: ResolvedStudy) -> Iterator[Remark]:
    if study.data.recovery and study.data.shocks and not resolved.data.recovery:
        yield Remark(
            "data.recovery is not applied, as a light year would pin a sampled cohort index as a full one "
            'does. The shock years have weight 0. To use it, set model.estimator = "ml".'
        )


def _ages_within_groups(study: ScopedStudy, split: Split, remarks: list[Remark]) -> list[int]:
    first, wanted = int(split.ages[0]), study.outputs.ages or ()
    if young := [age for age in wanted if age < first]:
        remarks.append(Remark(f"outputs.ages: age {spans(young)} is left out, as the data start at {first}."))
    return (
        sorted(age for age in wanted if age >= first) or [age for age in (0, 65) if age >= first] or [first]
    )


def _output_defaults(study: ScopedStudy, window: Window, closing: Kannisto | None) -> Settings:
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
    dated = int(study.valuation.when(0)) if study.valuation else 0
    valuation_year = outputs.valuation_year or (dated if dated in years else years[0])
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
