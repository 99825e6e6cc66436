"""Weekly deaths by age group, and their totals by calendar year."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qxflow._errors import listing, runs_of
from qxflow.models.arrays import Flags, Floats, Ints

UNKNOWN_WEEK = 0
# A year is complete if no more of its days than this are uncovered.
_SPARE_DAYS = 7
Week = tuple[int, int]


def new_year(year: int | Ints) -> Ints:
    """Give 1 January in days since that of 1970, which was a Thursday."""
    return (np.asarray(year) - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)


def days_of(year: int) -> int:
    return int(new_year(year + 1) - new_year(year))


def first_day(year: int | Ints, week: int | Ints, from_sunday: bool = False) -> Ints:
    """Give the day on which a week starts. Week 1 holds 4 January."""
    fourth = new_year(year) + 3
    return fourth - (fourth + 3 + from_sunday) % 7 + 7 * (np.asarray(week) - 1)


def weeks_of(year: int | Ints, from_sunday: bool = False) -> Ints:
    """Count a year's weeks: 52 or 53."""
    return (first_day(year + 1, 1, from_sunday) - first_day(year, 1, from_sunday)) // 7


def name_weeks(weeks: Sequence[Week]) -> str:
    """Write weeks as '2020-W53, 2021-W10 to W12'."""
    return listing(
        [
            f"{first // 100}-W{first % 100:02d}" + (f" to W{last % 100:02d}" if last > first else "")
            for first, last in runs_of(100 * year + week for year, week in weeks)
        ]
    )


@dataclass(frozen=True)
class WeeklyDeaths:
    """One population and sex, with a row for each week, and for each year's deaths of unknown week.

    `deaths` (row, bound) stand at the lower bound of their age group, and `opens` marks the bounds at which
    a row has a group. `left_out` gives the reason for each week of the file that cannot be used.
    """

    years: Ints
    weeks: Ints
    bounds: Ints
    deaths: Floats
    opens: Flags
    from_sunday: bool = False
    origin: str = ""
    left_out: Mapping[Week, str] = field(default_factory=dict)

    @cached_property
    def first_days(self) -> Ints:
        return first_day(self.years, self.weeks, self.from_sunday)

    @cached_property
    def dated(self) -> list[Week]:
        """The weeks that it has, oldest first."""
        known = self.weeks != UNKNOWN_WEEK
        return sorted(zip(self.years[known].tolist(), self.weeks[known].tolist(), strict=True))

    def only(self, rows: Flags) -> "WeeklyDeaths":
        kept = {name: getattr(self, name)[rows] for name in ("years", "weeks", "deaths", "opens")}
        return replace(self, **kept)

    def days_until(self, year: int, week: int) -> int:
        """Count the year's days up to the end of one of its weeks."""
        return min(int(first_day(year, week + 1, self.from_sunday) - new_year(year)), days_of(year))

    def days_in(self, year: int, days: int | None = None) -> Ints:
        """Count each row's days in a year, or in so many of its first days."""
        start = new_year(year)
        end = start + min(days or 366, days_of(year))
        inside = np.minimum(self.first_days + 7, end) - np.maximum(self.first_days, start)
        return np.maximum(inside, 0) * (self.weeks != UNKNOWN_WEEK)

    def is_complete(self, year: int) -> bool:
        return bool(self.days_in(year).sum() >= days_of(year) - _SPARE_DAYS)

    def missing(self, year: int, days: int | None = None) -> list[Week]:
        """List the weeks that it lacks of a year, or of so many of its first days."""
        start, held = new_year(year), set(self.dated)
        return [
            (near, week)
            for near in (year - 1, year, year + 1)
            for week in range(1, int(weeks_of(near, self.from_sunday)) + 1)
            if start - 7 < first_day(near, week, self.from_sunday) < start + (days or days_of(year))
            and (near, week) not in held
        ]

    def undated(self, year: int) -> Flags:
        """Flag the row of that year's deaths of unknown week, if there is one."""
        return (self.years == year) & (self.weeks == UNKNOWN_WEEK)

    def common_bounds(self, rows: Flags) -> Ints:
        return self.bounds[self.opens[rows].all(axis=0)]

    def totals(self, year: int, bounds: Ints, with_undated: bool, days: int | None = None) -> Floats:
        """Give a year's deaths by group, or those of its first days, scaled up for uncovered days."""
        covered = self.days_in(year, days)
        shares = covered / 7 + with_undated * self.undated(year)
        by_group = np.add.reduceat(shares @ self.deaths, np.searchsorted(self.bounds, bounds))
        return by_group * min(days or 366, days_of(year)) / covered.sum()


def added_up(parts: Sequence[WeeklyDeaths]) -> WeeklyDeaths:
    """Add series on the weeks and the age bounds that they all have."""
    keys = [100 * part.years + part.weeks for part in parts]
    shared = np.array(sorted(set.intersection(*(set(of_part.tolist()) for of_part in keys))), dtype=np.int64)
    bounds = np.unique(np.concatenate([part.bounds for part in parts]))
    deaths, opens = np.zeros((len(shared), len(bounds))), np.zeros((len(shared), len(bounds)), dtype=int)
    for part, of_part in zip(parts, keys, strict=True):
        rows, columns = np.isin(of_part, shared), np.searchsorted(bounds, part.bounds)
        deaths[:, columns] += part.deaths[rows]
        opens[:, columns] += part.opens[rows]
    return WeeklyDeaths(
        *np.divmod(shared, 100),
        bounds,
        deaths,
        opens == len(parts),
        parts[0].from_sunday,
        " + ".join(dict.fromkeys(part.origin for part in parts)),
        {week: reason for part in parts for week, reason in part.left_out.items()},
    )
