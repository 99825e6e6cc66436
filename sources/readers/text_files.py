"""Delimited text as a sheet."""

import csv
import io
from collections.abc import Sequence
from functools import cache
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.sections import Source
from qxflow.data_contracts.text import decode
from qxflow.sources.readers.files import Entry
from qxflow.sources.readers.header import is_header, is_known, no_header, roles_of
from qxflow.sources.readers.labels import age_of
from qxflow.sources.readers.layout import (
    SEARCHED_ROWS,
    Grid,
    Layout,
    around_header,
    stated,
    without_age_column,
)
from qxflow.sources.readers.rows import Rows, rows_of
from qxflow.sources.readers.sheets import Sheet, likely_ages, make_sheet

_DELIMITERS = ("\t", ";", ",", "|", " ")
_ROWS_AT_ONCE = 20_000


def open_text(entry: Entry, head: bytes, hints: Source) -> Sheet:
    name = str(entry.name)
    lines = decode(head, name, hints.encoding, partial=True)[0].split("\n")[: SEARCHED_ROWS + 20]
    layout, delimiter, grid = _find(lines, hints, name)

    def load() -> Rows:
        text, guessed = decode(entry.read(), name, hints.encoding)
        body = text.split("\n", layout.body)[layout.body :]
        del text
        return rows_of(split_cells(body.pop() if body else "", delimiter, name), layout.body + 1, guessed)

    return make_sheet(
        entry, name, "\n".join(lines[: layout.top]).strip(), grid, layout, load, hints, delimiter
    )


def _find(lines: Sequence[str], hints: Source, name: str) -> tuple[Layout, str, Grid]:
    @cache
    def grid(delimiter: str, count: int = len(lines)) -> Grid:
        return [split_line(line, delimiter) for line in lines[:count]]

    doubtful = []
    for number, line in enumerate(lines[:SEARCHED_ROWS]):
        for delimiter in ["eurostat"] if ",geo\\" in line.lower() else _DELIMITERS:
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
    for delimiter in _DELIMITERS:
        if layout := without_age_column(grid(delimiter), hints):
            return layout, delimiter, grid(delimiter)
    if doubtful:
        return doubtful[0]
    places = (likely_ages(grid(delimiter)) for delimiter in _DELIMITERS[:-1])
    raise no_header(name, lines, hints, next((place for place in places if place is not None), None))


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


def _as_tabs(text: str) -> str:
    """Eurostat joins its keys with commas. A spreadsheet may quote them, and change the tabs that follow."""
    return text.replace('"', "").replace(",", "\t").replace(";", "\t")


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    if delimiter == "eurostat":
        return _as_tabs(line).split("\t")
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def split_cells(body: str, delimiter: str, name: str) -> pa.Array:
    """Each line as a list of cells."""
    limits.require_within(body.count("\n"), limits.ROWS, name, "rows")
    if delimiter != " ":
        marks = ",\t" if delimiter == "eurostat" else delimiter
        limits.require_within(sum(map(body.count, marks)), limits.FILE_CELLS, name, "cells or more")
    elif len(body) > 2 * limits.FILE_CELLS:
        words = pc.count_substring_regex(pa.scalar(body, pa.large_string()), r"\S+").as_py()
        limits.require_within(words, limits.FILE_CELLS, name, "cells")
    if '"' in body and delimiter not in (" ", "eurostat") and not _quotes_only_wrap(body, delimiter):
        return _split_quoted(body, delimiter, name)
    if delimiter == "eurostat":
        body, delimiter = _as_tabs(body), "\t"
    lines = pc.split_pattern(pa.array([body.replace('"', "")], pa.large_string()), "\n").flatten()
    if delimiter != " ":
        return pc.split_pattern(lines, delimiter)
    if body.isascii():
        return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))


def _quotes_only_wrap(body: str, delimiter: str) -> bool:
    """Whether they can just be removed, which is several times quicker than parsing them."""
    ends = f"\\x{ord(delimiter):02x}\\n"
    cell = f'(?:"[^"{ends}]*"|[^"{ends}]*)'
    whole = pa.scalar(body, pa.large_string())
    return pc.match_substring_regex(whole, f"^{cell}(?:[{ends}]{cell})*$").as_py()


def _split_quoted(body: str, delimiter: str, name: str) -> pa.Array:
    """A part at a time: as Python objects, all cells at once would take twenty times the file's size."""
    lines = io.TextIOWrapper(io.BytesIO(body.encode()), encoding="utf-8", newline="")
    reader, kind = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), pa.list_(pa.string())
    try:
        parts = [pa.array(part, kind) for part in iter(lambda: list(islice(reader, _ROWS_AT_ONCE)), [])]
    except csv.Error as error:
        raise DataError(
            f"{name}, row {reader.line_num} under the header: {error}. Check its quotes."
        ) from None
    return pa.concat_arrays(parts)
