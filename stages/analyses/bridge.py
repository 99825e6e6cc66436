"""The analysis of change: walk from one run's study to another's, recomputing at each step."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from qxflow._errors import DataError, QxflowError, StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.portfolio import Portfolio
from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study.sections import Sections
from qxflow.models.remarks import Remark, note, sentences
from qxflow.planning.study import Study
from qxflow.stages.analyses.bridge_members import at_earlier_indexation, rated_differently, without_factors
from qxflow.stages.analyses.bridge_steps import LONG_TERM_STEP, Side, steps_between
from qxflow.stages.analyses.new_data import new_experience, revisions
from qxflow.stages.analyses.states import State, Values, state_of, stored_side
from qxflow.stages.jobs import single_blas_thread
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import last_years, valuation_year
from qxflow.store.record import Record, StoredRun

log = logging.getLogger("qxflow")
_SAME, _ROUNDING = 1e-9, 1e-13
_FACTORS, _INDEXATION = "rating factors", "indexation"


def diff_runs(before: StoredRun, after: StoredRun) -> Record:
    with single_blas_thread():
        outcome = compare(before, stored_side(after))
    notes = [*sentences(outcome.remarks, warning=True), *sentences(outcome.remarks, warning=False)]
    return Record(
        after.manifest | {"kind": "diff", "compared_with": before.id, "notes": notes}, outcome.tables
    )


def compare(earlier: StoredRun, after: Side) -> Outcome:
    """Set a run beside an earlier one, also if that was made from files which are refused today."""
    try:
        before = stored_side(earlier)
    except (DataError, StudyError) as error:
        return _unsplit(earlier, after, str(error))
    return between(before, after)


def _unsplit(earlier: StoredRun, after: Side, refusal: str) -> Outcome:
    """Give the changes in the stored figures, each as one step of the bridge."""
    year = valuation_year(after.record.manifest)
    names = {population_key(name, after.study.data.aliases): name for name in after.study.data.populations}
    starts = _stored_values(earlier, year)
    changes = [
        _change(names[key[0]], *key[1:], year, starts[key], end)
        for key, end in _stored_values(after.record, year).items()
        if key in starts
    ]
    if all("liabilities" in record.names for record in (earlier, after.record)):
        changes.append(_change_in_liabilities(earlier, after.record, year))
    tables = {"changes": from_rows("changes", changes)}
    tables["bridge"] = from_rows("bridge", [row | {"step": "not split"} for row in changes])
    text = (
        f"The change since run {earlier.id} is not split by cause, and revised cells were not looked for, "
        f"because this version refuses that run's files. Its figures may be wrong. {refusal}"
    )
    return Outcome(tables, (Remark(text),))


def _change(
    population: str, sex: str, measure: str, age: int | None, year: int, start: float, end: float
) -> dict[str, Any]:
    figure = {"population": population, "sex": sex, "measure": measure, "age": age, "year": year}
    return figure | {"before": start, "after": end, "change": end - start}


def _change_in_liabilities(before: Record, after: Record, year: int) -> dict[str, Any]:
    start, end = (record.frame("liabilities").value.sum() for record in (before, after))
    return _change(after.frame("liabilities").population[0], "total", "liabilities", None, year, start, end)


def between(before: Side, after: Side) -> Outcome:
    """The bridge and its companion tables, in the later run's valuation year."""
    year = valuation_year(after.record.manifest)
    names = {population_key(name, after.study.data.aliases): name for name in after.study.data.populations}
    ends = _stored_values(after.record, year)
    ages = sorted({age for *_, age in ends})
    states = list(_walk(before, after, partial(state_of, year=year, ages=ages))) if ends else []
    steps = [(label, state.values) for label, state in states]
    stored, bridge, changes = _stored_values(before.record, year), [], []
    text = "the dynamics are explosive after the bridge's step {!r}, which inflates that step and the next."
    remarks = [
        note(text.format(label), population)
        for (_, earlier), (label, state) in pairwise(states)
        for population in sorted(state.explosive - earlier.explosive - states[-1][1].explosive)
    ]
    for key, end in ends.items():
        start = stored.get(key, steps[0][1].get(key))
        if start is None:
            continue
        changes.append(row := _change(names[key[0]], *key[1:], year, start, end))
        for step, change in _split(start, end, [(label, values.get(key)) for label, values in steps]):
            bridge.append(row | {"step": step, "change": change})
            if " + " in step:
                remarks.append(
                    note(
                        f"The bridge shows {step!r} as one step: the state between could not be fitted.",
                        names[key[0]],
                    )
                )
    if states and all("liabilities" in side.record.names for side in (before, after)):
        changes.append(row := _change_in_liabilities(before.record, after.record, year))
        moves = _in_money(row["before"], row["after"], list(_liability_states(before, after, states)))
        bridge += [row | {"step": step, "change": change} for step, change in moves.items()]
    if not changes:
        remarks.append(note("The runs share no population with life expectancies, so there is no bridge."))
    tables = {"bridge": from_rows("bridge", bridge), "changes": from_rows("changes", changes)}
    tables["revisions"] = revisions(before.study, before.dataset, after.dataset)
    tables["experience"] = new_experience(
        before.study, before.record, last_years(after.record.manifest), after.dataset
    )
    return Outcome(tables, tuple(remarks))


def _liability_states(
    before: Side, after: Side, states: list[tuple[str, State]]
) -> Iterator[tuple[str, float | None]]:
    """From the earlier run's own total. Members come first, so each later step is priced on today's.

    Each occasional step is there only if its setting changed, so that a rerun finds a stored bridge's rows.
    """
    portfolio, goal = before.dataset.portfolio, after.dataset.portfolio
    assert portfolio and portfolio.members and goal
    earlier_year, year = (valuation_year(side.record.manifest) for side in (before, after))
    (_, first), (_, last), final = states[0], states[-1], goal
    yield "start", first.liabilities(portfolio, earlier_year)
    portfolio = replace(portfolio, members=portfolio.members.aged(earlier_year, year - earlier_year))
    yield "valuation year", first.liabilities(portfolio, year)
    if rerated := rated_differently(portfolio, goal):
        portfolio, goal = without_factors(portfolio), without_factors(goal)
        yield _FACTORS, first.liabilities(portfolio, year)

    assert portfolio.members and goal.members
    age_rules = {side.study.valuation.ages for side in (before, after) if side.study.valuation}
    changes = [("members" if len(age_rules) == 1 else "members and valuation.ages", goal.members)]
    if as_indexed := at_earlier_indexation(goal.members, portfolio.members, year):
        changes = [(changes[0][0], as_indexed), (_INDEXATION, goal.members)]
    for label, members in changes:
        portfolio = replace(portfolio, members=members)
        total = first.liabilities(portfolio, year)
        yield label, total
    known = first
    for label, state in states[1:]:
        total, known = total if state is known else state.liabilities(portfolio, year), state
        yield label, total

    for label, part, value in _basis_changes(portfolio, goal):
        portfolio = replace(portfolio, **{part: value})
        yield label, last.liabilities(portfolio, year)
    if rerated:
        yield _FACTORS, last.liabilities(final, year)


def _basis_changes(start: Portfolio, goal: Portfolio) -> Iterator[tuple[str, str, Any]]:
    """Each step's label, the part of the portfolio that it changes, and that part after it."""
    long_term = start.basis.settings.long_term
    if start.basis.scale and goal.basis.scale and long_term != goal.basis.settings.long_term:
        settings = goal.basis.settings.model_copy(update={"long_term": long_term})
        yield "base table", "basis", replace(goal.basis, settings=settings)
        yield LONG_TERM_STEP, "basis", goal.basis
    else:
        yield "base table", "basis", goal.basis
    yield "new experience", "experience", goal.experience
    assert start.terms and goal.terms
    if start.terms.within_year != goal.terms.within_year:
        yield "within_year", "terms", replace(start.terms, within_year=goal.terms.within_year)
    yield "interest", "terms", goal.terms


def _in_money(start: float, end: float, totals: list[tuple[str, float | None]]) -> dict[str, float]:
    """Each step's change in the liabilities. A step that is taken in two parts is their sum."""
    # In shares of the start, so that what counts as rounding does not depend on the currency.
    unit = start or 1
    shares = [(label, total and total / unit) for label, total in totals]
    # These steps put the members in other rows, whose sum rounds differently.
    regrouped = any(label in (_FACTORS, _INDEXATION) for label, _ in totals)
    changes: dict[str, float] = {}
    for step, change in _split(start / unit, end / unit, shares):
        changes[step] = changes.get(step, 0.0) + (
            0 if regrouped and abs(change) < _ROUNDING else change * unit
        )
    return changes


def _split(start: float, end: float, states: list[tuple[str, float | None]]) -> list[tuple[str, float]]:
    """The first and last states are the two runs recomputed. The changes sum to end - start."""

    def snapped(value: float) -> float:
        """Rounding alone is no change."""
        return next((stored for stored in (end, start) if abs(value - stored) < _SAME), value)

    first, last = (
        stored if value is None else snapped(value)
        for stored, (_, value) in ((start, states[0]), (end, states[-1]))
    )
    steps, pending, previous = [], [], first
    for label, value in [*states[1:-1], (states[-1][0], last)]:
        pending.append(label)
        if value is not None:
            steps.append((" + ".join(pending), snapped(value) - previous))
            previous, pending = snapped(value), []
    software = (first - start) + (end - last)
    return steps + ([("software", software)] if abs(software) >= _SAME else [])


def _stored_values(record: Record, year: int) -> Values:
    values, aliases = {}, record.manifest["study"]["data"].get("aliases")
    for table, measure in (("life_expectancy", "cohort_life_expectancy"), ("annuities", "annuity")):
        for row in record.arrow(table).to_pylist() if table in record.names else ():
            if row["year"] == year and row.get("basis", "cohort") == "cohort":
                values[population_key(row["population"], aliases), row["sex"], measure, row["age"]] = row[
                    "best_estimate"
                ]
    return values


def _walk(before: Side, after: Side, value: Callable[[Study, Dataset], State]) -> Iterator[tuple[str, State]]:
    known: tuple[Study, Dataset, State] | None = None
    for step in steps_between(before, after):
        try:
            study = step.study()
            if known is None or study != known[0] or step.dataset is not known[1]:
                log.info("Bridging: %s", step.label)
                known = (study, step.dataset, value(study, step.dataset))
        except QxflowError:
            known = None
        yield step.label, known[2] if known else State()


def review_reasons(study: Sections, changes: Outcome) -> list[str]:
    """The study's thresholds that the move from the approved run exceeds."""
    review, reasons = study.review, list[str]()
    for row in changes.tables["changes"].to_pylist():
        if row["measure"] == "liabilities":
            share = row["change"] / (row["before"] or 1)
            if review.liabilities is not None and abs(share) > review.liabilities:
                reasons.insert(0, f"Liabilities moved by {share:+z.2%}, more than {review.liabilities:.2%}.")
            continue
        if review.ages and row["age"] not in review.ages:
            continue
        who, share = f"{row['population']} {row['sex']}", row["change"] / row["before"]
        if row["measure"] == "annuity" and review.annuity is not None and abs(share) > review.annuity:
            reasons.append(
                f"{who}: the annuity at {row['age']} moved by {share:+z.2%}, more than {review.annuity:.2%}."
            )
        elif (
            row["measure"] != "annuity"
            and review.life_expectancy is not None
            and abs(row["change"]) > review.life_expectancy
        ):
            reasons.append(
                f"{who}: cohort e{row['age']} moved by {row['change']:+z.2f} years, more than "
                f"{review.life_expectancy:g}."
            )
    return reasons


def with_comparison(outcome: Outcome, comparison: Outcome, reasons: list[str]) -> Outcome:
    more = f" So did {len(reasons) - 2} more figures; the manifest lists them." if len(reasons) > 2 else ""
    flagged = [Remark(f"Review needed. {' '.join(reasons[:2])}{more}")] if reasons else []
    remarks = (*flagged, *outcome.remarks, *comparison.remarks)
    return replace(outcome, tables=outcome.tables | comparison.tables, remarks=remarks)
