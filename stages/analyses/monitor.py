"""Set the running year's deaths against those that the approved run expects."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qxflow._errors import DataError, StudyError, listing, spans
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.plausibility import PANDEMIC_YEARS
from qxflow.data_contracts.outputs.tables import build, gather
from qxflow.models.arrays import Floats
from qxflow.models.nowcast.running_year import ALARM_Z, FIRST_WEEK, Track, track
from qxflow.models.nowcast.weeks import Week, WeeklyDeaths, first_day, name_weeks, weeks_of
from qxflow.models.remarks import Remark, note
from qxflow.planning.study import Study
from qxflow.stages.nowcast import MEASURED_YEARS, SHORT_WEEKS, Recent, gaps_in, last_annual_year, recent_years
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import last_years
from qxflow.store.record import Record

_STALE_WEEKS = 8


def parse_week(text: str) -> Week:
    found = re.fullmatch(r"((?:19|2\d)\d\d)-?W(\d\d?)", text.strip(), re.IGNORECASE | re.ASCII)
    if not found or not FIRST_WEEK <= int(found[2]) <= max(
        weeks_of(int(found[1]), day) for day in (False, True)
    ):
        raise StudyError(
            f"{text!r} is no week that can be monitored. Write it as 2022-W26, from week {FIRST_WEEK} on."
        )
    return int(found[1]), int(found[2])


def require_weekly_deaths(study: Study) -> None:
    study.require_national_data("The monitor")
    if not study.nowcast:
        raise StudyError(
            "The monitor needs weekly deaths. List them in the study, as nowcast.sources. With nowcast.years "
            "= 0 they serve the monitor alone."
        )


def shock_years_of(study: Study) -> set[int]:
    """Give the years whose seasons were not the usual ones."""
    return {*PANDEMIC_YEARS, *(year for first, last in study.data.shocks for year in range(first, last + 1))}


@dataclass(frozen=True)
class Running:
    """One population and sex up to a week, with its annual years before that week's."""

    recent: Recent
    weekly: WeeklyDeaths
    year: int
    week: int


def running_year(dataset: Dataset, population: str, sex: str, wanted: Week | None) -> Running:
    """Take the week that is wanted, or else the newest that late registrations no longer leave short."""
    if not (choices := dataset.weekly.get((population, sex))):
        raise DataError("There are no weekly deaths. Add them to nowcast.sources.")
    cells = dataset.cells[population, sex]
    cells = cells.only(~cells.provisional)

    def up_to(weekly: WeeklyDeaths) -> Running:
        year, week = wanted or weekly.dated[max(len(weekly.dated) - 1 - SHORT_WEEKS, 0)]
        if week < FIRST_WEEK:
            year, week = year - 1, 53
        recent = recent_years(cells, min(last_annual_year(cells), year - 1))
        return Running(recent, weekly, year, min(week, int(weeks_of(year, weekly.from_sunday))))

    def merit(running: Running) -> tuple[object, ...]:
        weekly, end = running.weekly, (running.year, running.week)
        anchored = weekly.is_complete(running.recent.counts.last.year)
        return anchored, end in weekly.dated, end, len(weekly.bounds)

    return max(map(up_to, choices), key=merit)


def rates_by_year(rates: pd.DataFrame, running: Running) -> dict[int, Floats]:
    """Give one population and sex's projected rates at the ages of its counts, for the years since those."""
    years = range(running.recent.counts.last.year + 1, running.year + 1)
    if lacking := set(years) - set(rates.year):
        raise DataError(f"The approved run has no rates for {spans(lacking)}. Approve a newer run.")
    grid = rates.pivot(index="age", columns="year", values="mx").reindex(running.recent.ages)
    return {year: running.recent.pooled(grid[year].to_numpy()) for year in years}


def follow(study: Study, dataset: Dataset, approved: Record, week: str | None) -> Outcome:
    """Give each population and sex of the approved run its track through the year."""
    wanted, aliases = parse_week(week) if week else None, study.data.aliases
    rates = approved.frame("single_age_rates" if "single_age_rates" in approved.names else "rates")
    parts, remarks, refusals = [], list[Remark](), list[str]()
    for (name, sex), its_rates in rates.groupby(["population", "sex"], sort=False):
        population = dataset.find(name, aliases) or name
        try:
            running = running_year(dataset, population, sex, wanted)
            followed = track(
                running.recent.counts,
                running.weekly,
                rates_by_year(its_rates, running),
                running.year,
                running.week,
                shock_years_of(study),
            )
        except DataError as refusal:
            refusals.append(f"{population} {sex}: {refusal}")
            remarks.append(Remark(f"It is not monitored. {refusal}", f"{population} {sex}"))
            continue
        remarks += _remarks(f"{population} {sex}", running, followed, last_years(approved.manifest)[name])
        figures: dict[str, np.ndarray] = {
            "lower": followed.bound(-1),
            "upper": followed.bound(1),
            "z": followed.z,
        }
        figures |= {"week": followed.weeks, "actual": followed.actual, "expected": followed.expected}
        parts.append(
            {"monitor": build("monitor", population=population, sex=sex, year=followed.year, **figures)}
        )
    if not parts:
        raise DataError("\n".join(["Nothing can be monitored.", *refusals[:12]]))
    tables = gather(parts)
    return Outcome(tables, (*remarks, *_stale(tables["monitor"].to_pandas())))


def _stale(tracks: pd.DataFrame) -> Iterator[Remark]:
    """Name each series that ends well before the others, as its calm says nothing of the weeks since."""
    ends = tracks.groupby(["population", "sex"], sort=False).tail(1)
    days = first_day(ends.year.to_numpy(), ends.week.to_numpy())
    for row in ends[days < days.max() - 7 * _STALE_WEEKS].itertuples():
        text = f"Its weekly deaths count only up to {name_weeks([(row.year, row.week)])}. Get newer ones."
        yield Remark(text, f"{row.population} {row.sex}")


def _remarks(subject: str, running: Running, followed: Track, approved_until: int) -> list[Remark]:
    year, base = running.year, running.recent.counts.last.year
    ages = f"{followed.ages[0]}-{followed.ages[-1]}"
    open_ended = running.recent.counts.is_open and followed.ages[-1] == running.recent.counts.ages[-1]
    scope = f"ages from {followed.ages[0]}" if open_ended else f"ages {ages}"
    doubts = {
        f"The approved run was fitted on data that hold {year}, so this is no test of its forecast.": (
            year <= approved_until
        ),
        f"The annual data end in {base}, and the band was measured for up to {MEASURED_YEARS} years after "
        "them. Get newer annual data.": year - base > MEASURED_YEARS,
        f"{name_weeks([(year, running.week)])} is among the {SHORT_WEEKS} newest weeks, which late "
        "registrations "
        "leave short.": (year, running.week) in running.weekly.dated[-SHORT_WEEKS:],
        f"Annual and weekly deaths differ by over 5% in {base}. Check that they are of one territory.": (
            abs(followed.coverage - 1) > 0.05
        ),
    }
    told = Remark(
        "Weekly deaths were scaled to the annual ones by:", subject, False, f"{followed.coverage:.3f}"
    )
    counted = note(f"The monitor counts {scope}.", subject)
    texts = [*(text for text, applies in doubts.items() if applies), *gaps_in(running.weekly, year, year)]
    if gaps := [week for week in running.weekly.missing(year) if week <= (year, running.week)]:
        texts.append(f"The weekly deaths lack {name_weeks(gaps)}, so the others were scaled up.")
    return [*(Remark(text, subject) for text in texts), counted, told]


def alarms_in(outcome: Outcome) -> list[str]:
    """Word each population and sex whose deaths so far lie beyond the alarm's bound."""
    latest = outcome.tables["monitor"].to_pandas().groupby(["population", "sex"], sort=False).tail(1)
    return [
        f"{row.population} {row.sex}: deaths up to {name_weeks([(row.year, row.week)])} are "
        f"{abs(row.actual / row.expected - 1):.1%} {'above' if row.z > 0 else 'below'} those expected "
        f"(z = {row.z:+z.1f})."
        for row in latest[np.abs(latest.z) > ALARM_Z].itertuples()
    ]


def joined(outcomes: Sequence[Outcome]) -> tuple[Outcome, list[str]]:
    """Join the tracks and the outlook, with any alarm as the first warning, and give the alarms too."""
    alarms = alarms_in(outcomes[0])
    raised = [Remark(f"ALARM. {listing(alarms, 6).replace('., ', '. ')}")] if alarms else []
    remarks = (*raised, *(remark for outcome in outcomes for remark in outcome.remarks))
    return Outcome(gather(outcome.tables for outcome in outcomes), remarks), alarms
