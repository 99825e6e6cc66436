"""A portfolio as read, each part with the settings that go with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Self

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.study.portfolio import ExperienceSection, Improving, Segment, Spouses
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.columns import distinct_rows, taken
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.points import FOR_LIFE, JOINT_ANNUITY, TERM_ASSURANCE, Points
from qxflow.models.portfolio.terms import Terms

# Policies are grouped only if their premiums, as shares of their amounts, agree to within this.
_PREMIUM_BAND = 0.01
# Without a select table, an experience shows so many policy years apart.
POLICY_YEARS = 10
BySex = Mapping[str, Grid]


def group_label(factors: Sequence[str], levels: Sequence[str]) -> str:
    return ", ".join(f"{factor} {level}" for factor, level in zip(factors, levels, strict=True))


def age_gaps(points: Points, rule: Spouses) -> Floats:
    """Give by how many years the rule makes each spouse older than the member."""
    return rule.younger * np.where(points.sex < 2, points.sex - points.spouse_sex, 0.0)


@dataclass(frozen=True)
class Members:
    """Where `born`, `spouse_born` or `issued`, a point holds its age or duration less the year.

    That is as at a share `phase` of the year. `groups` name the rating classes from 1, and `classes` hold
    each segment's levels of the `class_columns`. A row stands for `counts` members. It is `older` if it is
    the share of them that is valued at the next whole age. `lines` are in the file, if that is at hand.
    `start_years` are when payment or cover starts, to the month, and 0 where the file does not say.
    The `spouse_rule` gave a row's spouse where `ruled_age` and `ruled_share`. `squares` and `cubes` sum those
    powers of the single lives' amounts.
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
    issued: Flags | None = None
    phase: float = 0
    class_columns: tuple[str, ...] = ()
    classes: tuple[tuple[str, ...], ...] = ((),)
    spouse_rule: Spouses | None = None
    ruled_age: Flags | None = None
    ruled_share: Flags | None = None
    squares: Floats | None = None
    cubes: Floats | None = None

    def _dated(self, years: float) -> Points:
        """Give the points with so many years added to what goes by a date."""
        dated = {"age": self.born, "spouse_age": self.spouse_born, "duration": self.issued}
        later: dict[str, Any] = {
            name: np.round(getattr(self.points, name) + years * flags, 9)
            if years % 1
            else getattr(self.points, name) + years * flags
            for name, flags in dated.items()
            if flags is not None
        }
        return replace(self.points, **later)

    def at(self, year: float) -> Points:
        """On a date. From a start date, a term and a guarantee have run off, or payment is yet to come."""
        points = self._dated(round(year - self.phase, 9))
        if self.start_years is None:
            return points
        by_age = np.where(points.start_age > 0, points.start_age - points.age, -np.inf)
        ahead = np.where(self.has_start_date, np.maximum(self.start_years - year, by_age), 0)
        elapsed = np.maximum(-ahead, 0)
        term = np.where(points.term < FOR_LIFE, points.term - elapsed, points.term)
        # Cover that is yet to start is select from now. A pension's first payment selects nobody.
        unstarted = np.where(points.product <= JOINT_ANNUITY, FOR_LIFE, 0)
        return replace(
            points,
            start_age=np.where(self.has_start_date, -np.maximum(ahead, 0), points.start_age),
            term=np.maximum(term, 0),
            guarantee=np.maximum(points.guarantee - elapsed, 0),
            amount=np.where(term < 0, 0, points.amount),
            duration=np.where(self.has_start_date & (points.duration < 0), unstarted, points.duration),
        )

    @property
    def has_start_date(self) -> Flags:
        return np.zeros(len(self.points), dtype=bool) if self.start_years is None else self.start_years > 0

    def aged(self, year: float, years: float) -> Self:
        """The members of `year`, so many years on, if none dies. Those with a birth date age by themselves.

        A term and a guarantee count from the start of payment, so they run off from then.
        """
        points, age = self.points, self.at(year).age
        elapsed = np.maximum(age + years, points.start_age) - np.maximum(age, points.start_age)
        elapsed = np.where(self.has_start_date, 0, elapsed)
        term = np.where(points.term < FOR_LIFE, points.term - elapsed, points.term)
        counted = (points.duration < FOR_LIFE) & (True if self.issued is None else ~self.issued)
        older = replace(
            points,
            duration=np.maximum(points.duration + years, 0, out=np.array(points.duration), where=counted),
            age=points.age + years * ~self.born,
            spouse_age=points.spouse_age + years * (~self.spouse_born & (points.spouse_age > 0)),
            term=np.maximum(term, 0),
            guarantee=np.where(points.guarantee > 0, np.maximum(points.guarantee - elapsed, 0), 0),
            amount=np.where(term < 0, 0, points.amount),  # an endowment has been paid by then
        )
        return replace(self, points=older)

    def take(self, rows: Ints) -> Self:
        columns: dict[str, Any] = {
            name: taken(values, rows) for name, values in vars(self).items() if isinstance(values, np.ndarray)
        }
        return replace(self, points=self.points.take(rows), **columns)

    def under(self, rule: Spouses | None) -> Self:
        """Give the members with another rule for the spouses that were given by rule."""
        if not (rule and self.spouse_rule) or self.ruled_age is None or self.ruled_share is None:
            return self
        points = self.points
        older = (age_gaps(points, rule) - age_gaps(points, self.spouse_rule)) * self.ruled_age
        married = np.where(self.ruled_share, rule.married, points.married)
        return replace(
            self,
            points=replace(points, spouse_age=points.spouse_age + older, married=married),
            spouse_rule=rule,
        )

    def grouped(self, phase: float = 0, with_powers: bool = False) -> Self:
        """Give all that the value needs: whole years as at `phase`, and sums. The file's order is lost.

        Whether a policy gains or loses by a stress depends only on what is kept apart here.
        """
        points = self._dated(phase - self.phase)
        whole, rows, shares = points.in_whole_years()
        older = whole.age > points.age[rows]
        apart = (self.start_years, self.issued, self.ruled_age, self.ruled_share, _premium_bands(points))
        keys: list[np.ndarray] = [self.born[rows], self.spouse_born[rows], older]
        keys += [column[rows] for column in apart if column is not None]
        first, numbers = distinct_rows(
            [
                *(column for name, column in whole.columns().items() if name not in ("amount", "premium")),
                *keys,
            ]
        )

        def summed(values: Floats) -> Floats:
            return np.bincount(numbers, values).astype(float)

        lives = shares * self.counts[rows]
        single = np.divide(points.amount, self.counts, np.zeros(len(points)), where=self.counts > 0)
        squares, cubes = (summed(lives * single[rows] ** power) if with_powers else None for power in (2, 3))
        return replace(
            self.take(rows[first]),
            points=replace(whole.take(first), amount=summed(whole.amount), premium=summed(whole.premium)),
            counts=summed(lives),
            older=older[first],
            phase=phase,
            squares=squares,
            cubes=cubes,
        )


def _premium_bands(points: Points) -> Floats | None:
    """A level term assurance loses by more deaths whatever its premium, so it needs no band."""
    if not points.premium.any():
        return None
    share = points.premium / np.maximum(points.amount, 1e-9)
    is_level_cover = (points.product == TERM_ASSURANCE) & (points.indexation == 0) & (points.term < FOR_LIFE)
    return np.where(is_level_cover, 0, np.round(np.log(np.maximum(share, 1e-9)) / _PREMIUM_BAND))


@dataclass(frozen=True)
class SegmentBasis:
    settings: Segment
    table: BySex | None = None
    before_start: BySex | None = None


@dataclass(frozen=True)
class Basis:
    settings: Improving
    population: str | None = None
    table: BySex | None = None
    scale: BySex | None = None
    spouse_table: BySex | None = None
    widow_table: BySex | None = None
    segments: tuple[SegmentBasis, ...] = ()

    def with_long_term_raised(self, more: float) -> Self:
        """Give the basis with so much added to the long-term rate of its scale."""
        assert self.settings.long_term
        raised = self.settings.long_term.target().raised(more)
        long_term = self.settings.long_term.model_copy(
            update={"rate": dict(zip(raised.ages, raised.rates, strict=True))}
        )
        return replace(self, settings=self.settings.model_copy(update={"long_term": long_term}))

    @property
    def select_period(self) -> int:
        """The longest of any table that a member may have, in years."""
        tables = [self.table, *(table for part in self.segments for table in (part.table, part.before_start))]
        grids = (grid for by_sex in tables for grid in (by_sex or {}).values())
        return max((grid.select.shape[1] for grid in grids if grid.select is not None), default=0)


@dataclass(frozen=True)
class Experience:
    """`cells` have sex, the factors, year, age and perhaps duration. Without dates, the year is null."""

    settings: ExperienceSection
    cells: pa.Table
    period: tuple[date, date]
    # This duration stands for itself and all later ones.
    last_duration: int = POLICY_YEARS


@dataclass(frozen=True)
class Portfolio:
    """Results are split `by` some columns of the members. `deaths` are those since the approved run."""

    basis: Basis
    experience: Experience | None = None
    members: Members | None = None
    terms: Terms | None = None
    by: tuple[str, ...] = ()
    deaths: Members | None = None
