"""Reduce simulated rates to life expectancies, annuities and rates at chosen ages."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.projection.closing import FITTED_AGES, LAST_AGE, Kannisto
from qxflow.models.projection.rate_paths import RatePaths, YearOfPaths

# Small enough to stay in the processor's cache, and large enough that threads rarely wait for Python.
_MOST_PATHS = 12_000
_SLAB_AGES = 11
_MINUS_RUNNING_SUM = -np.tri(_SLAB_AGES)
# Deaths are a difference of survival chances, which smaller forces would lose to rounding.
_LEAST_FORCE = 1e-9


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


def period_life_expectancies(paths: RatePaths, closing: Kannisto, year: int, ages: Sequence[int]) -> Floats:
    """(age, path). From the oldest down, a slab of ages adds its own years and discounts all later ones."""
    found = np.empty((len(ages), paths.count))
    size = -(-paths.count // -(-paths.count // _MOST_PATHS))
    for first in range(0, paths.count, size):
        some = slice(first, first + size)
        now = paths.year(year, some)
        remaining = np.zeros(now.size)
        buffers = np.empty((3, _SLAB_AGES, now.size))
        for youngest, forces in _slabs_from_oldest(now, closing, ages, buffers[0]):
            count = len(forces)
            np.maximum(forces, _LEAST_FORCE, out=forces)
            survival = np.matmul(_MINUS_RUNNING_SUM[:count, :count], forces, out=buffers[1, :count])
            np.exp(survival, out=survival)
            dying = buffers[2, :count]
            np.subtract(1, survival[0], out=dying[0])
            np.subtract(survival[:-1], survival[1:], out=dying[1:])
            dying /= forces
            remaining *= survival[-1]
            remaining += dying.sum(axis=0)
            if youngest in ages:
                found[ages.index(youngest), some] = remaining
    return found


def _slabs_from_oldest(
    now: YearOfPaths, closing: Kannisto, ages: Sequence[int], buffer: Floats
) -> Iterator[tuple[int, Floats]]:
    """Each slab's first age, and its forces. Each of `ages` starts a slab."""
    first_age, above = int(now.source.ages[0]), closing.top_age + 1
    top, below = now.forces(slice(-FITTED_AGES, None)), above - FITTED_AGES
    line = now.line(top)
    edges = sorted({edge for edge in (*ages, below, above, LAST_AGE + 1) if edge >= min(ages)}, reverse=True)
    for high, low in pairwise(edges):
        for end in range(high, low, -_SLAB_AGES):
            start = max(end - _SLAB_AGES, low)
            if start >= above:
                yield (
                    start,
                    now.closed_forces(line, slice(start - above, end - above), out=buffer[: end - start]),
                )
            elif start >= below:
                yield start, top[start - below : end - below]
            else:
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
