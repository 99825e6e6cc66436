"""Rates as they would be observed: each path's rate, with the chance variation of its deaths."""

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.projection.rates import Rates

# Beyond this a path is absurd anyway, and a Poisson draw would overflow.
_MOST_DEATHS = 1e15


def future_exposure(last: Floats, rates: Rates) -> Floats:
    """(age, year) for the years of `rates`, from the exposure of the year before.

    Each generation grows older and dies at those rates. Newcomers, and age groups, stay as many as they were.
    """
    exposure, forces = np.tile(last[:, None], len(rates.years)), rates.fitted_forces()
    for step in range(len(rates.years)) if (rates.widths == 1).all() else ():
        before = exposure[:, step - 1] if step else last
        exposure[1:, step] = before[:-1] * np.exp(-(forces[:-1, step] + forces[1:, step]) / 2)
    return np.maximum(exposure, 1)


def as_observed(forces: Floats, exposure: Floats, random: np.random.Generator) -> Floats:
    """Crude rates, (age, path)."""
    return random.poisson(np.minimum(forces * exposure[:, None], _MOST_DEATHS)) / exposure[:, None]
