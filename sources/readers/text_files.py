"""Delimited text as a sheet."""

from collections.abc import Sequence
from functools import cache

from qxflow.data_contracts.study.sections import Source
from qxflow.sources.grids.delimited import EUROSTAT, TextPage, split_line
from qxflow.sources.grids.rows import Grid
from qxflow.sources.labels import age_of
from qxflow.sources.readers.header import is_header, is_known, no_header, roles_of
from qxflow.sources.readers.layout import SEARCHED_ROWS, Layout, around_header, stated, without_age_column
from qxflow.sources.readers.sheets import Sheet, likely_ages, make_sheet


def text_sheet(page: TextPage, hints: Source) -> Sheet:
    layout, delimiter, grid = _find(page, hints)
    title = "\n".join(page.top[: layout.top]).strip()
    return make_sheet(
        page.entry,
        page.name,
        title,
        grid,
        layout,
        lambda: page.rows(layout.body, delimiter),
        hints,
        delimiter,
    )


def _find(page: TextPage, hints: Source) -> tuple[Layout, str, Grid]:
    lines, delimiters, grid = page.top, page.delimiters(), cache(page.grid)
    doubtful = []
    for number, line in enumerate(lines[:SEARCHED_ROWS]):
        for delimiter in [EUROSTAT] if ",geo\\" in line.lower() else delimiters:
            cells = split_line(line, delimiter)
            # Prose split at its spaces can hold "age" and "year" too; a real header holds little else.
            prose = delimiter == " " and sum(map(is_known, cells)) < 0.6 * len(cells) and not hints.columns
            padded = delimiter == "\t" and "\t\t" in line.strip() and not _aligned(lines, number)
            plain = not prose and not padded and is_header(cells, hints) and not stated(cells)
            if plain and _rows_follow(lines, number, delimiter, hints):
                top = grid(delimiter, number + 12)
                found = around_header(top, number, hints), delimiter, top
                place = roles_of(cells, hints).index("age")
                if any(len(row) > max(place, 1) and age_of(row[place]) for row in top[number + 1 :]):
                    return found
                doubtful.append(found)  # perhaps a title that lists the table's dimensions
    for delimiter in delimiters:
        if layout := without_age_column(grid(delimiter), hints):
            return layout, delimiter, grid(delimiter)
    if doubtful:
        return doubtful[0]
    places = (likely_ages(grid(delimiter)) for delimiter in delimiters[:-1])
    raise no_header(page.name, lines, hints, next((place for place in places if place is not None), None))


def _aligned(lines: Sequence[str], number: int) -> bool:
    """Whether empty cells between tabs stand above names in a second header row, and are no padding."""
    below = "".join(lines[number + 1 : number + 2]).split("\t")
    return sum(map(is_known, below)) > len(below) / 2


def _rows_follow(lines: Sequence[str], number: int, delimiter: str, hints: Source) -> bool:
    """A title such as "Deaths, age, year" looks like a header until the real one follows it."""
    later = [line for line in lines[number + 1 : number + 6] if line.strip()][:2]
    repeats = any(line == lines[number] for line in later)
    return repeats or not any(
        is_header(split_line(line, d), hints) for line in later for d in {delimiter, ",", ";"}
    )
