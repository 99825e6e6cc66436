"""The lives that a valuation follows, and their chances of surviving.

A plain life is a whole age under a table. One that is select, rated, multiplied or on two tables is added
for the points that need it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.columns import constant, distinct_rows, taken
from qxflow.models.portfolio.basis import AGES
from qxflow.models.portfolio.mortality import Mortality
from qxflow.models.portfolio.points import FOR_LIFE, Points

# The life that never dies, which makes one life a pair, and a certain payment one too.
NOBODY = 0
# As a table's place.
NO_TABLE = -1
_LIVES_AT_ONCE = 4000


@dataclass(frozen=True)
class Choice:
    """The place of each life's table, by (sex, the point's segment), and for a member by rating class too.

    An `early` table serves until a member's start, and at any age that is too young for the main one.
    """

    member: Ints
    member_early: Ints
    spouse: Ints
    widow: Ints
    spouse_early: Ints


@dataclass(frozen=True)
class Shock:
    """A change to all lives: years added to their age rating, and an addition to the first year's q.

    No member dies in the first `spared` years.
    """

    age_rating: int = 0
    first_year: float = 0
    spared: float = 0


@dataclass(frozen=True)
class Lives:
    """`rates` are q, (life, step). A life has its table's place and its age. A point has three lives."""

    rates: Floats
    tables: Ints
    ages: Ints
    member: Ints
    spouse: Ints
    widow: Ints

    @property
    def steps(self) -> int:
        return self.rates.shape[1]

    @cached_property
    def survival(self) -> Floats:
        """(life, whole years from now), with a column more than `rates`."""
        return np.hstack([np.ones((len(self.rates), 1)), np.cumprod(1 - self.rates, axis=1)])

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


@dataclass(frozen=True)
class _Kinds:
    """An entry per life: all that its rates depend on. It has the `early` table for `switch` years."""

    table: Ints
    age: Ints
    early: Ints
    switch: Ints
    duration: Ints
    multiplier: Floats
    rating: Ints
    spared: Floats


@dataclass(frozen=True)
class LifeTables:
    """The tables of a basis and who has which, from `when`, a year and its part, for `steps` years."""

    tables: tuple[Mortality, ...]
    choice: Choice
    when: float
    steps: int
    shock: Shock = Shock()

    @cached_property
    def _plain_rates(self) -> Floats:
        """Of `NOBODY`, then of each age under each table, and last of each age without a table."""
        known = [table.rates.cohorts(self.when, self.steps) for table in self.tables]
        return np.vstack([np.zeros(self.steps), *known, np.full((len(AGES), self.steps), np.nan)])

    @cached_property
    def _first_ages(self) -> Ints:
        return np.array([*(table.base.ages[0] for table in self.tables), 0])

    @cached_property
    def select_periods(self) -> Ints:
        """By a table's place, with `NO_TABLE` last."""
        selects = (table.base.select for table in self.tables)
        return np.array([*(0 if select is None else select.shape[1] for select in selects), 0])

    def lives_of(self, points: Points) -> Lives:
        """Give the lives of points that are in whole years."""
        table, age = np.divmod(np.arange(len(self._plain_rates)) - 1, len(AGES))
        rates, tables, ages, numbers = [self._plain_rates], [table], [age], []
        for kinds in self._kinds_of(points):
            numbers.append(1 + len(AGES) * (kinds.table % (len(self.tables) + 1)) + kinds.age)
            special = (kinds.early != NO_TABLE) | (kinds.duration < FOR_LIFE) | (kinds.multiplier != 1)
            special |= (kinds.rating != 0) | (kinds.spared > 0) | bool(self.shock.age_rating)
            if len(rows := np.flatnonzero(special & (kinds.table != NO_TABLE))):
                columns = [taken(column, rows) for column in vars(kinds).values()]
                first, places = distinct_rows(columns)
                numbers[-1][rows] = sum(map(len, rates)) + places
                distinct = _Kinds(*(column[first] for column in columns))
                rates.append(self._rates_of(distinct))
                tables.append(distinct.table)
                ages.append(distinct.age)
        all_rates = np.vstack(rates)
        if self.shock.first_year:
            all_rates[1:, 0] = np.minimum(all_rates[1:, 0] + self.shock.first_year, 1)
        member, spouse, *widow = numbers
        return Lives(
            all_rates, np.concatenate(tables), np.concatenate(ages), member, spouse, [spouse, *widow][-1]
        )

    def _kinds_of(self, points: Points) -> list[_Kinds]:
        """Of the members, the spouses, and the widows if those have tables of their own."""
        count, choice = len(points), self.choice
        none, zero = constant(0, count), constant(0.0, count)
        age, spouse_age = (
            np.minimum(years, AGES[-1]).astype(np.int64) for years in (points.age, points.spouse_age)
        )

        def if_needed(early: Ints, table: Ints, rated_age: Ints, switch: Ints) -> Ints:
            too_young = rated_age + min(self.shock.age_rating, 0) < self._first_ages[table]
            return np.where((switch > 0) | too_young, early, NO_TABLE)

        table, rating = (
            choice.member[points.sex, points.segment, points.group],
            points.age_rating.astype(np.int64),
        )
        switch = points.years_to_start().astype(np.int64)
        early = if_needed(choice.member_early[points.sex, points.segment], table, age + rating, switch)
        is_select = points.duration < np.maximum(self.select_periods[table], self.select_periods[early])
        duration = np.where(is_select, points.duration, FOR_LIFE).astype(np.int64)
        switch, spared = switch * (early != NO_TABLE), constant(float(self.shock.spared), count)
        found = [_Kinds(table, age, early, switch, duration, points.multiplier, rating, spared)]
        for places in [choice.spouse, *([] if (choice.widow == choice.spouse).all() else [choice.widow])]:
            table = np.where(points.has_spouse, places[points.spouse_sex, points.segment], NO_TABLE)
            early = if_needed(choice.spouse_early[points.spouse_sex, points.segment], table, spouse_age, none)
            ultimate = constant(int(FOR_LIFE), count)
            found.append(_Kinds(table, spouse_age, early, none, ultimate, constant(1.0, count), none, zero))
        return found

    def _rates_of(self, kinds: _Kinds) -> Floats:
        rates, years = np.empty((len(kinds.age), self.steps)), np.arange(self.steps)
        for first in range(0, len(rates), _LIVES_AT_ONCE):
            rows = np.arange(first, min(first + _LIVES_AT_ONCE, len(rates)))
            met = self._on_both_tables(kinds, rows, self.shock.age_rating)
            if self.shock.age_rating and np.isnan(met).any():  # a shock cannot take a life out of its table
                met = np.where(np.isnan(met), self._on_both_tables(kinds, rows, 0), met)
            rates[rows] = met * np.clip(years + 1 - kinds.spared[rows, None], 0, 1)
        return rates

    def _on_both_tables(self, kinds: _Kinds, rows: Ints, more_years: int) -> Floats:
        def on(places: Ints) -> Floats:
            met = np.full((len(rows), self.steps), np.nan)
            for place in set(np.unique(places).tolist()) - {NO_TABLE}:
                lives = rows[places == place]
                met[places == place] = self.tables[place].of_lives(
                    self.when,
                    self.steps,
                    kinds.age[lives],
                    kinds.duration[lives],
                    kinds.multiplier[lives],
                    kinds.rating[lives] + more_years,
                )
            return met

        main = on(kinds.table[rows])
        if (kinds.early[rows] == NO_TABLE).all():
            return main
        is_early = (np.arange(self.steps) < kinds.switch[rows, None]) | np.isnan(main)
        return np.where(is_early, on(kinds.early[rows]), main)
