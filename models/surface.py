"""Observations of one sex on a population x age x year grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.information import unclipped
from qxflow.models.likelihood import Likelihood


@dataclass(frozen=True)
class Surface:
    """`events`, `sizes`, `seen`, `weights` and `shares` are (population, age, year).

    A cell that is not `seen` has weight 0, no events and size 1, so no arithmetic meets a missing value.
    `weights` go into the likelihood. `shares` are what the study leaves of each cell, from 0 to 1: a cell
    without exposure has weight 0, yet nothing is lost there. `counted` is false for rates and life tables,
    whose sizes are no head counts.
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
    shares: Floats
    likelihood: Likelihood
    counted: bool = True
    # The cells that a nowcast made. They are smoother than observed ones, so they tell nothing of dispersion.
    provisional: Flags | None = None

    def select(self, population: str) -> Self:
        place = self.populations.index(population)
        one = slice(place, place + 1)
        return replace(self._cut(one), populations=(population,))

    def _cut(self, where: slice | tuple[slice, ...]) -> Self:
        names: tuple[str, ...] = ("events", "sizes", "seen", "weights", "shares")
        names += () if self.provisional is None else ("provisional",)
        return replace(self, **{name: getattr(self, name)[where] for name in names})

    def between(self, first: int, last: int) -> Self:
        kept = slice(int(np.searchsorted(self.years, first)), int(np.searchsorted(self.years, last, "right")))
        return replace(self._cut((slice(None), slice(None), kept)), years=self.years[kept])

    @cached_property
    def presence(self) -> Floats:
        """The shares against the largest at that age: a weight that every year has says nothing of one."""
        return self.shares / np.maximum(self.shares.max(axis=2, keepdims=True), 1e-300)

    def clipped_weights(self, clip: int, useful: Floats | float = 1.0) -> Floats:
        """The weights, without the `clip` oldest and the `clip` youngest cohorts that have any.

        A year's cells count as far as the year is `useful`.
        """
        if not clip:
            return self.weights * useful
        there = self.presence * useful
        return self.weights * useful * np.minimum(unclipped(there, clip) / np.maximum(there, 1e-300), 1)

    def crude(self) -> Floats:
        """Observed rates (m for the log link, q for the logit), NaN where the weight is 0."""
        return np.where(self.weights > 0, self.likelihood.crude(self.events, self.sizes), np.nan)
