"""Find where a table starts, and give each of its columns one name, however its header is laid out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from qxflow.data_contracts.study.sections import Source
from qxflow.sources import labels
from qxflow.sources.grids.rows import Grid
from qxflow.sources.readers.header import JOINED, is_header, is_value_name, roles_of

SEARCHED_ROWS = 100
_PARSERS = {"age": labels.is_age, "sex": labels.sex_of, "year": labels.year_of_column}
# Keys come first in a row, and there are few.
_MOST_KEYS = 6


@dataclass(frozen=True)
class Layout:
    """The header runs from row `top` to just before `body`.

    `across` are the columns that are ages. `fixed` has the age, sex or year that the whole table is about.
    """

    top: int
    body: int
    names: tuple[str, ...]
    across: dict[int, str] = field(default_factory=dict)
    fixed: dict[str, str] = field(default_factory=dict)


def stated(row: Sequence[str]) -> dict[str, str]:
    """A row such as "Age class, 60 years"."""
    filled = [cell.strip() for cell in row if cell.strip()]
    role = labels.role_of(filled[0]) if len(filled) == 2 else None
    return {role: filled[1]} if role in _PARSERS and _PARSERS[role](filled[1]) else {}


def around_header(grid: Grid, number: int, hints: Source) -> Layout:
    """Row `number` names the age column. The row below or above it may be part of the header."""
    names = _cells(grid[number])
    layout = Layout(number, number + 1, names, fixed=_all_stated(grid[:number]))
    age = roles_of(names, hints).index("age")
    below = _cells(grid[number + 1]) if number + 1 < len(grid) else ()
    heading = not any(labels.age_of(cell) for cell in below[age : age + 1])
    if heading and below != names and any(map(is_value_name, below[age + 1 :])) and not _has_values(below):
        return replace(layout, body=number + 2, names=_joined(names, below, hints))
    valued = [name for name in names if is_value_name(name)]
    if len(set(valued)) < len(valued) and number and any(map(is_value_name, grid[number - 1])):
        return replace(layout, top=number - 1, names=_joined(_cells(grid[number - 1]), names, hints))
    return layout


def without_age_column(grid: Grid, hints: Source, tab: str = "") -> Layout | None:
    """For a table in which no header cell says "age"."""
    for number in range(min(len(grid), SEARCHED_ROWS)):
        if stated(grid[number]) and labels.role_of(next(filter(str.strip, grid[number]))) != "year":
            continue
        fixed = _all_stated(grid[:number])
        for find in (_by_position, _ages_across, _blank_corner):
            if layout := find(grid, number, hints):
                return replace(layout, fixed=fixed)
        if "age" not in fixed and labels.is_age(tab):
            fixed["age"] = tab
        if "age" in fixed and (layout := _one_age(grid, number)):
            return replace(layout, fixed=fixed)
    return None


def in_grid(grid: Grid, hints: Source, tab: str = "") -> Layout | None:
    for number, row in enumerate(grid[:SEARCHED_ROWS]):
        if is_header(row, hints) and not stated(row):
            return around_header(grid, number, hints)
    return without_age_column(grid, hints, tab)


def _cells(row: Sequence[str]) -> tuple[str, ...]:
    return tuple(cell.strip() for cell in row)


def _all_stated(rows: Grid) -> dict[str, str]:
    """A key that is stated in several ways belongs to a list of contents."""
    pairs = {pair for row in rows for pair in stated(row).items()}
    return {key: value for key, value in sorted(pairs) if sum(key == other for other, _ in pairs) == 1}


def _has_values(row: Sequence[str]) -> bool:
    return any(labels.is_number(cell) and not labels.year_of_column(cell) for cell in row)


def _joined(upper: Sequence[str], lower: Sequence[str], hints: Source) -> tuple[str, ...]:
    """An upper cell spans the blank ones to its right."""
    width, names, spanning = max(len(upper), len(lower)), [], ""
    upper, lower = ([*row, *[""] * (width - len(row))] for row in (upper, lower))
    for above, below, role in zip(upper, lower, roles_of(upper, hints), strict=True):
        if above:
            spanning = above
        if role and not is_value_name(above):
            names.append(above)
            spanning = ""
        elif below and spanning and (is_value_name(below) or is_value_name(spanning)):
            names.append(f"{spanning}{JOINED}{below}")
        else:
            names.append(below or above)
    return tuple(names)


def _column(grid: Grid, first: int, place: int) -> list[str]:
    """Its first cells, in rows that hold numbers."""
    rows = (row for row in grid[first : first + 12] if any(map(labels.is_number, row[place + 1 :])))
    return [row[place].strip() for row in rows]


def _mostly(cells: Sequence[str], role: str) -> bool:
    return 2 * sum(bool(_PARSERS[role](cell)) for cell in cells) > len(cells)


def _by_position(grid: Grid, number: int, hints: Source) -> Layout | None:
    """Row `number` is the first of the data. The row before it is the header, if there is one."""
    place, row = (hints.columns or {}).get("age"), grid[number]
    if not isinstance(place, int) or len(row) < max(place, 2):
        return None
    age = hints.relabelled("age").get(row[place - 1].strip(), row[place - 1])
    if not labels.is_age(age) or sum(map(labels.is_number, row)) < 1 + labels.is_number(row[place - 1]):
        return None
    if number and len(grid[number - 1]) >= len(row):
        return Layout(number - 1, number, _cells(grid[number - 1]))
    return Layout(number, number, ("",) * len(row))


def _ages_across(grid: Grid, number: int, hints: Source) -> Layout | None:
    names = _cells(grid[number])
    across = {place: name for place, name in enumerate(names) if labels.age_of(name.removeprefix("X"))}
    ages = [found for name in across.values() if (found := labels.age_of(name.removeprefix("X")))]
    starts = [age for age, _ in ages if age >= 0]
    if len(starts) < (2 if any(width != 1 for _, width in ages) else 3) or not min(across):
        return None
    steps = {later - earlier for earlier, later in pairwise(starts)}
    if min(steps) < 1 or max(steps) > 10 or any(map(labels.is_number, names[: min(across)])):
        return None
    roles = roles_of(names, hints)
    if "year" not in roles:
        years = [place for place in range(min(across)) if _mostly(_column(grid, number + 1, place), "year")]
        if len(years) == 1:
            names = _renamed(names, years[0], "year")
        elif not any(roles):
            return None
    return Layout(
        number, number + 1, names, {place: name.removeprefix("X") for place, name in across.items()}
    )


def _renamed(names: Sequence[str], place: int, name: str) -> tuple[str, ...]:
    return (*names[:place], name, *names[place + 1 :])


def _blank_corner(grid: Grid, number: int, hints: Source) -> Layout | None:
    """Years, sexes or measures across the top, above key columns that are known by what they hold."""
    names, top = _cells(grid[number]), number
    first = next((place for place, name in enumerate(names) if is_value_name(name)), 0)
    if not 0 < first <= _MOST_KEYS or _has_values(names) or any(map(labels.is_age, names[:first])):
        return None
    below = _cells(grid[number + 1]) if number + 1 < len(grid) else ()
    if (
        not any(map(labels.age_of, below[:first]))
        and any(map(is_value_name, below))
        and not _has_values(below)
    ):
        names, number = _joined(names, below, hints), number + 1
    matrix, roles = bool(labels.year_of_column(names[first].split(JOINED)[0])), roles_of(names, hints)
    for role in _PARSERS:
        free = (place for place in range(first) if not roles[place] and (matrix or not names[place]))
        places = [place for place in free if _mostly(_column(grid, number + 1, place), role)]
        if len(places) == 1 and role not in roles and not (matrix and role == "year"):
            names, roles[places[0]] = _renamed(names, places[0], role), role
    # Beside a column of years, a blank one of small numbers is more likely a row number.
    numbered = "year" in roles and "age" in roles and roles.index("age") == 0 and not matrix
    counts = numbered and all(map(labels.is_number, _column(grid, number + 1, 0)))
    return Layout(top, number + 1, names) if "age" in roles and not counts else None


def _one_age(grid: Grid, number: int) -> Layout | None:
    names = _cells(grid[number])
    if not any(map(is_value_name, names[1:])) or _has_values(names) or not names[0]:
        return None
    if labels.role_of(names[0]) == "year" and labels.year_of_column(names[1]):
        # Eurostat names the years here, and the first column in the next row.
        below = [cell for cell in _cells(grid[number + 1]) if cell] if number + 1 < len(grid) else []
        named = len(below) == 1 and bool(labels.role_of(below[0]))
        return Layout(number, number + 1 + named, _renamed(names, 0, below[0] if named else "population"))
    return Layout(number, number + 1, names)
