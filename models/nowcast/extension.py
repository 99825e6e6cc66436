"""Extend annual deaths and exposures by the years that weekly deaths cover."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qxflow._errors import DataError
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.nowcast.weeks import WeeklyDeaths, name_weeks

# Older ages are pooled.
TOP_AGE = 100
SCHEDULE_YEARS, _MIGRATION_YEARS = 5, 3
# A group's coverage leans to that of all ages, as if it had so many more deaths.
_PRIOR_DEATHS = 100
_PASSES = 4
_HIGHEST_RATE, _LEAST_LAST_RATE = 2, 0.3


@dataclass(frozen=True)
class Counts:
    """One year's deaths and exposure, by age."""

    year: int
    deaths: Floats
    exposure: Floats

    @property
    def rates(self) -> Floats:
        exposed = self.exposure > 0
        return np.minimum(self.deaths / np.where(exposed, self.exposure, np.inf), _HIGHEST_RATE)

    def life_expectancy(self, row: int) -> float:
        """Give the period life expectancy at the age in that row, with the last age as an open group."""
        rates = np.maximum(self.rates[row:], 1e-12)
        alive = np.exp(-np.concatenate([[0], np.cumsum(rates[:-1])]))
        lived = alive[:-1] @ (-np.expm1(-rates[:-1]) / rates[:-1])
        return float(lived + alive[-1] / max(rates[-1], _LEAST_LAST_RATE))


@dataclass(frozen=True)
class AnnualCounts:
    """Consecutive years at single ages. The last age `is_open` if it holds all older people too."""

    ages: Ints
    is_open: bool
    years: tuple[Counts, ...]

    @property
    def last(self) -> Counts:
        return self.years[-1]

    def until(self, year: int) -> "AnnualCounts":
        return replace(self, years=tuple(counts for counts in self.years if counts.year <= year))

    @cached_property
    def schedule(self) -> Floats:
        """The shape of mortality by age. It needs no trend, as the weekly deaths set the level."""
        recent = self.years[-SCHEDULE_YEARS:]
        deaths, exposure = (
            np.sum([getattr(c, name) for c in recent], axis=0) for name in ("deaths", "exposure")
        )
        return (deaths + 0.1) / (exposure + 0.1)

    @cached_property
    def migration(self) -> Floats:
        """By age, the recent exposure over what ageing and deaths alone would have given."""
        recent = self.years[-_MIGRATION_YEARS - 1 :]
        aged = np.sum(
            [self._survivors(before, now.rates) for before, now in pairwise(recent)],
            axis=0,
        )
        found = np.sum([counts.exposure for counts in recent[1:]], axis=0)
        return np.where((aged > 0) & (self.ages > self.ages[0]), found / np.where(aged > 0, aged, 1), 1)

    def _survivors(self, before: Counts, rates: Floats) -> Floats:
        exposure, earlier = before.exposure, before.rates
        aged = np.concatenate([exposure[:1], exposure[:-1] * np.exp(-(earlier[:-1] + rates[1:]) / 2)])
        aged[-1] += self.is_open * exposure[-1] * np.exp(-(earlier[-1] + rates[-1]) / 2)
        return aged

    def year_after(self, before: Counts, rates: Floats) -> Counts:
        """Age a year's population by one year, and give the deaths that these rates expect of it."""
        exposure = self.migration * self._survivors(before, rates)
        return Counts(before.year + 1, rates * exposure, exposure)


@dataclass(frozen=True)
class Groups:
    """The weekly age groups that a year is built on, with the annual deaths over the weekly ones in each.

    `whole` marks the groups that lie within the annual ages, and `inside` the ages in those. Any other age
    follows the nearest such group: `place` numbers each age's among them.
    """

    bounds: Ints
    whole: Flags
    place: Ints
    inside: Flags
    coverage: Floats
    overall_coverage: float

    def summed(self, by_age: Floats) -> Floats:
        return np.bincount(self.place[self.inside], by_age[self.inside]).astype(float)

    def weekly_deaths(
        self, weekly: WeeklyDeaths, year: int, with_undated: bool, days: int | None = None
    ) -> Floats:
        return weekly.totals(year, self.bounds, with_undated, days)[self.whole]


def groups_for(
    annual: AnnualCounts, weekly: WeeklyDeaths, year: int, days: int | None = None, known: Flags | None = None
) -> Groups:
    """Choose the groups for a year, or for its first days. `known` marks the ages that may be used."""
    last = annual.last.year
    if not weekly.is_complete(last):
        raise DataError(no_common_year(weekly, last))
    with_undated = days is None and bool(weekly.undated(year).any())
    overlap = [counts for counts in annual.years[-2:] if weekly.is_complete(counts.year)]
    rows = (weekly.days_in(year, days) > 0) | (with_undated & weekly.undated(year))
    for earlier in filter(weekly.is_complete, range(overlap[0].year, year)):
        rows |= (weekly.days_in(earlier) > 0) | (with_undated & weekly.undated(earlier))
    ages = annual.ages if known is None else annual.ages[known]
    reaches_the_end = annual.is_open and ages[-1] == annual.ages[-1]
    bounds = weekly.common_bounds(rows)
    bounds = bounds[bounds <= ages[-1]] if reaches_the_end else bounds
    whole = (bounds >= ages[0]) & np.append(bounds[1:] <= ages[-1] + 1, reaches_the_end)
    if not whole.any():
        raise DataError(
            f"None of the weekly age groups, which start at {', '.join(map(str, bounds))}, lies within the "
            f"ages {ages[0]}-{ages[-1]}. Use data with more ages."
        )
    number = np.searchsorted(bounds, annual.ages, "right") - 1
    place = np.clip(number - whole.argmax(), 0, whole.sum() - 1)
    groups = Groups(bounds, whole, place, (number >= 0) & whole[number], np.ones(whole.sum()), 1)
    by_year = np.sum([groups.summed(counts.deaths) for counts in overlap], axis=0)
    by_week = np.sum([groups.weekly_deaths(weekly, counts.year, with_undated) for counts in overlap], axis=0)
    if not (by_week.sum() and by_year.sum()):
        raise DataError(f"The weekly or the annual data have no deaths in {last}. Check both.")
    overall = float(by_year.sum() / by_week.sum())
    coverage = (by_year + _PRIOR_DEATHS * overall) / (by_week + _PRIOR_DEATHS)
    return replace(groups, coverage=coverage, overall_coverage=overall)


def no_common_year(weekly: WeeklyDeaths, last: int) -> str:
    held = f"They run from {name_weeks(weekly.dated[:1])} to {name_weeks(weekly.dated[-1:])}"
    reasons = dict.fromkeys(why for week, why in weekly.left_out.items() if week[0] == last)
    left_out = f" Weeks were left out where {' or '.join(reasons)}." if reasons else ""
    return (
        f"The weekly deaths must cover {last}, the last year of the annual data, so that the two can be "
        f"compared. {held}, and lack {name_weeks(weekly.missing(last))}.{left_out} Add those weeks, or "
        "other annual data."
    )


def spread(annual: AnnualCounts, before: Counts, groups: Groups, deaths: Floats) -> Counts:
    """Make the year after `before`, in which each group has these deaths."""
    counts = Counts(before.year + 1, annual.schedule, np.ones(len(annual.ages)))
    for _ in range(_PASSES):
        exposure = annual.year_after(before, counts.rates).exposure
        expected = annual.schedule * exposure
        level = deaths / np.where((by_group := groups.summed(expected)) > 0, by_group, np.inf)
        counts = Counts(counts.year, level[groups.place] * expected, exposure)
    return counts


@dataclass(frozen=True)
class AddedYear:
    counts: Counts
    groups: Groups


def extend(annual: AnnualCounts, weekly: WeeklyDeaths, most_years: int) -> list[AddedYear]:
    """Add years until the first that the weekly deaths do not complete."""
    added, before = list[AddedYear](), annual.last
    while len(added) < most_years and weekly.is_complete(year := before.year + 1):
        groups = groups_for(annual, weekly, year)
        deaths = groups.coverage * groups.weekly_deaths(weekly, year, bool(weekly.undated(year).any()))
        added.append(AddedYear(before := spread(annual, before, groups, deaths), groups))
    return added
