"""Cohort-fade for targets in a group, where each cell is either there or absent."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from qxflow.models.arrays import Flags, Floats
from qxflow.models.cohort_fade import recipe
from qxflow.models.cohort_fade.recipe import Counts
from qxflow.models.outlook import Outlook

# In the group, a member counts for at most so many deaths a year.
LARGEST_MEMBER = 100_000.0


@dataclass(frozen=True)
class Estimate:
    """`terms` are by age, under the symbols of the formulas."""

    terms: dict[str, Floats]
    outlook: Outlook


@dataclass(frozen=True)
class _Pooled:
    """The group's L, C and J, and the cells (age, year) that all members have, on which J rests."""

    long_run: Floats
    generations: Floats
    level: Floats
    shared: Flags


class Group:
    """`counts` are by sex. A user's `long_term` improvement by age replaces the group's."""

    def __init__(self, counts: Mapping[str, Counts], long_term: Floats | None, largest: float) -> None:
        self.counts, self.long_term, self.largest = counts, long_term, largest
        # A total would count everyone twice.
        self.sexes = [sex for sex in counts if sex != "total"] or list(counts)
        self._pooled, self._sizes = cache(self._pool), cache(self._capped_sizes)

    def estimate(self, place: int, sex: str) -> Estimate:
        """Of one member, from its own years. The others' later years are ignored."""
        member = self.counts[sex].member(place)
        counted = np.flatnonzero(member.there.any(axis=(0, 1)))
        first, end = int(counted[0]), int(counted[-1]) + 1
        own, group = member.between(first, end), self._pooled(sex, first, end)
        long_run = recipe.long_run(own)
        generations, history = (
            recipe.generations(own, long_run),
            recipe.levels(*own.summed(own.there), long_run),
        )

        comparable = own.between(0, group.shared.shape[1])
        deaths, exposure = comparable.summed(comparable.there & group.shared)
        compared = exposure.sum(axis=1) > 0
        gap = np.where(compared, recipe.levels(deaths, exposure, long_run)[:, -1] - group.level, 0)
        smoothed = recipe.smoothed_gap(gap, compared)
        pace, long_term = recipe.blend(generations, group.generations, smoothed), self.long_term
        if long_term is None:
            long_term = np.mean([self._pooled(one, first, end).long_run for one in self.sexes], axis=0).clip(
                0
            )
        terms = {"L": long_run, "C": generations, "J": history[:, -1], "LG": group.long_run}
        terms |= {"CG": group.generations, "JG": group.level, "gap": gap, "smoothed_gap": smoothed}
        terms |= {"R": pace, "Lambda": long_term}
        earlier = history[:, :1] + np.outer(long_run, np.arange(first, 0, -1))
        return Estimate(terms, Outlook(np.hstack([earlier, history]), pace, long_term))

    def _pool(self, sex: str, first: int, end: int) -> _Pooled:
        counts = self.counts[sex].between(first, end).scaled(self._sizes(end))
        long_run = recipe.long_run(counts)
        # A member that never has an age is not waited for there.
        members = counts.there.max(axis=2, keepdims=True).sum(axis=0)
        shared = counts.there.sum(axis=0) == np.maximum(members, 1)
        shared = shared[:, : shared.shape[1] - int(shared.any(axis=0)[::-1].argmax())]
        common = counts.between(0, shared.shape[1])
        level = recipe.levels(*common.summed(common.there & shared), long_run)[:, -1]
        return _Pooled(long_run, recipe.generations(counts, long_run), level, shared)

    def _capped_sizes(self, end: int) -> Floats:
        """By member, from the deaths of all sexes at each age's last cell that is there."""
        deaths = np.zeros(len(self.counts[self.sexes[0]].there))
        for sex in self.sexes:
            counts = self.counts[sex].between(0, end)
            last = end - 1 - counts.there[..., ::-1].argmax(axis=2, keepdims=True)
            deaths += np.take_along_axis(np.where(counts.there, counts.deaths, 0), last, axis=2).sum(
                axis=(1, 2)
            )
        return np.minimum(self.largest / np.maximum(deaths, 1), 1) if len(deaths) > 1 else np.ones(1)
