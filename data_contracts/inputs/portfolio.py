"""A portfolio as read, each part with the settings that go with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Self

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.study.portfolio import ExperienceSection, Improving
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.cash_flows import Terms
from qxflow.models.portfolio.points import FOR_LIFE, Points, distinct_rows

BySex = Mapping[str, Grid]


def group_label(factors: Sequence[str], levels: Sequence[str]) -> str:
    return ", ".join(f"{factor} {level}" for factor, level in zip(factors, levels, strict=True))


@dataclass(frozen=True)
class Members:
    """Where `born` or `spouse_born`, a point holds minus the year of birth in place of the age.

    `groups` name the rating classes from 1. A row stands for `counts` members. It is `older` if it is the
    share of them that is valued at the next whole age. `lines` are in the file, if that is at hand.
    `start_years` are when payment or cover starts, to the month, and 0 where the file does not say.
    """

    name: str
    points: Points
    born: Flags
    spouse_born: Flags
    groups: tuple[str, ...]
    counts: Floats
    older: Flags
    lines: Ints | None = None
    start_years: Floats | None = None

    def at(self, year: int) -> Points:
        """On 1 January. From a start date, a term and a guarantee have run off, or payment is yet to come."""
        points = replace(
            self.points,
            age=self.points.age + year * self.born,
            spouse_age=self.points.spouse_age + year * self.spouse_born,
        )
        if self.start_years is None:
            return points
        by_age = np.where(points.start_age > 0, points.start_age - points.age, -np.inf)
        ahead = np.where(self.has_start_date, np.maximum(self.start_years - year, by_age), 0)
        elapsed = np.maximum(-ahead, 0)
        term = np.where(points.term < FOR_LIFE, points.term - elapsed, points.term)
        return replace(
            points,
            start_age=np.where(self.has_start_date, -np.maximum(ahead, 0), points.start_age),
            term=np.maximum(term, 0),
            guarantee=np.maximum(points.guarantee - elapsed, 0),
            amount=np.where(term < 0, 0, points.amount),
        )

    @property
    def has_start_date(self) -> Flags:
        return np.zeros(len(self.points), dtype=bool) if self.start_years is None else self.start_years > 0

    def aged(self, year: int, years: int) -> Self:
        """The members of `year`, so many years on, if none dies. Those with a birth date age by themselves.

        A term and a guarantee count from the start of payment, so they run off from then.
        """
        points, age = self.points, self.at(year).age
        elapsed = np.maximum(age + years, points.start_age) - np.maximum(age, points.start_age)
        elapsed = np.where(self.has_start_date, 0, elapsed)
        term = np.where(points.term < FOR_LIFE, points.term - elapsed, points.term)
        older = replace(
            points,
            age=points.age + years * ~self.born,
            spouse_age=points.spouse_age + years * (~self.spouse_born & (points.spouse_age > 0)),
            term=np.maximum(term, 0),
            guarantee=np.where(points.guarantee > 0, np.maximum(points.guarantee - elapsed, 0), 0),
            amount=np.where(term < 0, 0, points.amount),  # an endowment has been paid by then
        )
        return replace(self, points=older)

    def take(self, rows: Ints) -> Self:
        columns: dict[str, Any] = {
            name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)
        }
        return replace(self, points=self.points.take(rows), **columns)

    def grouped(self) -> Self:
        """All that the value needs: whole years, and sums of amounts. The order of the file is lost."""
        whole, rows, shares = self.points.in_whole_years()
        keys: list[np.ndarray] = [
            self.born[rows],
            self.spouse_born[rows],
            whole.age > self.points.age[rows],
        ]
        keys += [] if self.start_years is None else [self.start_years[rows]]
        first, numbers = distinct_rows(
            [*(column for name, column in whole.columns().items() if name != "amount"), *keys]
        )
        return replace(
            self.take(rows[first]),
            points=replace(whole.take(first), amount=np.bincount(numbers, whole.amount).astype(float)),
            counts=np.bincount(numbers, shares * self.counts[rows]).astype(float),
            older=keys[2][first],
        )


@dataclass(frozen=True)
class Basis:
    settings: Improving
    population: str | None = None
    table: BySex | None = None
    scale: BySex | None = None
    spouse_table: BySex | None = None
    widow_table: BySex | None = None


@dataclass(frozen=True)
class Experience:
    """`cells` have sex, the factors, year and age. The year is null where the records had no dates."""

    settings: ExperienceSection
    cells: pa.Table
    period: tuple[date, date]


@dataclass(frozen=True)
class Portfolio:
    basis: Basis
    experience: Experience | None = None
    members: Members | None = None
    terms: Terms | None = None
