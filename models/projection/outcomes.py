"""Reduce simulated rates to life expectancies, annuities and their quantiles."""

from collections.abc import Iterator, Sequence

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.projection.closing import FITTED_AGES, LAST_AGE, Kannisto
from qxflow.models.projection.rate_paths import RatePaths, YearOfPaths

# A slab of ages for this many paths stays in the second-level cache through all its passes.
_MOST_PATHS = 12_000
_SLAB_CELLS = 40_000


def quantiles(values: Floats, probabilities: Sequence[float]) -> Floats:
    """Along the last axis, interpolating between order statistics. One sort beats numpy's repeated partition."""
    ordered = np.sort(values, axis=-1)
    position = np.asarray(probabilities) * (values.shape[-1] - 1)
    below = position.astype(int)
    low, high = ordered[..., below], ordered[..., np.minimum(below + 1, values.shape[-1] - 1)]
    return np.minimum(low + (high - low) * (position - below), high)


def forces_at(paths: RatePaths, closing: Kannisto | None, year: int, ages: Sequence[int]) -> Floats:
    """(age, path) for ages that are fitted, or closed."""
    now, top = paths.year(year), int(paths.ages[-1])
    line = closing.line(now.forces(slice(-FITTED_AGES, None))) if closing and max(ages) > top else None
    found = np.empty((len(ages), paths.count))
    for place, age in enumerate(ages):
        if closing and line is not None and age > top:
            closing.forces(line, slice(age - top - 1, age - top), out=found[place : place + 1])
        else:
            row = int(np.searchsorted(paths.ages, age))
            now.forces(slice(row, row + 1), out=found[place : place + 1])
    return found


def period_life_expectancies(paths: RatePaths, closing: Kannisto, year: int, ages: Sequence[int]) -> Floats:
    """(age, path). From the oldest age down, e(x) = q/m + (1 - q) e(x+1)."""
    found = np.empty((len(ages), paths.count))
    size = -(-paths.count // -(-paths.count // _MOST_PATHS))
    for first in range(0, paths.count, size):
        some = slice(first, first + size)
        now = paths.year(year, some)
        remaining = np.zeros(now.size)
        buffers = np.empty((2, max(1, _SLAB_CELLS // size), now.size))
        for youngest, forces in _slabs_from_oldest(now, closing, min(ages), buffers[0]):
            np.negative(forces, out=forces)
            survival = np.expm1(forces, out=buffers[1, : len(forces)])
            lived = np.divide(survival, forces, out=forces)
            survival += 1
            for row in range(len(forces) - 1, -1, -1):
                remaining *= survival[row]
                remaining += lived[row]
                if youngest + row in ages:
                    found[ages.index(youngest + row), some] = remaining
    return found


def _slabs_from_oldest(
    now: YearOfPaths, closing: Kannisto, youngest: int, buffer: Floats
) -> Iterator[tuple[int, Floats]]:
    """Each slab's first age, and its forces."""
    first_age, height = int(now.source.ages[0]), len(buffer)
    top = now.forces(slice(-FITTED_AGES, None))
    line, above = closing.line(top), closing.top_age + 1
    for end in range(LAST_AGE + 1, max(youngest, above), -height):
        start = max(end - height, youngest, above)
        yield start, closing.forces(line, slice(start - above, end - above), out=buffer[: end - start])
    below = above - FITTED_AGES
    for end in range(above, max(youngest, below), -height):
        start = max(end - height, youngest, below)
        yield start, top[start - below : end - below]
    for end in range(below, youngest, -height):
        start = max(end - height, youngest)
        yield start, now.forces(slice(start - first_age, end - first_age), out=buffer[: end - start])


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
