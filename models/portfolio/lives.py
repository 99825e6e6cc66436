"""The lives that a valuation follows: each whole age under each table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.basis import AGES, Grid
from qxflow.models.portfolio.points import SEXES

# The groups that stand for a spouse while the member lives, and after.
SPOUSE, WIDOW = -1, -2
# The life that never dies, which makes one life a pair, and a certain payment one too.
NOBODY = 0
# By sex and group.
Tables = Mapping[tuple[str, int], Grid]


@dataclass(frozen=True)
class Lives:
    """From 1 January of `year`, for `steps` years. A group without a table of its own has that of group 0."""

    tables: Tables
    year: int
    steps: int

    @cached_property
    def rates(self) -> Floats:
        """q, (life, step). The last lives have no table."""
        known = [table.cohorts(self.year, self.steps) for table in self.tables.values()]
        return np.vstack([np.zeros(self.steps), *known, np.full((len(AGES), self.steps), np.nan)])

    @cached_property
    def survival(self) -> Floats:
        """(life, whole years from now), with a column more than `rates`."""
        return np.hstack([np.ones((len(self.rates), 1)), np.cumprod(1 - self.rates, axis=1)])

    def number(self, sex: Ints, group: Ints | int, age: Floats) -> Ints:
        places = {key: place for place, key in enumerate(self.tables)}

        def place(name: str, own: int) -> int:
            choices = [
                (sex, group) for group in (own, SPOUSE if own == WIDOW else 0, 0) for sex in (name, "total")
            ]
            return next((places[key] for key in choices if key in places), len(places))

        lookup = np.array(
            [[place(name, own) for own in range(WIDOW, int(np.max(group, initial=0)) + 1)] for name in SEXES]
        )
        return 1 + len(AGES) * lookup[sex, group - WIDOW] + np.minimum(age, AGES[-1]).astype(np.int64)

    def table_and_age(self, lives: Ints) -> tuple[Ints, Ints]:
        return np.divmod(lives - 1, len(AGES))

    def widowed(self, member: Ints, spouse: Ints, widow: Ints) -> Floats:
        """The chance that the spouse lives and the member does not, (pair, whole years from now)."""
        both = self.survival[member] * self.survival[spouse]
        if (spouse == widow).all():
            return self.survival[spouse] - both
        bereaved = (both[:, :-1] * self.rates[member] * (1 - self.rates[spouse])).T
        staying, found = (1 - self.rates[widow]).T, np.zeros(both.shape[::-1])
        for step in range(self.steps):
            found[step + 1] = found[step] * staying[step] + bereaved[step]
        return found.T
