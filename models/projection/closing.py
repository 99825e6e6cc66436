"""Kannisto closing: continue the logit of the force of mortality as a straight line to age 120."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.projection.split import FEWEST_GROUPS, WIDEST_GROUP

LAST_AGE = 120
FITTED_AGES = 11
# Below this the line would be drawn from ages that do not yet show the old-age slope.
LOWEST_TOP_AGE = 80
CEILING = 0.99


def why_not_closable(ages: Ints, widths: Ints) -> str | None:
    top = ages[-1] + widths[-1] - 1
    if top < LOWEST_TOP_AGE:
        return f"the ages end at {top}, below {LOWEST_TOP_AGE}"
    if widths.max() > WIDEST_GROUP:
        return f"an age group is wider than {WIDEST_GROUP} years"
    if (ages[:-1] + widths[:-1] != ages[1:]).any():
        return "the age groups leave gaps"
    if widths.sum() < FITTED_AGES:
        return f"there are fewer than {FITTED_AGES} ages"
    if len(ages) < FEWEST_GROUPS:
        return f"there are fewer than {FEWEST_GROUPS} age groups"
    return None


@dataclass(frozen=True)
class Kannisto:
    top_age: int

    @cached_property
    def _regression(self) -> Floats:
        centred = np.arange(FITTED_AGES) - (FITTED_AGES - 1) / 2
        return np.vstack([np.full(FITTED_AGES, 1 / FITTED_AGES), centred / (centred @ centred)])

    @cached_property
    def _design(self) -> Floats:
        beyond = np.arange(self.top_age + 1, LAST_AGE + 1) - (self.top_age - (FITTED_AGES - 1) / 2)
        return np.column_stack([np.ones(len(beyond)), beyond])

    @property
    def extra_ages(self) -> int:
        return len(self._design)

    def line(self, top: Floats) -> Floats:
        """Level and slope of ln(1/m - 1), from the forces at the last fitted ages: (age, ...)."""
        if not top.max() < 1:
            top = np.where(top >= 1, CEILING, top)
        odds = np.reciprocal(top)
        odds -= 1
        if odds[0].size < 1000 or not 1e-6 < odds.min() <= odds.max() < 1e6:
            return self._regression @ np.log(odds, out=odds)
        # The regression's weights are whole multiples, so two logs of products do for eleven.
        middle = FITTED_AGES // 2
        ratio, tilt = np.ones((2, *odds.shape[1:]))
        for away in range(middle, 0, -1):
            ratio *= odds[middle + away] / odds[middle - away]
            tilt *= ratio
        return np.array(
            [np.log(odds.prod(axis=0)) / FITTED_AGES, np.log(tilt) * self._regression[1, middle + 1]]
        )

    def forces(self, line: Floats, rows: slice = slice(None), out: Floats | None = None) -> Floats:
        """The forces at `rows` of the ages above the top."""
        out = np.matmul(self._design[rows], line, out=out)
        if np.abs(line).max() > 15:  # keep exp finite on absurd paths; the force is 0 or 1 either way
            np.clip(out, -300, 300, out=out)
        np.exp(out, out=out)
        out += 1
        return np.reciprocal(out, out=out)

    def close(self, forces: Floats) -> Floats:
        return np.vstack([forces, self.forces(self.line(forces[-FITTED_AGES:]))])
