"""A basis: a base table times improvements."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.projection.closing import CEILING, FITTED_AGES, LAST_AGE, Kannisto
from qxflow.models.projection.long_term import LongTermRate, along_cohorts, cubic

# Tables may run to 130. The one age more is for a life between that and its next birthday.
AGES = np.arange(132)
_LAST_IMPROVING_AGE = 115


@dataclass(frozen=True)
class Grid:
    """`values` (age, year) over unbroken ages and years. Without `years`, one column serves them all.

    `birth_years` are the first and last that the values were given for, if they came by year of birth.
    """

    ages: Ints
    years: Ints | None
    values: Floats
    birth_years: tuple[int, int] | None = None

    def at(self, ages: Ints, years: Ints) -> Floats:
        """The nearest age and year stand in for those outside. The arguments broadcast."""
        columns = 0 * years if self.years is None else np.clip(years - self.years[0], 0, len(self.years) - 1)
        return self.values[np.clip(ages - self.ages[0], 0, len(self.ages) - 1), columns]

    @property
    def is_complete(self) -> bool:
        """Of a table of q: whether it runs to the end of life."""
        return bool(self.ages[-1] >= LAST_AGE or (self.values[-1] > CEILING).all())

    def closed(self) -> Self:
        forces = -np.log1p(-np.minimum(self.values[-FITTED_AGES:], 1 - 1e-12))
        older = -np.expm1(-Kannisto(int(self.ages[-1])).close(forces)[FITTED_AGES:])
        older[:, self.values[-1] == 1] = 1
        return replace(
            self, ages=np.arange(self.ages[0], LAST_AGE + 1), values=np.vstack([self.values, older])
        )

    def cohorts(self, year: int, steps: int) -> Floats:
        """(age, step): the q that each of `AGES` meets from that year on. NaN where the table has none."""
        ages = AGES[:, None] + np.arange(steps)
        met = self.at(ages, year + np.arange(steps))
        met[ages < self.ages[0]] = np.nan
        if self.is_complete:
            met[ages >= self.ages[-1]] = 1
            met[self.ages[-1] + 1 < AGES] = np.nan
        else:
            met[ages > self.ages[-1]] = np.nan
        return met


def by_calendar_year(by_birth: Grid) -> Grid:
    """Those born in year b are aged x in year b + x. Other years of birth have the nearest one's values."""
    assert by_birth.years is not None
    ages, first, last = by_birth.ages, int(by_birth.years[0]), int(by_birth.years[-1])
    years = np.arange(first, last + ages[-1] + 1)
    return Grid(ages, years, by_birth.at(ages[:, None], years - ages[:, None]), (first, last))


def improved(table: Grid, base_year: float, scale: Grid, years: Ints) -> Grid:
    """q(x,t) = q(x) Π (1 - f(x,s)) over s from the base year + 1 to t. A q of 1 stays, and none passes it."""
    span = np.arange(min(years[0], int(base_year)), max(years[-1], int(base_year) + 1) + 1)
    fallen = np.cumsum(np.log1p(-scale.at(table.ages[:, None], span)), axis=1)
    column, part = int(base_year) - span[0], base_year % 1
    then = (1 - part) * fallen[:, column] + part * fallen[:, column + 1]
    values = np.minimum(table.values * np.exp(fallen[:, years - span[0]] - then[:, None]), 1)
    return Grid(table.ages, years, np.where(table.values == 1, 1, values))


def with_loads(rates: Grid, loads: Mapping[int, float]) -> Grid:
    """q times 1 + the load of its year. A load holds until the next, and the last one stays."""
    assert rates.years is not None
    years = sorted(loads)
    factors = (
        1 + np.array([0, *(loads[year] for year in years)])[np.searchsorted(years, rates.years, "right")]
    )
    return replace(rates, values=np.where(rates.values == 1, 1, np.minimum(rates.values * factors, 1)))


def converged(
    scale: Grid, year: int, target: LongTermRate, slope_limit: float, fade_from: int | None
) -> Grid:
    """The scale to `year`, then cubics from there to the long-term rate, by age and along cohorts.

    They start with the scale's last step, cut to the limit. Above `fade_from`, that age's rate falls in a
    straight line to 0 at 115.
    """
    ages, steps = scale.ages, np.arange(1, max(target.years, target.cohort_years or 0) + 1)
    known = np.arange(year if scale.years is None else scale.years[0], year + 1)
    start, before = scale.at(ages, np.array(year)), np.array(year - 1)
    by_age, by_cohort = (
        np.clip(start - scale.at(ages - back, before), -slope_limit, slope_limit) for back in (0, 1)
    )
    ahead = cubic(start[:, None], by_age[:, None], target.at(ages)[:, None], target.years, steps)
    if target.cohort_years:
        ahead = (ahead + along_cohorts(start, by_cohort, ages, target, steps)) / 2
    if fade_from is not None and (older := ages > fade_from).any():
        left = np.interp(ages[older], [fade_from, _LAST_IMPROVING_AGE], [1, 0])
        ahead[older] = np.outer(left, ahead[max(fade_from - ages[0], 0)])
    return Grid(
        ages, np.concatenate([known, year + steps]), np.hstack([scale.at(ages[:, None], known), ahead])
    )
