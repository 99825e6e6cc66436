"""Add to the annual data the years that weekly deaths complete, as provisional cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qxflow._errors import DataError, listing, spans
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, PROVISIONAL, Cells, Dataset
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.inputs.rules import collecting_contracts
from qxflow.data_contracts.inputs.weekly import NowcastYear, check_added_years
from qxflow.data_contracts.populations import population_key
from qxflow.models.arrays import Floats, Ints
from qxflow.models.nowcast.extension import (
    SCHEDULE_YEARS,
    TOP_AGE,
    AddedYear,
    AnnualCounts,
    Counts,
    extend,
    no_common_year,
)
from qxflow.models.nowcast.weeks import WeeklyDeaths, name_weeks
from qxflow.planning.study import Study
from qxflow.sources.weekly.reading import PARTS

MEASURED_YEARS = 3
# Late registrations leave so many of the newest weeks short.
SHORT_WEEKS = 2
_SETTLED_WEEKS = 9
# Between these ages, no real group's coverage lies so far from that of all ages, in logs.
_TELLING, _FAR_COVERAGE = (40, 90), 0.25


@dataclass(frozen=True)
class Recent:
    """A population's last annual years, with the oldest ages pooled.

    `ages` and `widths` are those of its cells. `exposure` and `rates` give the shape of the pooled ones.
    """

    counts: AnnualCounts
    ages: Ints
    widths: Ints
    exposure: Floats
    rates: Floats

    def pooled(self, rates: Floats) -> Floats:
        """Turn rates at the cells' ages into rates at those of the counts."""
        top = len(self.counts.ages) - 1
        known = np.isfinite(rates[top:])
        weights = (self.exposure[top:] + 1e-9) * known
        return np.append(
            rates[:top], np.nan_to_num(rates[top:]) @ weights / weights.sum() if known[0] else np.nan
        )

    def as_cells(self, counts: Counts) -> dict[str, Floats]:
        top, values = len(self.counts.ages) - 1, {}
        for name, shape in (("deaths", self.rates * self.exposure), ("exposure", self.exposure)):
            shares = (
                shape[top:] / shape[top:].sum() if shape[top:].any() else np.arange(len(shape) - top) == 0
            )
            values[name] = np.append(getattr(counts, name)[:top], getattr(counts, name)[top] * shares)
        return values


def last_annual_year(cells: Cells) -> int:
    if not {"deaths", "exposure"} <= cells.values.keys():
        raise DataError("A nowcast needs annual deaths and exposures, and the data hold rates only.")
    return int(cells.years[np.isfinite(cells.values["deaths"] + cells.values["exposure"])].max(initial=0))


def recent_years(cells: Cells, last: int) -> Recent:
    """Take the years up to `last` that a nowcast, and a trial of it, rest on."""
    if (cells.widths[cells.years == last] > 1).any():
        raise DataError("A nowcast needs annual data at single ages, and these are in groups. Use 1x1 data.")
    deaths, exposure = cells.values["deaths"], cells.values["exposure"]
    deaths = np.where(exposure == 0, np.nan_to_num(deaths), deaths)
    in_last = (cells.years == last) & np.isfinite(deaths + exposure)
    ages, widths, years = cells.ages[in_last], cells.widths[in_last], list[Counts]()
    pooled_ages = np.arange(ages[0], min(ages[-1], TOP_AGE) + 1) if len(ages) else ages
    for year in range(last, last - SCHEDULE_YEARS - MEASURED_YEARS, -1) if len(ages) else ():
        held = (cells.years == year) & np.isfinite(deaths + exposure) & (cells.ages >= ages[0])
        held &= (cells.ages <= ages[-1]) | (widths[-1] == 0) | (ages[-1] >= TOP_AGE)
        rows = np.minimum(cells.ages[held], pooled_ages[-1]) - ages[0]
        if len(np.unique(rows)) < len(pooled_ages) or (deaths[held] < 0).any() or (exposure[held] < 0).any():
            break
        years.insert(
            0, Counts(year, *(np.bincount(rows, values[held]).astype(float) for values in (deaths, exposure)))
        )
    if len(years) < 2:
        raise DataError(
            f"A nowcast needs every age's deaths and exposure in {last - 1} and {last}. Add them."
        )
    counts = AnnualCounts(pooled_ages, bool(widths[-1] == 0 or ages[-1] >= TOP_AGE), tuple(years))
    lately = (cells.years > last - SCHEDULE_YEARS) & (cells.years <= last) & np.isin(cells.ages, ages)
    died, lived = (
        np.bincount(np.searchsorted(ages, cells.ages[lately]), np.nan_to_num(values[lately]))
        for values in (deaths, exposure)
    )
    return Recent(counts, ages, widths, lived.astype(float), (died + 0.1) / (lived + 0.1))


def with_years(cells: Cells, recent: Recent, years: Sequence[Counts]) -> Cells:
    """Put these years in the place of any cells from the first of them on, and mark them as provisional."""
    kept = cells.only(cells.years < years[0].year)
    keys = np.concatenate([counts.year * AGE_SLOTS + recent.ages for counts in years])
    added = {
        name: np.concatenate([recent.as_cells(c)[name] for c in years]) for name in ("deaths", "exposure")
    }
    added |= {PROVISIONAL: np.ones(len(keys))}
    values = {
        name: np.append(held, added.get(name, np.full(len(keys), np.nan)))
        for name, held in ({PROVISIONAL: np.zeros(len(kept.keys))} | kept.values).items()
    }
    widths = np.append(kept.widths, np.tile(recent.widths, len(years)))
    return Cells(np.append(kept.keys, keys), widths, values, cells.repeated)


@dataclass(frozen=True)
class Extension:
    """One population and sex: its annual years, the weekly series that served best, and the added years."""

    recent: Recent
    weekly: WeeklyDeaths
    years: list[AddedYear]


def extension_of(cells: Cells, choices: Sequence[WeeklyDeaths], last: int, most_years: int) -> Extension:
    """Take the series that adds most years, then that with most age groups, then the newest."""
    recent, found, refusals = recent_years(cells, last), [], []
    for weekly in choices:
        try:
            if weekly.dated[-1][0] > last and not weekly.is_complete(last):
                raise DataError(no_common_year(weekly, last))
            found.append(Extension(recent, weekly, extend(recent.counts, weekly, most_years)))
        except DataError as refusal:
            refusals.append(refusal)
    if refusals and not any(extension.years for extension in found):
        raise refusals[0]

    def merit(extension: Extension) -> tuple[object, ...]:
        groups = len(extension.years[-1].groups.coverage) if extension.years else 0
        return len(extension.years), min(groups, 10), extension.weekly.dated[-1]

    return max(found, key=merit)


def nowcast(study: Study, dataset: Dataset) -> Dataset:
    """Give the data with their nowcast. A population that gets none is named. All failing is an error."""
    if not study.nowcast:
        return dataset
    dataset = dataset.observed()
    cells, rows, findings, refusals = dict(dataset.cells), list[NowcastYear](), list[Finding](), list[str]()
    for population in dataset.populations:
        try:
            by_sex = _extensions(study, dataset, population, study.nowcast.years)
        except DataError as refusal:
            refusals.append(f"{population}: {refusal}")
            findings.append(warning("nowcast", f"It has no nowcast. {refusal}", population))
            continue
        for sex, extension in by_sex.items():
            is_used = sex in _sexes_used(study, dataset, population)
            findings += _doubts(study, population, extension, study.nowcast.years) if is_used else ()
            if extension.years:
                added = [year.counts for year in extension.years]
                cells[population, sex] = with_years(cells[population, sex], extension.recent, added)
                rows += _rows(population, sex, extension) if is_used else ()
    if len(refusals) == len(dataset.populations):
        raise DataError("\n".join(["The nowcast can add nothing.", *refusals[:12]]))
    with collecting_contracts() as contracts:
        findings += check_added_years(new) if (new := [r for r in rows if r.observed_deaths is None]) else []
    return replace(
        dataset,
        cells=cells,
        findings=(*dataset.findings, *dict.fromkeys(findings)),
        nowcast_years=tuple(rows),
        nowcast_contracts=tuple(contracts),
    )


def _sexes_used(study: Study, dataset: Dataset, population: str) -> list[str]:
    held = [sex for name, sex in dataset.cells if name == population]
    return [
        sex for sex in held if sex in (study.data.sexes or [sex for sex in held if sex != "total"] or held)
    ]


def _extensions(study: Study, dataset: Dataset, population: str, most_years: int) -> dict[str, Extension]:
    """Extend each sex that the study uses by the same years, and any other that can follow."""
    used = _sexes_used(study, dataset, population)
    if lacking := [sex for sex in used if (population, sex) not in dataset.weekly]:
        parts = PARTS.get(population_key(population, study.data.aliases))
        whole = f", or of each of its parts: {listing(parts)}" if parts else ""
        raise DataError(f"nowcast.sources has no usable {' or '.join(lacking)} deaths of it{whole}.")
    last, found = min((last_annual_year(dataset.cells[population, sex]) for sex in used), default=0), {}
    for sex in (sex for name, sex in dataset.weekly if name == population):
        try:
            found[sex] = extension_of(
                dataset.cells[population, sex], dataset.weekly[population, sex], last, most_years
            )
        except DataError:
            if sex in used:
                raise
    count = min((len(found[sex].years) for sex in used), default=0)
    return {
        sex: replace(extension, years=extension.years[:count])
        for sex, extension in found.items()
        if len(extension.years) >= count
    }


def _rows(population: str, sex: str, extension: Extension) -> Iterator[NowcastYear]:
    """Describe the added years, and a trial of as many on the last years that are known."""
    annual, weekly = extension.recent.counts, extension.weekly
    row = int(np.searchsorted(annual.ages, 65)) if annual.ages[-1] > 65 else 0
    known, trial = {counts.year: counts for counts in annual.years}, list[AddedYear]()
    for lead in range(min(len(extension.years), MEASURED_YEARS, len(annual.years) - 2), 0, -1):
        if all(map(weekly.is_complete, range(annual.last.year - lead, annual.last.year))):
            trial = extend(annual.until(annual.last.year - lead), weekly, lead)
            break
    for years in (trial, extension.years):
        for added in years:
            counts, observed = added.counts, known.get(added.counts.year)
            yield NowcastYear(
                population,
                sex,
                years[0].counts.year - 1,
                counts.year,
                added.groups.overall_coverage,
                len(added.groups.coverage),
                float(counts.deaths.sum()),
                float(counts.deaths.sum() / (annual.schedule @ counts.exposure)),
                int(annual.ages[row]),
                counts.life_expectancy(row),
                float(observed.deaths.sum()) if observed else None,
                observed.life_expectancy(row) if observed else None,
            )


def gaps_in(weekly: WeeklyDeaths, first: int, last: int) -> Iterator[str]:
    """Say which weeks of these years were left out, and why."""
    for reason in dict.fromkeys(weekly.left_out.values()):
        if weeks := [
            week for week, why in weekly.left_out.items() if why == reason and first <= week[0] <= last
        ]:
            yield f"In {weekly.origin}, a week was left out where {reason}: {name_weeks(weeks)}."


def _doubts_of_groups(extension: Extension) -> Iterator[str]:
    """The age groups carry the level, so they must be those of the annual data, and stay as they are."""
    weekly, base, groups = extension.weekly, extension.recent.counts.last.year, extension.years[-1].groups
    held = weekly.common_bounds(weekly.days_in(base) > 0)
    if lost := sorted(set(held[held <= groups.bounds[-1]].tolist()) - set(groups.bounds.tolist())):
        yield (
            f"The weekly age groups change around {base}: those from {listing(lost)} are joined to others. "
            "If the source changed too, the level may have moved with it. Check the publisher's notes."
        )
    starts, far = groups.bounds[groups.whole], np.abs(np.log(groups.coverage / groups.overall_coverage))
    if (odd := (starts >= _TELLING[0]) & (starts < _TELLING[1]) & (far > _FAR_COVERAGE)).any():
        yield (
            f"In the age groups from {listing(starts[odd].tolist())}, annual and weekly deaths differ by "
            "over a quarter. Check that the weekly sexes are not swapped, and the ages are read rightly."
        )


def _doubts(study: Study, population: str, extension: Extension, most_years: int) -> Iterator[Finding]:
    weekly, base = extension.weekly, extension.recent.counts.last.year
    end, newest = base + len(extension.years), weekly.dated[-1]
    if extension.years:
        text = f"The nowcast adds {spans(range(base + 1, end + 1))} from weekly deaths, as provisional years."
        yield info("nowcast", text, population)
    elif not weekly.is_complete(base) and newest[0] <= base:
        text = f"The weekly deaths end in {name_weeks([newest])} and the annual data in {base}"
        yield warning("nowcast", f"{text}, so it has no nowcast. Get newer weekly files.", population)
        return
    yield from (warning("weekly_gaps", text, population) for text in gaps_in(weekly, base - 1, end + 1))
    for year in range(base + 1, end + 1 + (end - base < most_years)):
        gaps = [week for week in weekly.missing(year) if week < newest]
        if gaps and year <= end:
            text = f"The weekly deaths lack {name_weeks(gaps)}, so {year} was scaled up from its other days."
            yield warning("weekly_gaps", text, population)
        elif gaps:
            text = f"The weekly deaths lack {name_weeks(gaps)}, so the nowcast stops before {year}."
            yield warning("weekly_gaps", f"{text} Add those weeks.", population)
        elif year > end:
            text = f"The weekly deaths end in {name_weeks([newest])}, so they do not complete {year}."
            yield info("nowcast", text, population)
    if not extension.years:
        return
    yield from (warning("weekly_groups", text, population) for text in _doubts_of_groups(extension))
    for year in filter(weekly.is_complete, (base - 1, base)):
        if gaps := [week for week in weekly.missing(year) if week > weekly.dated[0]]:
            text = f"The weekly deaths lack {name_weeks(gaps)}, so {year} was scaled up to be compared."
            yield warning("weekly_gaps", text, population)
    if newest < (end + 1, _SETTLED_WEEKS):
        text = (
            f"The weekly deaths end before March {end + 1}, so late registrations may still add to {end}. "
            "Its life expectancy at 65 may be about 0.02 years too high."
        )
        yield (warning if newest <= (end + 1, SHORT_WEEKS) else info)("late_weeks", text, population)
    if end - base > MEASURED_YEARS:
        text = f"The nowcast adds {end - base} years. Its error was measured for up to {MEASURED_YEARS}."
        yield warning("nowcast", text, population)
    key = population_key(population, study.data.aliases)
    for exclusion in study.data.exclude or ():
        first, last = exclusion.years or (base, base)
        concerned = (
            not exclusion.population or population_key(exclusion.population, study.data.aliases) == key
        )
        if concerned and first <= base and last > base - SCHEDULE_YEARS:
            text = (
                f"The nowcast rests on all cells of {base - SCHEDULE_YEARS + 1}-{base}, also those in "
                "data.exclude. If they are wrong, correct them in the data."
            )
            yield warning("nowcast", text, population)
