"""Life tables from death rates."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qxflow._errors import DataError, listing
from qxflow.models.arrays import Floats, Ints
from qxflow.models.projection.closing import LAST_AGE
from qxflow.models.projection.life_table import table_columns

_RADIX, _HARDLY_ANYBODY, _HIGHEST_RATE = 100_000, 0.01, 10


def life_table(ages: ArrayLike, mx: ArrayLike) -> pd.DataFrame:
    """Give the life table of some death rates: `age`, `mx`, `qx`, `lx` from 100,000, `dx` and `ex`.

    The force of mortality is constant from one age to the next. The last age is open: its `ex` is 1 / `mx`.
    A table that reaches 120 with hardly anybody left ends there, as those of a forecast do.

    Args:
        ages: Rising whole ages. With age groups, each one's first age.
        mx: The central death rate at each, as deaths per person and year.

    Example:
        >>> qxflow.life_table([80, 85, 90], [0.06, 0.11, 0.2]).ex.round(2).tolist()
        [9.31, 6.73, 5.0]
    """
    try:
        first_ages, rates = (np.array(values, dtype=float) for values in (ages, mx))
    except (TypeError, ValueError):
        raise DataError("ages and mx must be numbers. Write an open age such as 110+ as 110.") from None
    if first_ages.ndim != 1 or first_ages.shape != rates.shape or not len(rates):
        raise DataError(
            f"There are {first_ages.size} ages and {rates.size} rates. Give one list of each, equally long."
        )
    if not (
        np.isfinite(first_ages).all()
        and (first_ages % 1 == 0).all()
        and (np.diff(first_ages, prepend=-1) > 0).all()
    ):
        raise DataError(
            "The ages must be whole and rising. Give the rates of one sex and year, sorted by age."
        )
    if (wrong := ~((rates >= 0) & (rates <= _HIGHEST_RATE))).any():
        raise DataError(
            f"mx at age {listing(first_ages[wrong].astype(int).tolist())} is missing, negative or above "
            f"{_HIGHEST_RATE}. Give deaths per person and year, so 0.015 for 15 per thousand."
        )
    if rates[-1] == 0:
        raise DataError(
            f"mx is 0 at the last age, {first_ages[-1]:.0f}, so nobody would die there. Join the oldest ages."
        )
    left = np.exp(-rates[:-1] @ np.diff(first_ages))
    return table_of(first_ages.astype(np.int64), rates, first_ages[-1] >= LAST_AGE and left < _HARDLY_ANYBODY)


def table_of(ages: Ints, rates: Floats, ends: bool) -> pd.DataFrame:
    """Give the life table of checked rates. If it `ends`, the last age is one year wide and not open."""
    qx, survival, ex = table_columns(rates, np.append(np.diff(ages), 1 if ends else np.inf))
    lx = _RADIX * survival
    return pd.DataFrame({"age": ages, "mx": rates, "qx": qx, "lx": lx, "dx": lx * qx, "ex": ex})
