"""Reduce simulated rates to cohort values, and to rates at chosen ages."""

from collections.abc import Sequence

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.projection.closing import FITTED_AGES, LAST_AGE, Kannisto
from qxflow.models.projection.rate_paths import RatePaths


def forces_at(paths: RatePaths, closing: Kannisto | None, year: int, ages: Sequence[int]) -> Floats:
    """(age, path) for ages that are fitted, or closed."""
    now, top = paths.year(year), int(paths.ages[-1])
    line = now.line(now.forces(slice(-FITTED_AGES, None))) if closing and max(ages) > top else None
    found = np.empty((len(ages), paths.count))
    for place, age in enumerate(ages):
        if closing and line is not None and age > top:
            now.closed_forces(line, slice(age - top - 1, age - top), out=found[place : place + 1])
        else:
            row = int(np.searchsorted(paths.ages, age))
            now.forces(slice(row, row + 1), out=found[place : place + 1])
    return found


def cohort_values(
    paths: RatePaths, closing: Kannisto, year: int, ages: Sequence[int], interest: float
) -> tuple[Floats, Floats]:
    """Cohort life expectancies and annuities, each (age, path), of those at these ages in that year."""
    order = np.argsort(ages)
    alive, lived, paid = np.ones((len(ages), paths.count)), *np.zeros((2, len(ages), paths.count))
    for step in range(LAST_AGE - min(ages) + 1):
        now = [ages[place] + step for place in order if ages[place] + step <= LAST_AGE]
        forces, left = forces_at(paths, closing, year + step, now), slice(len(now))
        dying = alive[left] * -np.expm1(-forces)
        paid[left] += alive[left] * (1 + interest) ** -step
        lived[left] += dying / forces
        alive[left] -= dying
    back = np.argsort(order)
    return lived[back], paid[back]
