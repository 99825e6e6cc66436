"""Deaths and exposure by group, calendar year and age, from records of single lives."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints

FIRST_YEAR, LAST_YEAR = 1800, 2200
# The day of the year, from 0, on which one born on 29 February has the birthday in other years.
_LEAP_BIRTHDAY = 58
_AT_ONCE = 250_000
# A name for each column, and an entry per cell.
Cells = dict[str, np.ndarray]


@dataclass(frozen=True)
class Spells:
    """Each life is exposed from `entry` to `exit`: days since 1970, both included, or else exact ages."""

    group: Ints
    entry: np.ndarray
    exit: np.ndarray
    died: Flags
    birth: Ints | None = None
    amount: Floats | None = None


@dataclass(frozen=True)
class _Calendar:
    """By year from `FIRST_YEAR`: its first day, and whether it leaps. By day: its year, and its birthday.

    A birthday falls on `day` of a common year, and if it is `late`, a day later in a leap year.
    """

    starts: Ints
    leap: Ints
    year: Ints
    day: Ints
    late: Ints


@cache
def _calendar() -> _Calendar:
    starts = (
        (np.arange(FIRST_YEAR, LAST_YEAR + 3) - 1970)
        .astype("datetime64[Y]")
        .astype("datetime64[D]")
        .astype(np.int64)
    )
    leap = np.diff(starts) - 365
    year = np.repeat(np.arange(len(leap)), 365 + leap)
    within = np.arange(starts[0], starts[-1]) - starts[year]
    late = (within > _LEAP_BIRTHDAY).astype(np.int64)
    return _Calendar(starts, leap, year, within - late * leap[year], late)


def by_dates(spells: Spells, first_day: int, last_day: int) -> Cells:
    """Each year has two segments for a life: before its birthday, and from it on.

    A spell is all segments before the one of its end, less all before the one of its start, with the days
    inside those two. A segment's length is linear in the birthday, so sums over lives are enough.
    """
    assert spells.birth is not None
    calendar = _calendar()
    origin = calendar.starts[0]
    first_year, last_year = calendar.year[[first_day - origin, last_day - origin]]
    segments = 2 * (last_year - first_year + 1)
    inside = np.flatnonzero((spells.exit >= np.maximum(spells.entry, first_day)) & (spells.entry <= last_day))
    births = spells.birth[inside]
    eldest, youngest = calendar.year[
        [births.min(initial=last_day) - origin, births.max(initial=origin) - origin]
    ]
    shape = (int(spells.group.max(initial=0)) + 1, max(youngest - eldest + 1, 1), 2, segments)
    sums: dict[tuple[str, int], Floats] = defaultdict(lambda: np.zeros(shape))

    def add(name: str, places: Ints, values: np.ndarray | int, amounts: Floats | None) -> None:
        for power in range(1 if amounts is None else 3):
            weights = (
                values * amounts**power
                if amounts is not None and power
                else np.broadcast_to(values, len(places))
            )
            sums[name, power] += np.bincount(places, weights, np.prod(shape)).reshape(shape)

    for start in range(0, len(inside), _AT_ONCE):
        rows = inside[start : start + _AT_ONCE]
        born, exits = spells.birth[rows] - origin, spells.exit[rows]
        day, late = calendar.day[born], calendar.late[born]
        base = ((spells.group[rows] * shape[1] + calendar.year[born] - eldest) * 2 + late) * segments
        amounts = None if spells.amount is None else spells.amount[rows]
        for sign, when in ((-1, np.maximum(spells.entry[rows], first_day)), (1, np.minimum(exits, last_day))):
            year = calendar.year[when - origin]
            within, birthday = when - calendar.starts[year], day + late * calendar.leap[year]
            after = within >= birthday
            places = base + 2 * (year - first_year) + after
            add("lives", places, sign, amounts)
            add("birthdays", places, sign * day, amounts)
            add("days", places, sign * (within - after * birthday + (sign > 0)), amounts)
        dead = np.flatnonzero(spells.died[rows] & (exits <= last_day))
        coming = year[dead] + after[dead]
        left = calendar.starts[coming] + day[dead] + late[dead] * calendar.leap[coming] - exits[dead] - 1
        add("deaths", places[dead], 1, None if amounts is None else amounts[dead])
        add("left", places[dead], left, None if amounts is None else amounts[dead])

    group, born, late, segment = np.indices(shape, sparse=True)
    year, after = first_year + segment // 2, segment % 2
    leap, begun = calendar.leap[year], year + after - 1
    length = 365 + np.where(late, calendar.leap[begun + 1], calendar.leap[begun])

    def days(power: int) -> Floats:
        lives, birthdays = (_after(sums[name, power]) for name in ("lives", "birthdays"))
        before = birthdays + lives * late * leap
        return sums["days", power] + np.where(after, lives * (365 + leap) - before, before)

    found = {"deaths": sums["deaths", 0], "days": days(0)}
    for power, prefix in enumerate([""] if spells.amount is None else ["", "amount_", "amount2_"]):
        own = days(power) * (found["days"] > 0)
        found |= {f"{prefix}exposure": own / length}
        if power < 2:
            found |= {f"{prefix}deaths": sums["deaths", power], f"{prefix}days": own}
            found |= {f"{prefix}initial_exposure": (own + sums["left", power]) / length}
    keys = {"group": group, "year": FIRST_YEAR + year, "age": begun - eldest - born}
    held = found["days"].sum(axis=2) > 0
    cells = {name: np.broadcast_to(own, shape)[:, :, 0][held] for name, own in keys.items()}
    cells |= {name: np.maximum(own.sum(axis=2)[held], 0) for name, own in found.items()}
    order = np.lexsort([cells[name] for name in ("age", "year", "group")])
    return {name: own[order] for name, own in cells.items()}


def by_duration(spells: Spells, issued: np.ndarray, years: int, count: Callable[[Spells], Cells]) -> Cells:
    """Count each of the first policy years apart, and all later ones together as the duration `years`."""
    dated, parts = spells.birth is not None, []

    def anniversary(number: int) -> np.ndarray:
        if not dated:
            return issued + number
        calendar = _calendar()
        day = issued - calendar.starts[0]
        year = np.minimum(calendar.year[day] + number, len(calendar.leap) - 1)
        return calendar.starts[year] + calendar.day[day] + calendar.late[day] * calendar.leap[year]

    for duration in range(years + 1):
        begin = np.maximum(spells.entry, anniversary(duration))
        end = np.minimum(spells.exit, anniversary(duration + 1) - dated) if duration < years else spells.exit
        # A spell in exact ages that has no length still counts in its first year, as it may be a death.
        rows = np.flatnonzero(end >= begin if dated or not duration else end > begin)
        if len(rows):
            part = Spells(*(None if column is None else column[rows] for column in vars(spells).values()))  # type: ignore[arg-type]
            cells = count(
                replace(part, entry=begin[rows], exit=end[rows], died=part.died & (part.exit == end[rows]))
            )
            parts.append(cells | {"duration": np.full(len(cells["age"]), duration)})
    return {name: np.concatenate([cells[name] for cells in parts]) for name in parts[0]}


def _after(values: Floats) -> Floats:
    """The sum over the later segments."""
    return values.sum(axis=-1, keepdims=True) - np.cumsum(values, axis=-1)


def by_exact_ages(spells: Spells) -> Cells:
    """A life that dies at a whole age does so in the year of age that ends there."""
    first = np.floor(spells.entry).astype(np.int64)
    last = np.maximum(np.ceil(spells.exit).astype(np.int64) - 1, first)
    shape = (int(spells.group.max(initial=0)) + 1, int(last.max(initial=0)) + 1)
    # A death at entry is given half a day, so that it has exposure.
    exits = np.where(spells.died & (spells.exit == spells.entry), spells.entry + 0.5 / 365.25, spells.exit)

    def total(ages: Ints, weights: Floats) -> np.ndarray:
        return np.bincount(spells.group * shape[1] + ages, weights, np.prod(shape)).reshape(shape)

    found: Cells = {}
    for power, prefix in enumerate([""] if spells.amount is None else ["", "amount_", "amount2_"]):
        weights = np.ones(len(first)) if spells.amount is None else spells.amount**power
        whole = _after(total(last, weights) - total(first, weights))
        central = (
            whole + total(last, weights * (exits - last)) - total(first, weights * (spells.entry - first))
        )
        found[f"{prefix}exposure"] = np.maximum(central, 0)
        if power < 2:
            found[f"{prefix}deaths"] = total(last, weights * spells.died)
            found[f"{prefix}initial_exposure"] = central + total(
                last, weights * spells.died * (last + 1 - exits)
            )
    held = found["exposure"] > 1e-9
    return dict(zip(("group", "age"), np.nonzero(held), strict=True)) | {
        name: own[held] for name, own in found.items()
    }
