"""Tell a table of weekly deaths by its header: STMF's input and output files, Eurostat's, or a tidy one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from qxflow.sources import labels
from qxflow.sources.grids.body import Body
from qxflow.sources.grids.delimited import EUROSTAT, TextPage
from qxflow.sources.grids.pages import Page
from qxflow.sources.grids.parquet import ColumnPage
from qxflow.sources.grids.rows import Grid, rows_of_grid
from qxflow.sources.grids.workbooks import SheetPage

PERIOD = re.compile(r"(\d{4})-?W(\d\d?)")
_ROLES = {"week": "week", "isoweek": "week", "isoyear": "year", "popcode": "population"}
_ROLES |= {"ageinterval": "age_width", "obsvalue": "deaths", "value": "deaths"}
_KEYS = ("population", "sex", "year", "week", "age", "age_width", "deaths")
_GROUP = re.compile(r"D?(?:(\d+)[-_](\d+)|(\d+)[+p]|(Total))")
_SEARCHED_ROWS = 20


@dataclass(frozen=True)
class Layout:
    """`keys` has each role's column. Where age groups or weeks run across the top, those are by column."""

    keys: dict[str, int]
    ages_across: dict[int, str]
    weeks_across: dict[int, tuple[int, int]]

    @property
    def value_columns(self) -> list[int]:
        return [*self.ages_across, *self.weeks_across] or [self.keys["deaths"]]


def layout_of(names: Sequence[str], first_row: Sequence[str]) -> Layout | None:
    """Read a header, which is None unless it is that of weekly deaths."""
    keys, ages, weeks = dict[str, int](), dict[int, str](), dict[int, tuple[int, int]]()
    for place, name in enumerate(map(str.strip, names)):
        word = name.partition("\\")[0].partition(":")[0]
        if (role := _ROLES.get(labels.fold(word)) or labels.role_of(word)) in _KEYS:
            keys.setdefault(str(role), place)
        elif period := PERIOD.fullmatch(name):
            weeks[place] = int(period[1]), int(period[2])
        elif group := _GROUP.fullmatch(name):
            label = f"{group[1]}-{group[2]}" if group[1] else f"{group[3]}+" if group[3] else "total"
            # STMF's rates follow its deaths, under the same names.
            ages |= {} if label in ages.values() else {place: label}
    if "age" in keys and weeks:
        return Layout(keys, {}, weeks)
    dated = dict(enumerate(first_row)).get(keys.get("year", keys.get("week", 0)), "")
    if not ({"year", "week"} <= keys.keys() or ({"year", "week"} & keys.keys() and PERIOD.match(dated))):
        return None
    if {"age", "deaths"} <= keys.keys():
        return Layout(keys, {}, {})
    return Layout(keys, ages, {}) if len(ages) > 1 else None


def _header_in(grid: Grid) -> tuple[int, Layout] | None:
    for number, names in enumerate(grid[:_SEARCHED_ROWS]):
        if layout := layout_of(names, grid[number + 1] if number + 1 < len(grid) else ()):
            return number, layout
    return None


def _text_header(page: TextPage) -> tuple[int, Layout, str] | None:
    top = "\n".join(page.top[:_SEARCHED_ROWS])
    if not re.search(r"(?i:week)|\dW\d|\d-W\d", top):
        return None
    for delimiter in [EUROSTAT] if "geo\\" in top.lower() else page.delimiters():
        if found := _header_in(page.grid(delimiter, _SEARCHED_ROWS + 1)):
            return *found, delimiter
    return None


def _column_layout(page: ColumnPage) -> Layout | None:
    is_dated = any(labels.fold(name) in ("week", "isoweek", "timeperiod") for name in page.names)
    first = page.rows.cells(page.rows.lines[:1] - 1) if is_dated else []
    return layout_of(page.names, first[0] if first else ())


def is_weekly(page: Page) -> bool:
    """Say from its top alone whether a page holds weekly deaths."""
    if isinstance(page, TextPage):
        return bool(_text_header(page))
    if isinstance(page, ColumnPage):
        return bool(_column_layout(page))
    return isinstance(page, SheetPage) and bool(_header_in(page.grid))


def weekly_body(page: Page) -> tuple[Body, Layout, str] | None:
    """Give a page's rows, their layout and the text above them, if it holds weekly deaths."""
    if isinstance(page, ColumnPage):
        layout = _column_layout(page)
        return (Body(page.name, page.names, page.rows), layout, "") if layout else None
    if isinstance(page, TextPage) and (in_text := _text_header(page)):
        number, layout, delimiter = in_text
        grid, rows = page.grid(delimiter, number + 1), page.rows(number + 1, delimiter)
    elif isinstance(page, SheetPage) and (in_sheet := _header_in(page.grid)):
        (number, layout), grid = in_sheet, page.grid
        rows = rows_of_grid(grid[number + 1 :], number + 2)
    else:
        return None
    title, names = grid[:number], [name.strip() for name in grid[number]]
    return Body(page.name, names, rows, title, [grid[number]]), layout, " ".join(map(" ".join, title))
