"""How far the long national histories strayed from their projections."""

import numpy as np

from qxflow.models.arrays import Floats, Ints

# In log rates: the standard deviation of the error in the yearly trend.
TREND_ERROR = 0.004


def young_share(ages: Ints) -> Floats:
    """The further error of the young ages, as a multiple of that at all ages."""
    return np.interp(ages, [20, 70], [3, 0])
