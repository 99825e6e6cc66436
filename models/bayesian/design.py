"""What the sampler needs to know of a declaration: each term's factors, and each index's labels and rules."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.declaration import LEVEL_RULES, Model
from qxflow.models.fitting.layout import age_function
from qxflow.models.information import cohort_places, largest_by_cohort
from qxflow.models.process import Process


@dataclass(frozen=True)
class Part:
    """One term. `age` and `index` name its parameters. `degree` counts the polynomials that its rule
    removes.
    """

    age: str | None
    index: str | None
    cohort: bool
    trend: bool
    degree: int


@dataclass(frozen=True)
class Design:
    """All that decides the shape of the density, so populations with one design share a compilation."""

    parts: tuple[Part, ...]
    cohort: Process | None
    negative_binomial: bool

    @property
    def indexed(self) -> list[Part]:
        return [part for part in self.parts if part.index]

    @property
    def periods(self) -> list[Part]:
        return [part for part in self.indexed if not part.cohort]

    @property
    def cohorts(self) -> list[Part]:
        return [part for part in self.indexed if part.cohort]

    def shares_trend(self, part: Part) -> bool:
        """Whether a period index with a free loading can trade its trend with a cohort index."""
        return bool(
            part.age and not part.cohort and part.degree < 2 and any(own.degree < 2 for own in self.cohorts)
        )


class Data(NamedTuple):
    """The first three are (age, year). `fixed` is each term's age function, and `born` each cell's cohort."""

    deaths: Any
    exposure: Any
    weights: Any
    fixed: Any
    born: Any
    # By year, the log of 1 / phi that provisional cells are held to, so that they leave phi alone. Else NaN.
    held_log_inverse_size: Any = None


def design_of(model: Model, cohort: Process | None, negative_binomial: bool) -> Design:
    parts = []
    for term in model.terms:
        index = term.period or term.cohort
        degree = LEVEL_RULES.get(model.constraints.get(index or "", ""), 0)
        parts.append(
            Part(
                term.age if isinstance(term.age, str) else None, index, bool(term.cohort), term.trend, degree
            )
        )
    return Design(tuple(parts), cohort, negative_binomial)


def sampled_labels(weights: Floats, ages: Ints, years: Ints) -> tuple[Ints, Ints]:
    """The years and the cohorts up to the last that count. Later ones are forecast."""
    years = years[: np.flatnonzero(weights.any(axis=0))[-1] + 1]
    seen = np.flatnonzero(largest_by_cohort(weights[:, : len(years)]))
    return years, years[0] - ages[-1] + np.arange(seen[0], seen[-1] + 1)


def data_of(model: Model, cells: tuple[Floats, Floats, Floats], ages: Ints, years: Ints) -> Data:
    """`cells` are deaths, exposure and weights."""
    years, cohorts = sampled_labels(cells[2], ages, years)
    born = cohort_places(len(ages), len(years)) + years[0] - ages[-1] - cohorts[0]
    fixed = np.array([age_function(model, number, ages) for number in range(len(model.terms))])
    return Data(*(own[:, : len(years)] for own in cells), fixed, np.clip(born, 0, len(cohorts) - 1))  # type: ignore[call-arg]
