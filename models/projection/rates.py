"""A table of rates by age and year: what every step of a projection takes and gives."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.declaration import Link
from qxflow.models.projection.closing import LAST_AGE, Kannisto
from qxflow.models.projection.life_table import death_probability, from_force, to_force
from qxflow.models.projection.split import Split


@dataclass(frozen=True)
class Rates:
    """`predictor` (age, year) is the link of the rate at the fitted ages.

    `closing` gives the older ages from those. A step that also acts on the older ages leaves its effect on
    their log rates in `closed_shift`. Age groups have no closing, and are `split` for life tables.
    """

    link: Link
    ages: Ints
    widths: Ints
    years: Ints
    predictor: Floats
    closing: Kannisto | None = None
    closed_shift: Floats | None = None
    split: Split | None = None
    # (closed age, top age): how the closed log rates follow a path's, if not by `closing`.
    response: Floats | None = None

    @property
    def all_ages(self) -> Ints:
        return np.arange(self.ages[0], LAST_AGE + 1) if self.closing else self.ages

    def single(self) -> "Rates":
        """By single year of age, which life tables need."""
        if not self.split:
            return self
        ages, logs = self.split.ages, self.split.log_forces(self.fitted_forces())
        return Rates(
            "log",
            ages,
            np.ones_like(ages),
            self.years,
            logs,
            Kannisto(int(ages[-1])),
            self.closed_shift,
            response=self.response,
        )

    def at(self, year: int) -> Floats:
        return self.predictor[:, np.searchsorted(self.years, year)]

    def only(self, years: Flags | slice) -> Self:
        shift = None if self.closed_shift is None else self.closed_shift[:, years]
        return replace(self, years=self.years[years], predictor=self.predictor[:, years], closed_shift=shift)

    def between(self, first: int, last: int = 10**6) -> Self:
        return self.only(slice(*np.searchsorted(self.years, [first, last + 1])))

    def then(self, later: "Rates") -> Self:
        """These rates, up to the year in which `later` takes over."""
        if not len(later.years):
            return self
        earlier, shift = self.only(self.years < later.years[0]), None
        if earlier.closed_shift is not None or later.closed_shift is not None:
            shift = np.hstack([earlier._shift(), later._shift()])
        years = np.concatenate([earlier.years, later.years])
        return replace(
            self,
            years=years,
            predictor=np.hstack([earlier.predictor, later.predictor]),
            closed_shift=shift,
            response=later.response,
        )

    def _shift(self) -> Floats:
        top = self.ages[-1] + self.widths[-1] - 1
        none = np.zeros((max(LAST_AGE - top, 0), len(self.years)))
        return none if self.closed_shift is None else self.closed_shift

    def fitted_forces(self) -> Floats:
        return to_force(self.link, self.predictor, self.widths)

    def with_forces(self, forces: Floats) -> Self:
        """With other forces at the fitted ages."""
        return replace(self, predictor=from_force(self.link, forces, self.widths))

    def closed_logs(self) -> Floats:
        """The log forces above the fitted ages."""
        single = self.single()
        return np.log(single.forces()[len(single.ages) :])

    def with_closed(self, logs: Floats) -> Self:
        return replace(self, closed_shift=logs - replace(self, closed_shift=None).closed_logs())

    def forces(self) -> Floats:
        """The yearly force of mortality at `all_ages`."""
        if not self.closing:
            return self.fitted_forces()
        forces = self.closing.close(self.fitted_forces())
        if self.closed_shift is not None:
            forces[len(self.ages) :] *= np.exp(self.closed_shift)
        return forces

    def probabilities(self) -> Floats:
        """q at `all_ages`."""
        return death_probability(self.forces(), np.ones_like(self.all_ages) if self.closing else self.widths)
