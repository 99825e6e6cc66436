"""Improvements that converge to a long-term rate."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.projection.rates import Rates


@dataclass(frozen=True)
class LongTermRate:
    """A yearly fall in mortality, reached after `years`, and tapered to 0 between two ages.

    A model that fades into a long-term rate by itself takes this one as its own. Then it is `built_in`, and
    only the closed ages are left to converge.
    """

    rate: float
    years: int
    taper: tuple[int, int]
    built_in: bool = False

    def by_age(self, ages: Ints) -> Floats:
        """As a fall in the log rate."""
        return -np.log1p(-np.interp(ages, self.taper, [self.rate, 0]))


def converge(rates: Rates, target: LongTermRate) -> Rates:
    """Blend each year's improvement into the long-term one, at the closed ages too. The first year stays."""
    log_forces, fitted = np.log(rates.forces()), len(rates.ages)
    progress = np.minimum((rates.years[1:] - rates.years[0]) / target.years, 1)
    converging = rates.all_ages > (rates.ages[-1] if target.built_in else -1)
    share = np.outer(converging, progress**2 * (3 - 2 * progress))
    improvements = (1 - share) * -np.diff(log_forces) + share * target.by_age(rates.all_ages)[:, None]
    log_forces[:, 1:] = log_forces[:, :1] - np.cumsum(improvements, axis=1)
    converged = replace(rates.with_forces(np.exp(log_forces[:fitted])), closed_shift=None)
    if not rates.closing:
        return converged
    return replace(converged, closed_shift=(log_forces - np.log(converged.forces()))[fitted:])
