"""Every path's period life expectancy in one year.

Within a stretch of ages, the paths usually differ by two drivers at most: a group's index and a country's,
or two neighbouring knots. Years lived and survival are then smooth functions of two numbers, so they are
worked out on a small grid and interpolated. That is good to 1e-6 years, and saves nearly every `exp`.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from qxflow.models.arrays import Flags, Floats
from qxflow.models.projection.closing import FITTED_AGES, LAST_AGE, Kannisto
from qxflow.models.projection.rate_paths import RatePaths, YearOfPaths

# Small enough to stay in the processor's cache, and large enough that threads rarely wait for Python.
_MOST_PATHS = 12_000
_SLAB_AGES = 11
_MINUS_RUNNING_SUM = -np.tri(_SLAB_AGES)
# Deaths are a difference of survival chances, which smaller forces would lose to rounding.
_LEAST_FORCE = 1e-9

_FEWEST_TO_INTERPOLATE, _ORDERS = 2000, 20
# In years: terms that are left out, and the most that the last two orders may hold.
_NEGLIGIBLE, _CONVERGED = 1e-9, 1e-7
_NODES = chebyshev.chebpts1(_ORDERS)
_GRID = np.array([np.repeat(_NODES, _ORDERS), np.tile(_NODES, _ORDERS)])
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _ORDERS - 1))
_TO_POWERS = np.column_stack(
    [
        np.pad(chebyshev.cheb2poly(unit), (0, _ORDERS - 1 - order))
        for order, unit in enumerate(np.eye(_ORDERS))
    ]
)

# From the oldest down: the first age, the years lived from there to the end of the stretch, and the survival.
Stretches = Iterator[tuple[int, Floats, Floats]]


def period_life_expectancies(paths: RatePaths, closing: Kannisto, year: int, ages: Sequence[int]) -> Floats:
    """(age, path)"""
    size = -(-paths.count // -(-paths.count // _MOST_PATHS))
    blocks = (paths.year(year, slice(first, first + size)) for first in range(0, paths.count, size))
    return np.hstack([_lives(now, closing, ages) for now in blocks])


def _lives(now: YearOfPaths, closing: Kannisto, ages: Sequence[int]) -> Floats:
    """Closing bends sharply on extreme paths. If the grid cannot follow that, it leaves them out."""
    for share in (1, 0.6):
        if interpolated := _interpolated(now, closing, ages, share):
            found, outside = _joined(interpolated[0], ages, now.size), interpolated[1]
            if outside.any():
                others = now.with_values(now.values[1:, outside])
                found[:, outside] = _joined(_stretches(others, closing, ages), ages, others.size)
            return found
    return _joined(_stretches(now, closing, ages), ages, now.size)


def _joined(stretches: Stretches, ages: Sequence[int], count: int) -> Floats:
    """Each stretch adds its own years, and discounts all later ones."""
    found, remaining = np.empty((len(ages), count)), np.zeros(count)
    for youngest, lived, survival in stretches:
        remaining *= survival
        remaining += lived
        if youngest in ages:
            found[ages.index(youngest)] = remaining
    return found


def _stretches(now: YearOfPaths, closing: Kannisto, starts: Sequence[int]) -> Stretches:
    buffers = np.empty((3, _SLAB_AGES, now.size))
    for youngest, forces in _slabs_from_oldest(now, closing, starts, buffers[0]):
        count = len(forces)
        np.maximum(forces, _LEAST_FORCE, out=forces)
        survival = np.matmul(_MINUS_RUNNING_SUM[:count, :count], forces, out=buffers[1, :count])
        np.exp(survival, out=survival)
        dying = buffers[2, :count]
        np.subtract(1, survival[0], out=dying[0])
        np.subtract(survival[:-1], survival[1:], out=dying[1:])
        dying /= forces
        yield youngest, dying.sum(axis=0), survival[-1]


def _interpolated(
    now: YearOfPaths, closing: Kannisto, ages: Sequence[int], share: float
) -> tuple[Stretches, Flags] | None:
    """Also the paths outside the grid, which spans that `share` of the oldest ages' drivers.

    None where it would not pay, or not be exact.
    """
    if type(now) is not YearOfPaths or now.wild or now.source.noise or now.size < _FEWEST_TO_INTERPOLATE:
        return None
    active = now.loadings[:, 1:] != 0
    if not (drivers := _drivers_by_stretch(active.tobytes(), len(active), int(now.source.ages[0]), *ages)):
        return None
    values = now.values[1:]
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    middle, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-100)
    oldest = list(next(iter(drivers.values())))
    half[oldest] *= share
    # Even drivers take one axis of the grid, and odd ones the other.
    grid = now.with_values(middle + half * _GRID[np.arange(len(values)) % 2])
    forces = grid.forces(slice(None))
    if not forces[-FITTED_AGES:].max() < 1:  # closing has a kink there
        return None
    forces = np.vstack([forces, grid.closed_forces(grid.line(forces[-FITTED_AGES:]))])
    rows, series = [len(forces), *(age - int(now.source.ages[0]) for age in drivers)], []
    for end, start in pairwise(rows):
        dying = -np.expm1(-forces[start:end])
        alive = np.cumprod(1 - dying, axis=0)
        chances = dying / forces[start:end]
        series.append([chances[0] + (chances[1:] * alive[:-1]).sum(axis=0), alive[-1]])
    terms = _TO_SERIES @ np.reshape(series, (-1, 2, _ORDERS, _ORDERS)) @ _TO_SERIES.T
    # An error in survival is multiplied by all later years.
    sizes = (np.abs(terms) * np.array([1, 10])[:, None, None]).max(axis=1)
    if not max(sizes[:, -2:].max(), sizes[:, :, -2:].max()) < _CONVERGED:
        return None
    scaled = (values - middle) / half
    return _evaluated(terms, sizes > _NEGLIGIBLE, drivers, scaled), (np.abs(scaled[oldest]) > 1 + 1e-9).any(
        axis=0
    )


@lru_cache(maxsize=32)
def _drivers_by_stretch(
    flags: bytes, count: int, first: int, *ages: int
) -> dict[int, tuple[int, int]] | None:
    """By each stretch's first age, from the oldest down: its even driver and its odd one."""
    active = np.frombuffer(flags, bool).reshape(count, -1).copy()
    if not active.any() or max(ages) > first + len(active) - FITTED_AGES:
        return None
    # The closed ages follow from all of the last fitted ones.
    active[-FITTED_AGES:] = active[-FITTED_AGES:].any(axis=0)
    if max(active[:, parity::2].sum(axis=1).max() for parity in (0, 1)) > 1:
        return None
    numbers, found, held = np.arange(active.shape[1]) + 1, {}, [0, 0]
    by_age = np.column_stack([active[:, parity::2] @ numbers[parity::2] for parity in (0, 1)]).tolist()
    for age in range(first + len(active) - 1, min(ages) - 1, -1):
        pairs = list(zip(held, by_age[age - first], strict=True))
        if age + 1 in ages or any(old and new and old != new for old, new in pairs):
            found[age + 1], held = (max(held[0] - 1, 0), max(held[1] - 1, 0)), by_age[age - first]
        else:
            held = [old or new for old, new in pairs]
    return found | {min(ages): (max(held[0] - 1, 0), max(held[1] - 1, 0))}


def _evaluated(
    terms: Floats, needed: Flags, drivers: dict[int, tuple[int, int]], scaled: Floats
) -> Stretches:
    needed[:, 0, 0] = True
    orders = [np.max(np.nonzero(own), axis=1) + 1 for own in needed]
    most = np.zeros(len(scaled), int)
    np.maximum.at(most, np.array(list(drivers.values())), np.array(orders))
    powers: dict[int, Floats] = {}
    for (age, pair), own, (rows, columns) in zip(drivers.items(), terms, orders, strict=True):
        powers = {one: powers[one] if one in powers else _powers(scaled[one], most[one]) for one in pair}
        own = _TO_POWERS[:rows, :rows] @ own[:, :rows, :columns] @ _TO_POWERS[:columns, :columns].T
        first, second = powers[pair[0]][:rows], powers[pair[1]][:columns]
        if rows > columns:
            own, first, second = own.mT, second, first
        inner = (own.reshape(-1, len(second)) @ second).reshape(2, len(first), -1)
        lived, survival = np.einsum("kip,ip->kp", inner, first)
        yield age, lived, survival


def _powers(values: Floats, count: int) -> Floats:
    powers, known = np.empty((max(count, 2), len(values))), 1
    powers[0], powers[1] = 1, values
    while (more := min(known, count - 1 - known)) > 0:
        np.multiply(powers[1 : more + 1], powers[known], out=powers[known + 1 : known + 1 + more])
        known += more
    return powers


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
