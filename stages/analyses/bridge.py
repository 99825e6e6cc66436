"""The analysis of change: walk from one run's study to another's, recomputing at each step."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from qxflow._errors import DataError, QxflowError, StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.outputs.tables import Tables, from_rows
from qxflow.data_contracts.populations import population_key
from qxflow.data_contracts.study.sections import Sections
from qxflow.models.remarks import Remark, note, sentences
from qxflow.planning.study import Study
from qxflow.stages.analyses.bridge_steps import Side, steps_between
from qxflow.stages.analyses.liability_bridge import walk_liabilities
from qxflow.stages.analyses.new_data import new_experience, revisions
from qxflow.stages.analyses.roll_forward import roll_forward
from qxflow.stages.analyses.splitting import split_change
from qxflow.stages.analyses.states import State, Values, state_of, stored_side
from qxflow.stages.jobs import single_blas_thread
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import has_national_data, last_years, valuation_year
from qxflow.store.record import Record, StoredRun

log = logging.getLogger("qxflow")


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


def _names(side: Side) -> dict[str, str]:
    data = side.record.manifest["study"]["data"]
    return {population_key(name, data.get("aliases")): name for name in data.get("populations", ())}


def _unsplit(earlier: StoredRun, after: Side, refusal: str) -> Outcome:
    """Give the changes in the stored figures, each as one step of the bridge."""
    year = valuation_year(after.record.manifest)
    names = _names(after)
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
    names, national = _names(after), all(has_national_data(side.record.manifest) for side in (before, after))
    ends = _stored_values(after.record, year)
    ages = sorted({age for *_, age in ends})
    value = partial(state_of, year=year, ages=ages)
    states = list(_walk(before, after, value)) if ends or not national else []
    steps = [(label, state.values) for label, state in states]
    stored, bridge, changes = _stored_values(before.record, year), [], []
    text = "the dynamics are explosive after the step {!r} of the change, which inflates it and the next."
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
        for step, change in split_change(start, end, [(label, values.get(key)) for label, values in steps]):
            bridge.append(row | {"step": step, "change": change})
            if " + " in step:
                remarks.append(
                    note(
                        f"The change has {step!r} as one step: the state between could not be fitted.",
                        names[key[0]],
                    )
                )
    tables: Tables = {}
    if states and all("liabilities" in side.record.names for side in (before, after)):
        changes.append(row := _change_in_liabilities(before.record, after.record, year))
        walk = walk_liabilities(before, after, states)
        bridge += [row | {"step": step, "change": change[""]} for step, change in walk.moves.items()]
        tables |= walk.tables() | roll_forward(before, after, walk, remarks)
    if not changes:
        remarks.append(note("The runs share no population with life expectancies, so there is no bridge."))
    tables = {"bridge": from_rows("bridge", bridge), "changes": from_rows("changes", changes)} | tables
    if not national:
        return Outcome(tables, tuple(remarks))
    tables["revisions"] = revisions(before.study, before.dataset, after.dataset)
    tables["experience"] = new_experience(
        before.study, before.record, last_years(after.record.manifest), after.dataset
    )
    return Outcome(tables, tuple(remarks))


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
                log.info("Analysing the change: %s", step.label)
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
            digits = 2 + (round(abs(row["change"]), 2) <= review.life_expectancy)
            reasons.append(
                f"{who}: cohort e{row['age']} moved by {row['change']:+z.{digits}f} years, more than "
                f"{review.life_expectancy:g}."
            )
    return reasons


def with_comparison(outcome: Outcome, comparison: Outcome, reasons: list[str]) -> Outcome:
    more = f" So did {len(reasons) - 2} more figures; the manifest lists them." if len(reasons) > 2 else ""
    flagged = [Remark(f"Review needed. {' '.join(reasons[:2])}{more}")] if reasons else []
    remarks = (*flagged, *outcome.remarks, *comparison.remarks)
    return replace(outcome, tables=outcome.tables | comparison.tables, remarks=remarks)
