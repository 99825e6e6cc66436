"""Improvements that converge to a long-term rate."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.projection.rates import Rates


@dataclass(frozen=True)
class LongTermRate:
    """A yearly fall in mortality, reached after `years`, and tapered to 0 between two ages."""

    rate: float
    years: int
    taper: tuple[int, int]


def converge(rates: Rates, target: LongTermRate) -> Rates:
    """Blend each year's improvement into the long-term one, at the closed ages too. The first year stays."""
    log_forces, fitted = np.log(rates.forces()), len(rates.ages)
    progress = np.minimum((rates.years[1:] - rates.years[0]) / target.years, 1)
    share = progress**2 * (3 - 2 * progress)
    long_term = -np.log1p(-np.interp(rates.all_ages, target.taper, [target.rate, 0]))
    improvements = (1 - share) * -np.diff(log_forces) + share * long_term[:, None]
    log_forces[:, 1:] = log_forces[:, :1] - np.cumsum(improvements, axis=1)
    converged = replace(rates.with_forces(np.exp(log_forces[:fitted])), closed_shift=None)
    if not rates.closing:
        return converged
    return replace(converged, closed_shift=(log_forces - np.log(converged.forces()))[fitted:])
