"""A portfolio's total along simulated paths.

The value paid in each year is tied to the chance of its condition at the two ends of that year. The total is
then a sum of products of survival chances, which is exact on the best estimate and quick on any other.

Only plain lives on a few stand-in tables are followed along the paths. Any other life moves with the
stand-in of its age, by as much more or less as its mortality is heavier or lighter.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy import sparse

from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.basis import AGES, Grid
from qxflow.models.portfolio.legs import Condition
from qxflow.models.portfolio.lives import NOBODY, LifeTables, Lives

# Given a step and a stand-in table's number: each path's force of mortality over the best estimate's,
# (age, path).
Ratios = Callable[[int, int], Floats]
_NEGLIGIBLE = 1e-12
# A path's distance from the best estimate grows about as this power of time.
_SPREADING = 0.75


def _forces(rates: Floats) -> Floats:
    return -np.log1p(-np.minimum(np.nan_to_num(rates), 1 - 1e-16))


class Sensitivity:
    """Gathers the weight of S(first, k) S(second, k), at row k x lives + first and column second.

    `stand_ins` default to the tables themselves. `stand_in_of` gives one's number by a table's place.
    """

    def __init__(
        self, tables: LifeTables, stand_ins: Sequence[Grid] = (), stand_in_of: Sequence[int] = ()
    ) -> None:
        stand_ins = stand_ins or [table.rates for table in tables.tables]
        self._stand_in_of = np.array([*(stand_in_of or range(len(stand_ins))), 0])
        rates, ages = [np.zeros((1, tables.steps))], AGES[:, None] + np.arange(tables.steps)
        for grid in stand_ins:
            met = grid.cohorts(tables.when, tables.steps)
            rates.append(np.where(np.isnan(met), grid.met_from(tables.when, ages), met))
        self.stand_in_rates = np.vstack(rates)
        self.count = len(self.stand_in_rates)
        self.weights = sparse.csr_array((self.count * (tables.steps + 1), self.count))

    def fresh(self) -> Self:
        """Give one with the same stand-ins and no weights, for another part of the book."""
        other = copy(self)
        other.weights = sparse.csr_array(self.weights.shape)
        return other

    def follow(self, lives: Lives) -> None:
        """Take the lives that the next weights belong to: S(life) = fixed + slope x S(its stand-in)."""
        self._lives, self._slope, self._fixed = lives, None, None
        self._standing = 1 + len(AGES) * self._stand_in_of[lives.tables] + lives.ages
        self._standing[NOBODY] = NOBODY
        theirs = self.stand_in_rates[self._standing]
        if not (np.abs(lives.rates - theirs) > 0).any():
            return
        spread = (np.arange(lives.steps) + 1) ** _SPREADING
        heavier = np.cumsum(_forces(lives.rates) * spread, axis=1)
        heavier /= np.maximum(np.cumsum(_forces(theirs) * spread, axis=1), 1e-300)
        lasting = np.cumprod(1 - theirs, axis=1)
        heavier[(lasting < _NEGLIGIBLE) | (lasting == 1)] = 0
        heavier[NOBODY] = 1
        self._slope = np.ones_like(lives.survival)
        self._slope[:, 1:] = heavier * lives.survival[:, 1:] / np.maximum(lasting, _NEGLIGIBLE)
        self._fixed = np.zeros_like(lives.survival)
        self._fixed[:, 1:] = (1 - heavier) * lives.survival[:, 1:]

    def add_streams(
        self, condition: Condition, first: Ints, second: Ints, present: Floats, late: Floats
    ) -> None:
        """`present` (stream, year) is the value paid, and `late` that times the moment within the year."""
        streams, years = np.nonzero(np.abs(present) > _NEGLIGIBLE * np.nansum(np.abs(present)))
        first, second, values = first[streams], second[streams], present[streams, years]
        now, then = (self._chance(condition, first, second, years + step) for step in (0, 1))
        moment = late[streams, years] / values
        shares: tuple[Floats | int, ...] = (1, -1) if condition == "dying" else (1 - moment, moment)
        scale = values / np.maximum(shares[0] * now + shares[1] * then, 1e-300)
        for step, share in enumerate(shares):
            self._add(condition, first, second, years + step, scale * share)

    def add(self, condition: Condition, first: Ints, second: Ints, years: Ints, values: Floats) -> None:
        """For values that depend on the condition in one year alone."""
        chances = np.maximum(self._chance(condition, first, second, years), 1e-300)
        self._add(condition, first, second, years, values / chances)

    def _chance(self, condition: Condition, first: Ints, second: Ints, years: Ints) -> Floats:
        of_first, of_second = (self._lives.survival[who, years] for who in (first, second))
        return of_second * (1 - of_first if condition == "widowed" else of_first)

    def _add(self, condition: Condition, first: Ints, second: Ints, years: Ints, weights: Floats) -> None:
        weights = np.where(
            np.abs(weights) < 1e200, weights, 0
        )  # a condition that the best estimate rules out
        nobody = np.full_like(second, NOBODY)
        if condition == "widowed":
            self._add("alive", second, nobody, years, weights)
            weights = -weights

        def terms(lives: Ints) -> list[tuple[Ints, Floats | int]]:
            if self._slope is None or self._fixed is None or not lives.any():
                return [(self._standing[lives], 1)]
            return [(self._standing[lives], self._slope[lives, years]), (nobody, self._fixed[lives, years])]

        for rows, of_first in terms(first):
            for columns, of_second in terms(second):
                places = (years * self.count + rows, columns)
                self.weights += sparse.coo_array((weights * of_first * of_second, places), self.weights.shape)

    @property
    def last_step(self) -> int:
        return int(self.weights.nonzero()[0].max(initial=0)) // self.count


def totals_along(parts: Sequence[Sensitivity], ratios: Ratios, paths: int) -> Floats:
    """Give (part, path) the total of each part of a book. The parts have the same stand-ins."""
    count = parts[0].count
    needed = np.zeros(count, dtype=np.int64)
    for rows, columns in (part.weights.nonzero() for part in parts):
        for who in (rows % count, columns):
            np.maximum.at(needed, who, rows // count + 1)
    used = np.flatnonzero(needed)
    tables, ages = np.divmod(used - 1, len(AGES))
    places = np.zeros(count, dtype=np.int64)
    places[used] = np.arange(len(used))
    forces = _forces(parts[0].stand_in_rates[used])
    survival, totals = np.ones((len(used), paths)), np.zeros((len(parts), paths))
    for step in range(needed.max()):
        for total, part in zip(totals, parts, strict=True):
            total += _paid(part.weights[step * count : (step + 1) * count], places, survival)
        going = (needed[used] > step + 1) & (used != NOBODY)
        for table in np.unique(tables[going]):
            lives, ratio = np.flatnonzero(going & (tables == table)), ratios(step, int(table))
            moved = ratio[np.minimum(ages[lives] + step, len(ratio) - 1)]
            moved *= -forces[lives, step, None]
            survival[lives] *= np.exp(moved, out=moved)
    return totals


def _paid(weights: sparse.csr_array, places: Ints, survival: Floats) -> Floats:
    """Give each path's sum of weight x S(first) x S(second). `places` are the lives' rows in `survival`.

    A pair counts the same in either order. With the lower number first, men and women make one small block.
    """
    pairs = weights.tocoo()
    first, second = np.minimum(pairs.row, pairs.col), np.maximum(pairs.row, pairs.col)
    alone, count = first == NOBODY, len(survival)
    singles = sparse.csr_array((pairs.data[alone], (first[alone], places[second[alone]])), (1, count))
    (rows, in_rows), (columns, in_columns) = (
        np.unique(places[who[~alone]], return_inverse=True) for who in (first, second)
    )
    couples = sparse.csr_array((pairs.data[~alone], (in_rows, in_columns)), (len(rows), len(columns)))
    is_dense = couples.nnz > len(rows) * len(columns) / 25
    by_first = (couples.toarray() if is_dense else couples) @ survival[columns]
    return (singles @ survival)[0] + np.einsum("lp,lp->p", survival[rows], by_first)
