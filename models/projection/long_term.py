"""Improvements that converge to a long-term rate."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.projection.rates import Rates


@dataclass(frozen=True)
class LongTermRate:
    """A yearly fall in mortality: `rates` at `ages`, linear between them and flat outside.

    Each age reaches it after `years`. With `cohort_years`, half the weight goes to a path on which each
    generation reaches it after so many. A model that fades into a long-term rate by itself takes this one as
    its own. Then it is `built_in`, and only the closed ages are left to converge.
    """

    ages: tuple[int, ...]
    rates: tuple[float, ...]
    years: int
    cohort_years: int | None = None
    built_in: bool = False

    def at(self, ages: Ints | Floats) -> Floats:
        return np.interp(ages, self.ages, self.rates)

    def raised(self, more: float) -> "LongTermRate":
        """Give the rate with so much more at every age, but for a last one at which it has tapered to 0."""
        *rates, last = self.rates
        return replace(self, rates=(*(rate + more for rate in rates), last + more * bool(last or not rates)))

    def by_age(self, ages: Ints | Floats) -> Floats:
        """As a fall in the log rate."""
        return -np.log1p(-self.at(ages))


def cubic(start: Floats, slope: Floats | float, end: Floats, span: int, steps: Ints) -> Floats:
    """From `start`, with that slope, to `end`, with none, in `span` years."""
    u = np.minimum(steps / span, 1)
    return start + (end - start) * u**2 * (3 - 2 * u) + slope * span * u * (1 - u) ** 2


def along_cohorts(
    start: Floats, slope: Floats, ages: Ints | Floats, target: LongTermRate, steps: Ints
) -> Floats:
    """(age, step). Each generation aims at the rate of the age that it has at the end.

    One that is below the first age at the start has that age's improvement.
    """
    assert target.cohort_years
    span, was = target.cohort_years, ages[:, None] - np.minimum(steps, target.cohort_years)
    return cubic(np.interp(was, ages, start), np.interp(was, ages, slope), target.at(was + span), span, steps)


def converge(rates: Rates, target: LongTermRate) -> Rates:
    """Blend each year's improvement into the long-term one, at the closed ages too. The first year stays."""
    log_forces, fitted, steps = np.log(rates.forces()), len(rates.ages), rates.years[1:] - rates.years[0]
    ages = rates.all_ages + (rates.widths - 1) / 2 if not rates.closing else rates.all_ages
    own = -np.diff(log_forces)
    improvements = cubic(own, 0, target.by_age(ages)[:, None], target.years, steps)
    if target.cohort_years and len(steps):
        start = -np.expm1(-own[:, 0])
        improvements = (improvements - np.log1p(-along_cohorts(start, 0 * start, ages, target, steps))) / 2
    if target.built_in:
        improvements[:fitted] = own[:fitted]
    log_forces[:, 1:] = log_forces[:, :1] - np.cumsum(improvements, axis=1)
    converged = rates.with_forces(np.exp(log_forces[:fitted]))
    if rates.split:
        single = converge(rates.single(), target)
        log_forces, fitted = np.log(single.forces()), len(single.ages)
    return converged.with_closed(log_forces[fitted:]) if rates.closing or rates.split else converged
