"""Observations of one sex on a population x age x year grid."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.likelihood import Likelihood


@dataclass(frozen=True)
class Surface:
    """`events`, `sizes`, `seen` and `weights` are (population, age, year).

    A cell that is not `seen` has weight 0, no events and size 1, so no arithmetic meets a missing value.
    `weights` already include `year_weights`, which the dynamics need on their own. `counted` is false
    for rates and life tables, whose sizes are no head counts.
    """

    populations: tuple[str, ...]
    sex: str
    ages: Ints
    widths: Ints
    years: Ints
    events: Floats
    sizes: Floats
    seen: Flags
    weights: Floats
    year_weights: Floats
    likelihood: Likelihood
    counted: bool = True

    def select(self, population: str) -> Self:
        place = self.populations.index(population)
        one = slice(place, place + 1)
        return replace(self._cut(one), populations=(population,))

    def _cut(self, where: slice | tuple[slice, ...]) -> Self:
        events, sizes, weights = self.events[where], self.sizes[where], self.weights[where]
        return replace(self, events=events, sizes=sizes, seen=self.seen[where], weights=weights)

    def between(self, first: int, last: int) -> Self:
        kept = slice(int(np.searchsorted(self.years, first)), int(np.searchsorted(self.years, last, "right")))
        cut = self._cut((slice(None), slice(None), kept))
        return replace(cut, years=self.years[kept], year_weights=self.year_weights[kept])

    def clipped_weights(self, clip: int) -> Floats:
        """The weights, with 0 for the `clip` oldest and the `clip` youngest cohorts."""
        if not clip:
            return self.weights
        cohorts = self.years - self.ages[:, None]
        return self.weights * ((cohorts >= cohorts.min() + clip) & (cohorts <= cohorts.max() - clip))

    def crude(self) -> Floats:
        """Observed rates (m for the log link, q for the logit), NaN where the weight is 0."""
        return np.where(self.weights > 0, self.likelihood.crude(self.events, self.sizes), np.nan)
