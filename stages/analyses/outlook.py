"""About how far the next update will move the approved figures, if the rest of the year goes as expected."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qxflow._errors import DataError, QxflowError, listing
from qxflow.data_contracts.inputs.cells import Cells, Dataset
from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study import settings_of
from qxflow.data_contracts.study.rules import value_at
from qxflow.models.nowcast.extension import Counts, extend
from qxflow.models.nowcast.running_year import ALARM_Z, rest_as_expected
from qxflow.models.remarks import Remark, note
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study, changed
from qxflow.stages.analyses.monitor import Running, parse_week, running_year, shock_years_of
from qxflow.stages.analyses.states import State, state_of, stored_side
from qxflow.stages.nowcast import with_years
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import last_years, valuation_time
from qxflow.store.record import StoredRun

Member = tuple[str, str]
_OF_NO_EFFECT = (
    "sources",
    "years",
    "target_years",
    "expectations",
    "paths",
    "seed",
    "uncertainty",
    "horizon",
)


def outlook(
    study: Study, plan: Plan, dataset: Dataset, approved: StoredRun, tracks: Outcome, week: str | None
) -> Outcome:
    """Give the outlook's table. If there can be none, say why: the monitor stands without it."""
    monitored = tracks.tables["monitor"].to_pandas().groupby("population", sort=False).year.max()
    ends = {
        dataset.find(name, study.data.aliases): end for name, end in last_years(approved.manifest).items()
    }
    if not (ahead := {name: int(year) for name, year in monitored.items() if year > ends.get(name, 0)}):
        return Outcome(
            {}, (note("There is no outlook, as the approved run already holds the running year."),)
        )
    try:
        rows, remarks = _changes(study, plan, dataset.observed(), approved, ahead, week)
    except QxflowError as error:
        return Outcome({}, (Remark(f"There is no outlook. {error}"),))
    remarks += _premises(study, approved, tracks)
    return Outcome({"outlook": from_rows("outlook", rows)}, tuple(remarks))


def _premises(study: Study, approved: StoredRun, tracks: Outcome) -> Iterator[Remark]:
    """Say what else than this year's deaths the outlook rests on."""
    now, then = settings_of(study), approved.manifest["study_as_given"]
    edited = [
        f"{section}.{key}"
        for section in ("data", "model", "dynamics", "projection")
        for key in dict.fromkeys([*now.get(section, {}), *then.get(section, {})])
        if key not in _OF_NO_EFFECT and now.get(section, {}).get(key) != then.get(section, {}).get(key)
    ]
    if edited:
        yield Remark(f"The outlook includes the study's changes since the approved run: {listing(edited)}.")
    latest = tracks.tables["monitor"].to_pandas().groupby(["population", "sex"], sort=False).tail(1)
    for row in latest[latest.z.abs() > ALARM_Z].itertuples():
        if not study.data.is_shock(row.year):
            text = (
                f"The outlook takes {row.year} as an ordinary year. If it is a shock, add it to "
                "data.shock_years."
            )
            yield Remark(text, f"{row.population} {row.sex}")


def _changes(
    study: Study, plan: Plan, dataset: Dataset, approved: StoredRun, ahead: dict[str, int], week: str | None
) -> tuple[list[dict[str, Any]], list[Remark]]:
    year, ages = max(ahead.values()), list(plan.study.outputs.ages)
    whole_years = dict(_whole_years(plan, dataset, week, year))
    cells = {key: held.only(held.years < year) for key, held in dataset.cells.items()}

    def extended(added: dict[Member, list[Counts]]) -> dict[Member, Cells]:
        made = {key: years for key, years in added.items() if years}
        return cells | {key: with_years(cells[key], whole_years[key][0].recent, made[key]) for key in made}

    def state(changes: dict[str, Any], last: int, held: dict[Member, Cells]) -> State:
        return state_of(
            changed(_reaching(study, plan, last), changes), replace(dataset, cells=held), year + 1, ages
        )

    added = {key: years for key, (_, years) in whole_years.items()}
    so_far = state({"model.targets": None} if plan.family.has_targets else {}, year - 1, extended(added))
    if not so_far.plan:
        raise DataError("The study gives no life tables, or its data have gaps.")
    left_out, reached = list[Remark](), set[Member]()
    for fit, dynamics in so_far.members:
        if (key := (fit.population, fit.sex)) in whole_years:
            running, years = whole_years[key]
            best = so_far.plan.family.project(so_far.plan, fit, dynamics, year + 1).rates.single()
            forces = best.between(running.year, running.year).forces().ravel()
            rates = np.interp(running.recent.ages, best.all_ages, forces, left=np.nan)
            before = years[-1] if years else running.recent.counts.last
            try:
                annual, pooled = running.recent.counts, running.recent.pooled(rates)
                last = rest_as_expected(
                    annual, running.weekly, before, pooled, running.week, shock_years_of(study)
                )
            except DataError as refusal:
                left_out.append(Remark(f"It has no outlook. {refusal}", fit.subject))
            else:
                added[key] = [*years, last]
                reached.add(key)
        elif fit.population in ahead:
            text = "It has no outlook. Its weekly deaths have gaps since its annual data end."
            left_out.append(Remark(text, fit.subject))
    if study.nowcast and (most := max(map(len, added.values()), default=0)) > study.nowcast.years:
        text = f"The outlook adds up to {most} years, and nowcast.years allows {study.nowcast.years}."
        left_out.append(note(f"{text} The next update gets so far only with newer annual data."))
    coming, side = state({}, year, extended(added)), stored_side(approved)
    present = state_of(side.as_written, side.dataset, year + 1, ages)
    names = {population_key(name, study.data.aliases): name for name in ahead}
    rows = [
        _row(names[key[0]], *key[1:], year + 1, present.values[key], value)
        for key, value in coming.values.items()
        if key[0] in names and key in present.values and (names[key[0]], key[1]) in reached
    ]
    if not rows:
        shared = f"The approved run and the study share no life table of {listing(list(ahead))}."
        raise DataError(
            left_out[0].text.removeprefix("It has no outlook. ") if left_out and not reached else shared
        )
    followed = {population_key(row["population"], study.data.aliases) for row in rows}
    of_money = _liabilities(approved, side.dataset, present, coming, year + 1)
    return [
        *rows,
        *(row for row in of_money if population_key(row["population"], study.data.aliases) in followed),
    ], left_out


def _whole_years(
    plan: Plan, dataset: Dataset, week: str | None, year: int
) -> Iterator[tuple[Member, tuple[Running, list[Counts]]]]:
    """Yield each population and sex whose weekly deaths reach from its annual data to its running year."""
    for key in ((name, sex) for name in plan.window.populations for sex in plan.window.sexes):
        try:
            running = running_year(dataset, *key, parse_week(week) if week else None)
            lacking = running.year - 1 - running.recent.counts.last.year
            years = [added.counts for added in extend(running.recent.counts, running.weekly, lacking)]
        except DataError:  # it keeps its own last year
            continue
        if len(years) == lacking and running.year <= year:
            yield key, (running, years)


def _reaching(study: Study, plan: Plan, last: int) -> Study:
    """Give the study as the update will run it when the data end in that year."""
    changes: dict[str, Any] = {
        "data.newest": True,
        "review.challenger": None,
        "data.ages": plan.study.data.ages,
    }
    for key in ("data.years", "model.target_years"):
        changes |= {key: (years[0], last)} if (years := value_at(study, key)) else {}
    return changed(study, changes)


def _row(
    population: str, sex: str, measure: str, age: int | None, year: int, before: float, after: float
) -> dict[str, Any]:
    figure = {"population": population, "sex": sex, "measure": measure, "age": age, "year": year}
    return figure | {"before": before, "after": after, "change": after - before}


def _liabilities(
    approved: StoredRun, dataset: Dataset, present: State, coming: State, year: int
) -> Iterator[dict[str, Any]]:
    """Move the approved liabilities by the share that the new projection moves those of the same members."""
    portfolio, valued = dataset.portfolio, approved.manifest["study"]["outputs"]["valuation_year"]
    if not (portfolio and portfolio.members and "liabilities" in approved.names):
        return
    when = valuation_time(approved.manifest)
    aged = replace(portfolio, members=portfolio.members.aged(when, max(year - when, 0)))
    before, after = ((state.liabilities(aged, max(year, when)) or {}).get("") for state in (present, coming))
    if before and after:
        stored = approved.frame("liabilities")
        total = stored.value.sum()
        yield _row(stored.population[0], "total", "liabilities", None, valued, total, total * after / before)
