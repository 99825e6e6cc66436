"""How far the long national histories strayed from their projections."""

import numpy as np

from qxflow.models.arrays import Floats, Ints

# Standard deviations in log rates: of a year's lasting shock, and of the error in the yearly trend.
YEARLY_STEP, TREND_ERROR = 0.02, 0.004


def young_share(ages: Ints) -> Floats:
    """The further error of the young ages, as a multiple of that at all ages."""
    return np.interp(ages, [20, 70], [3, 0])
