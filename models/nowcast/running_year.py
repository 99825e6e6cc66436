"""The deaths of a year that is not over, against those that a projection expects."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from qxflow._errors import DataError, spans
from qxflow.models.arrays import Floats, Ints
from qxflow.models.nowcast.extension import AnnualCounts, Counts, groups_for, spread
from qxflow.models.nowcast.weeks import WeeklyDeaths, days_of, name_weeks

FIRST_WEEK = 4
# The standard deviation of a whole year's log deaths around a projection, beyond chance.
_YEARLY_ERROR = 0.027
BAND_Z, ALARM_Z = 1.96, 2.58
_SEASONS, _FEWEST_SEASONS = 5, 3


@dataclass(frozen=True)
class Track:
    """Deaths from the start of a year to the end of each week, at `ages`."""

    year: int
    weeks: Ints
    ages: Ints
    coverage: float
    actual: Floats
    expected: Floats
    # The standard deviation of ln(actual / expected).
    deviation: Floats

    @property
    def z(self) -> Floats:
        return np.log(np.maximum(self.actual, 0.5) / self.expected) / self.deviation

    def bound(self, side: int) -> Floats:
        return self.expected * np.exp(side * BAND_Z * self.deviation)


def seasonal_share(weekly: WeeklyDeaths, year: int, shock_years: Collection[int]) -> Callable[[int], float]:
    """Give the function from a number of days to the share of a year's deaths that they usually hold."""
    earlier = range(weekly.dated[0][0], year)
    usual = [past for past in earlier if past not in shock_years and weekly.is_complete(past)][-_SEASONS:]
    if len(usual) < _FEWEST_SEASONS:
        raise DataError(
            f"The seasons are measured on {_FEWEST_SEASONS} or more whole years before {year} that are no "
            f"shock years, and the weekly deaths have {spans(usual) or 'none'}. Add earlier weeks."
        )

    def deaths(days: int | None) -> float:
        return sum(float(weekly.totals(past, weekly.bounds[:1], False, days)[0]) for past in usual)

    whole = deaths(None)
    return lambda days: deaths(days) / whole if days < days_of(year) else 1.0


def _days_to(weekly: WeeklyDeaths, year: int, week: int) -> int:
    days = weekly.days_until(year, week)
    if missing := weekly.missing(year, days):
        raise DataError(f"The weekly deaths lack {name_weeks(missing)}. Add them, or take an earlier week.")
    return days


def track(
    annual: AnnualCounts,
    weekly: WeeklyDeaths,
    rates: Mapping[int, Floats],
    year: int,
    week: int,
    shock_years: Collection[int],
) -> Track:
    """Follow a year up to a week. `rates` are by year, at the annual ages, and NaN where there is none."""
    known = np.isfinite(rates[year])
    groups = groups_for(annual, weekly, year, _days_to(weekly, year, week), known)
    counts = annual.last
    while counts.year < year:
        counts = annual.year_after(counts, np.where(known, rates[counts.year + 1], annual.schedule))
    weeks, share = np.arange(FIRST_WEEK, week + 1), seasonal_share(weekly, year, shock_years)
    days = [weekly.days_until(year, number) for number in weeks.tolist()]
    actual = np.array([groups.weekly_deaths(weekly, year, False, count).sum() for count in days])
    expected = np.array(list(map(share, days))) * groups.summed(counts.deaths).sum()
    # z = ln(A / X) / sqrt(1 / X + 0.027² / f), where f is the share of the year's days that has gone
    deviation = np.sqrt(1 / expected + _YEARLY_ERROR**2 * days_of(year) / np.array(days))
    coverage = groups.overall_coverage
    return Track(year, weeks, annual.ages[groups.inside], coverage, coverage * actual, expected, deviation)


def rest_as_expected(
    annual: AnnualCounts,
    weekly: WeeklyDeaths,
    before: Counts,
    rates: Floats,
    week: int,
    shock_years: Collection[int],
) -> Counts:
    """Make the year after `before` from its deaths up to a week, and from these rates for the rest of it."""
    year = before.year + 1
    days = _days_to(weekly, year, week)
    groups = groups_for(annual, weekly, year, days)
    expected = annual.year_after(before, np.where(np.isfinite(rates), rates, before.rates)).deaths
    to_come = (1 - seasonal_share(weekly, year, shock_years)(days)) * groups.summed(expected)
    so_far = groups.coverage * groups.weekly_deaths(weekly, year, False, days)
    return spread(annual, before, groups, so_far + to_come)
