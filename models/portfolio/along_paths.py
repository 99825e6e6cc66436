"""A portfolio's total along simulated paths.

The value paid in each year is tied to the chance of its condition at the two ends of that year. The total is
then a sum of products of survival chances, which is exact on the best estimate and quick on any other.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.legs import Condition
from qxflow.models.portfolio.lives import NOBODY, Lives

# Given a step and a table's number: each path's force of mortality over the best estimate's, (age, path).
Ratios = Callable[[int, int], Floats]
_NEGLIGIBLE = 1e-12


class Sensitivity:
    """Gathers the weight of S(first, k) S(second, k), at row k x lives + first and column second."""

    def __init__(self, lives: Lives) -> None:
        self.lives, self.count = lives, len(lives.rates)
        self.weights = sparse.csr_array((self.count * (lives.steps + 1), self.count))

    def add_streams(
        self, condition: Condition, first: Ints, second: Ints, present: Floats, late: Floats
    ) -> None:
        """`present` (stream, year) is the value paid, and `late` that times the moment within the year."""
        streams, years = np.nonzero(present > _NEGLIGIBLE * np.nansum(present))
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
        one, other = (self.lives.survival[who, years] for who in (first, second))
        return other * (1 - one if condition == "widowed" else one)

    def _add(self, condition: Condition, first: Ints, second: Ints, years: Ints, weights: Floats) -> None:
        weights = np.where(weights < 1e200, weights, 0)  # a condition that the best estimate rules out
        if condition == "widowed":
            self._add("alive", second, np.full_like(second, NOBODY), years, weights)
            weights = -weights
        self.weights += sparse.coo_array((weights, (years * self.count + first, second)), self.weights.shape)

    @property
    def last_step(self) -> int:
        return int(self.weights.nonzero()[0].max(initial=0)) // self.count

    def totals(self, ratios: Ratios, paths: int) -> Floats:
        rows, columns = self.weights.nonzero()
        needed = np.zeros(self.count, dtype=np.int64)
        for who in (rows % self.count, columns):
            np.maximum.at(needed, who, rows // self.count + 1)
        # Those needed longest come first, so each year works on the top rows.
        used = np.argsort(-needed, kind="stable")[: np.count_nonzero(needed)]
        tables, ages = self.lives.table_and_age(used)
        forces = -np.log1p(-np.minimum(np.nan_to_num(self.lives.rates[used]), 1 - 1e-16))
        survival, totals = np.ones((len(used), paths)), np.zeros(paths)
        for step in range(needed.max()):
            now = np.count_nonzero(needed > step)
            weights = self.weights[step * self.count + used[:now]][:, used[:now]]
            dense = weights.nnz > now**2 / 25
            totals += np.einsum(
                "lp,lp->p", survival[:now], (weights.toarray() if dense else weights) @ survival[:now]
            )
            going = (needed[used] > step + 1) & (used != NOBODY)
            for table in np.unique(tables[going]):
                own, ratio = np.flatnonzero(going & (tables == table)), ratios(step, int(table))
                moved = ratio[np.minimum(ages[own] + step, len(ratio) - 1)]
                moved *= -forces[own, step, None]
                survival[own] *= np.exp(moved, out=moved)
        return totals
