"""One table of a basis over the years, and the rates of lives that are select, rated or multiplied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.basis import AGES, Grid, improved, improvement_factors

Span = tuple[int, int] | None


@dataclass(frozen=True)
class Mortality:
    """The ultimate `rates` are `base` times `factors`. An age rating moves the one and not the other."""

    rates: Grid
    base: Grid
    factors: Grid

    @classmethod
    def improving(cls, base: Grid, base_year: float, scale: Grid, years: Ints) -> Self:
        """Take a base table through the years with a scale."""
        factors = Grid(AGES, years, improvement_factors(AGES, base_year, scale, years))
        return cls(improved(base, base_year, scale, years), base, factors)

    @classmethod
    def of_rates(cls, rates: Grid) -> Self:
        """Take finished rates, whose first year then serves as the base table."""
        first = rates.values[:, :1]
        moving = np.flatnonzero((first > 0) & (first < 1))
        nearest = moving[np.abs(np.arange(len(first))[:, None] - moving).argmin(axis=1)]
        factors = Grid(rates.ages, rates.years, rates.values[nearest] / first[nearest])
        return cls(rates, Grid(rates.ages, None, first), factors)

    def with_loads(self, loads: Mapping[int, float]) -> Self:
        """Multiply q by 1 + the load of its year. A load holds until the next, and the last one stays."""
        assert self.rates.years is not None
        years = sorted(loads)
        by_year = np.array([0, *(loads[year] for year in years)])
        return self._times(1 + by_year[None, np.searchsorted(years, self.rates.years, "right")])

    def with_share(self, share: float, ages: Span = None, years: Span = None) -> Self:
        """Multiply q by 1 + a share, within those ages and years."""
        assert self.rates.years is not None
        reached = _within(AGES, ages)[:, None] & _within(self.rates.years, years)
        return self._times(1 + share * reached)

    def _times(self, factors: Floats) -> Self:
        """`factors` broadcast to (`AGES`, year). An age that ends the table still does."""
        factors, rates = np.broadcast_to(factors, (len(AGES), factors.shape[1])), self.rates.values
        values = np.where(rates == 1, 1, np.minimum(rates * factors[self.rates.ages], 1))
        return replace(
            self,
            rates=replace(self.rates, values=values),
            factors=replace(self.factors, values=self.factors.values * factors[self.factors.ages]),
        )

    def rated(self, multiplier: float, rating: float) -> Grid:
        """Give the ultimate rates by age and year under a multiplier and an age rating."""
        base, whole, part = self.base, int(np.floor(rating)), rating % 1
        if (multiplier, rating) == (1, 0):
            return self.rates
        assert self.rates.years is not None
        ages = np.arange(max(base.ages[0] - whole, 0), min(base.ages[-1] - whole, AGES[-1]) + 1)
        younger, older = (base.at(ages + whole + more, 0 * ages)[:, None] for more in (0, 1))
        level = (1 - part) * younger + part * older
        values = np.minimum(multiplier * level * self.factors.at(ages[:, None], self.rates.years), 1)
        ended = (level == 1) | (base.is_complete & (ages + whole >= base.ages[-1]))[:, None]
        return Grid(ages, self.rates.years, np.where(ended, 1, values))

    def of_lives(
        self, when: float, steps: int, ages: Ints, durations: Ints, multipliers: Floats, ratings: Ints
    ) -> Floats:
        """Give q, (life, step), which is NaN where the table has none.

        q = multiplier x base(x + rating, duration) x factor(x, t), and at most 1.
        """
        base, attained = self.base, ages[:, None] + np.arange(steps)
        rated = attained + ratings[:, None]
        level = base.at(rated, np.zeros(1, dtype=np.int64))
        ended = (level == 1) | (base.is_complete & (rated >= base.ages[-1]))
        known = (rated >= base.ages[0]) & (base.is_complete | (rated <= base.ages[-1]))
        if base.select is not None:
            period = base.select.shape[1]
            since = durations[:, None] + np.arange(min(period, steps))
            shares = base.select[np.clip(rated[:, :period], 0, AGES[-1]), np.minimum(since, period - 1)]
            is_select = (since < period) & np.isfinite(shares)
            level[:, :period] *= np.where(is_select, shares, 1)
            known[:, :period] |= is_select
        rates = np.minimum(level * self.factors.met_from(when, attained) * multipliers[:, None], 1)
        known &= (ages <= base.ages[-1] + 1 - np.minimum(ratings, 0))[:, None]
        return np.where(known, np.where(ended, 1, rates), np.nan)


def _within(values: Ints, span: Span) -> np.ndarray:
    return (values >= span[0]) & (values <= span[1]) if span else np.ones(len(values), dtype=bool)
