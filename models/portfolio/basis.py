"""A basis: a base table times improvements."""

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
    `select` is (each of `AGES` as attained, duration): the select rate over the ultimate one, or NaN.
    """

    ages: Ints
    years: Ints | None
    values: Floats
    birth_years: tuple[int, int] | None = None
    select: Floats | None = None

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

    def met_from(self, when: float, ages: Ints) -> Floats:
        """The values at `ages` (life, step) in the twelve months from `when` and from each anniversary.

        With a share f of the year t gone, that is v(t)^(1 - f) v(t + 1)^f.
        """
        years, gone = int(when) + np.arange(ages.shape[-1]), when % 1
        now = self.at(ages, years)
        return now ** (1 - gone) * self.at(ages, years + 1) ** gone if gone else now

    def cohorts(self, when: float, steps: int) -> Floats:
        """(age, step): the q that each of `AGES` meets from then on. NaN where the table has none."""
        ages = AGES[:, None] + np.arange(steps)
        met = self.met_from(when, ages)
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


def improvement_factors(ages: Ints, base_year: float, scale: Grid, years: Ints) -> Floats:
    """(age, year): Π (1 - f(x,s)) over s from the base year + 1 to t."""
    span = np.arange(min(years[0], int(base_year)), max(years[-1], int(base_year) + 1) + 1)
    fallen = np.cumsum(np.log1p(-scale.at(ages[:, None], span)), axis=1)
    column, part = int(base_year) - span[0], base_year % 1
    then = (1 - part) * fallen[:, column] + part * fallen[:, column + 1]
    return np.exp(fallen[:, years - span[0]] - then[:, None])


def improved(table: Grid, base_year: float, scale: Grid, years: Ints) -> Grid:
    """The table times its improvement factors. A q of 1 stays, and none passes it."""
    values = np.minimum(table.values * improvement_factors(table.ages, base_year, scale, years), 1)
    return Grid(table.ages, years, np.where(table.values == 1, 1, values))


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
