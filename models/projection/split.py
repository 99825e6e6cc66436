"""Single years of age from age groups, for life tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qxflow.models.arrays import Floats, Ints

FEWEST_GROUPS, WIDEST_GROUP = 3, 10
_ROUNDS, _FINAL_ROUNDS = 4, 6


@dataclass(frozen=True)
class Split:
    """Gompertz's law between the groups' middles, then Kostaki's adjustment, so each group keeps its rate.

    A `central` rate is deaths over years lived, in which a group's younger ages weigh most. Otherwise it is
    the plain mean of the forces, as it is when it comes from the group's q.
    """

    starts: Ints
    widths: Ints
    central: bool

    @cached_property
    def ages(self) -> Ints:
        return np.arange(self.starts[0], self.starts[-1] + self.widths[-1])

    @cached_property
    def interpolation(self) -> Floats:
        """(age, group): straight lines between the middles, carried on beyond the first and the last."""
        middles, rows = self.starts + (self.widths - 1) / 2, np.arange(len(self.ages))
        left = np.clip(np.searchsorted(middles, self.ages) - 1, 0, len(middles) - 2)
        share = (self.ages - middles[left]) / np.diff(middles)[left]
        matrix = np.zeros((len(rows), len(middles)))
        matrix[rows, left], matrix[rows, left + 1] = 1 - share, share
        return matrix

    def log_forces(self, grouped: Floats) -> Floats:
        """From the groups' forces, (group, year)."""
        knots = wanted = np.log(grouped)
        for _ in range(_ROUNDS):  # moving the knots first leaves almost no step between two groups
            knots = knots + np.clip(wanted - self._log_rates(self.interpolation @ knots), -1, 1)
        single = self.interpolation @ knots
        for _ in range(_FINAL_ROUNDS):
            single += np.repeat(wanted - self._log_rates(single), self.widths, axis=0)
        return single

    def _log_rates(self, log_forces: Floats) -> Floats:
        forces, firsts = np.exp(np.clip(log_forces, -300, 5)), self.starts - self.starts[0]
        lived = np.ones_like(forces)
        if self.central:
            before = np.cumsum(forces, axis=0) - forces
            before -= np.repeat(before[firsts], self.widths, axis=0)
            lived = np.exp(-before) * -np.expm1(-forces) / forces
        return np.log(np.add.reduceat(lived * forces, firsts) / np.add.reduceat(lived, firsts))
