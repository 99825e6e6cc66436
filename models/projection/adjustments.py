"""Judgement laid over the projection: a fading excess, and convergence to a long-term rate."""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.fit import Fit

# Wide enough to average out the noise of a small population, narrow enough to show who a pandemic hit.
_AGE_BANDWIDTH = 10.0


@dataclass(frozen=True)
class Excess:
    """Extra mortality in the last data year, which then halves. Its size is given, or measured in `years`."""

    half_life: float
    size: float | None = None
    years: tuple[int, ...] = ()


@dataclass(frozen=True)
class LongTermRate:
    """A yearly fall in mortality, reached after `years`, and tapered to 0 between two ages."""

    rate: float
    years: int
    taper: tuple[int, int]


def measured_excess(fit: Fit, predictor: Floats, years: tuple[int, ...]) -> Floats:
    """ln(actual / expected) by age in those years, smoothed over ages. `predictor` starts with the data."""
    surface, columns = fit.surface, np.array(years) - fit.surface.years[0]
    seen, sizes, likelihood = surface.seen[0][:, columns], surface.sizes[0][:, columns], surface.likelihood
    actual = sizes * likelihood.crude(surface.events[0][:, columns], sizes)
    expected = sizes * likelihood.crude(likelihood.moments(predictor[:, columns], sizes)[1], sizes)
    kernel = np.exp(-0.5 * ((fit.ages - fit.ages[:, None]) / _AGE_BANDWIDTH) ** 2)
    # Half a death on each side keeps the ratio finite where nobody died.
    padding = 0.5 if surface.counted else 1e-12
    return np.log(
        (kernel @ (seen * actual).sum(axis=1) + padding) / (kernel @ (seen * expected).sum(axis=1) + padding)
    )


def converge(log_forces: Floats, ages: Ints, target: LongTermRate) -> Floats:
    """Blend each year's improvement into the long-term one. The first column is the last data year."""
    progress = np.minimum(np.arange(1, log_forces.shape[1]) / target.years, 1)
    share = progress**2 * (3 - 2 * progress)
    long_term = -np.log1p(-np.interp(ages, target.taper, [target.rate, 0]))
    improvements = (1 - share) * -np.diff(log_forces, axis=1) + share * long_term[:, None]
    return np.hstack([log_forces[:, :1], log_forces[:, :1] - np.cumsum(improvements, axis=1)])
