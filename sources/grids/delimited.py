"""Delimited text as rows of cells. No quote can swallow a row."""

import csv
import io
import re
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError
from qxflow.data_contracts import limits
from qxflow.data_contracts.text import decode
from qxflow.models.arrays import Flags
from qxflow.sources.files import Entry
from qxflow.sources.grids.rows import Grid, Rows, matching, rows_of_lists

# Spaces come last: they also part the words of a title, and of a name such as "spouse age".
DELIMITERS = ("\t", ";", ",", "|", " ")
EUROSTAT = "eurostat"
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class TextPage:
    """`top` has the first lines, which tell a reader the header and the delimiter."""

    entry: Entry
    top: list[str]
    encoding: str | None
    most_rows: int

    @property
    def name(self) -> str:
        return str(self.entry.name)

    def grid(self, delimiter: str, count: int | None = None) -> Grid:
        return [split_line(line, delimiter) for line in self.top[:count]]

    def delimiters(self) -> list[str]:
        """Those that the file may have. Beside semicolons in every row of numbers, a comma parts no cells."""
        numbered = [line for line in self.top if len(re.findall(r"(?<![^\s;,|\"])\d+", line)) > 1][-20:]
        parted = [re.sub('"[^"]*"', "", line) for line in numbered]
        no_comma = len(parted) > 1 and all(line.count(";") > 1 for line in parted)
        return [delimiter for delimiter in DELIMITERS if not (delimiter == "," and no_comma)]

    def rows(self, skipped: int, delimiter: str) -> Rows:
        """The rows after so many lines."""
        content = self.entry.read(_Measure(self.name, self.most_rows, skipped, delimiter))
        text, guessed = decode(content, self.name, self.encoding)
        body = "".join(text.split("\n", skipped)[skipped:])
        del content, text
        open_end = not body.endswith("\n")
        rows = _split(body.removesuffix("\n"), delimiter, self.name, skipped + 1)
        return replace(rows, delimiter=delimiter, open_end=open_end, guessed_encoding=guessed)


class _Measure:
    """Counts a file's rows and cells as its pieces pass."""

    def __init__(self, name: str, most_rows: int, skipped: int, delimiter: str) -> None:
        self.name, self.most_rows, self.delimiter = name, most_rows, delimiter
        self.rows, self.cells = -skipped, 0

    def __call__(self, piece: bytes) -> None:
        codes = np.frombuffer(piece, np.uint8)

        def count(mark: str) -> int:
            return int(np.count_nonzero(codes == ord(mark)))

        self.rows += count("\n") or count("\r")
        limits.require_within(self.rows, self.most_rows, self.name, "rows or more")
        if self.delimiter == " ":
            filled = codes > ord(" ")
            self.cells += int(np.count_nonzero(filled[1:] > filled[:-1]))
        else:
            self.cells += sum(map(count, ",\t" if self.delimiter == EUROSTAT else self.delimiter))
        limits.require_within(self.cells, limits.FILE_CELLS, self.name, "cells or more")


def _as_tabs(text: str) -> str:
    """Eurostat joins its keys with commas. A spreadsheet may quote them, and change the tabs that follow."""
    return text.replace('"', "").replace(",", "\t").replace(";", "\t")


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    if delimiter == EUROSTAT:
        return _as_tabs(line).split("\t")
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _lines(text: str) -> pa.Array:
    return pc.split_pattern(pa.array([text] if text else [], pa.large_string()), "\n").flatten()


def _split(body: str, delimiter: str, name: str, first_line: int) -> Rows:
    if '"' in body and delimiter not in (" ", EUROSTAT) and not _quotes_only_wrap(body, delimiter):
        return _split_quoted(body, delimiter, name, first_line)
    if delimiter == EUROSTAT:
        body, delimiter = _as_tabs(body), "\t"
    lines = _lines(body.replace('"', ""))
    if delimiter != " ":
        table = pc.split_pattern(lines, delimiter)
    elif body.isascii():
        table = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        table = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
    return rows_of_lists(table, first_line + np.arange(len(table)))


def _quotes_only_wrap(body: str, delimiter: str) -> bool:
    """Whether the quotes can just be removed, which is several times quicker than parsing them."""
    ends = f"\\x{ord(delimiter):02x}\\n"
    cell = f'(?:"[^"{ends}]*"|[^"{ends}]*)'
    whole = pa.scalar(body, pa.large_string())
    return pc.match_substring_regex(whole, f"^{cell}(?:[{ends}]{cell})*$").as_py()


def _split_quoted(body: str, delimiter: str, name: str, first_line: int) -> Rows:
    """A part at a time: as Python objects, all cells at once would take twenty times the file's size."""
    continued = _continued_lines(_lines(body), delimiter, name, first_line)
    lines = io.TextIOWrapper(io.BytesIO(f"{body}\n".encode()), encoding="utf-8", newline="")
    reader, kind = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), pa.list_(pa.string())
    try:
        parts = [pa.array(part, kind) for part in iter(lambda: list(islice(reader, _ROWS_AT_ONCE)), [])]
    except csv.Error as error:
        raise DataError(
            f"{name}, line {first_line + reader.line_num - 1}: {error}. Check its quotes."
        ) from None
    rows = rows_of_lists(pa.concat_arrays(parts), first_line + np.flatnonzero(~continued))
    return replace(rows, continued=int(continued.sum()))


def _continued_lines(lines: pa.Array, delimiter: str, name: str, first_line: int) -> Flags:
    """The lines that go on with a quoted cell. A quote that is left open, or that spans rows, is refused."""
    mark, quoted = f"\\x{ord(delimiter):02x}", '(?:[^"]|"")*'
    cell = f' *(?:"{quoted}"(?:[^"{mark}][^{mark}]*)?|[^" {mark}][^{mark}]*|)'
    left_open = f'(?:{cell}{mark})* *"{quoted}$'
    continued, opening = np.zeros(len(lines), dtype=bool), np.flatnonzero(matching(lines, f"^{left_open}"))
    if not len(opening):
        return continued
    # How each line would read if it began inside a quoted cell.
    closing = np.flatnonzero(~matching(lines, f"^{quoted}$"))
    closes_well = matching(lines, f'^{quoted}" *(?:{mark}|$)')
    reopens = matching(lines, f'^{quoted}" *{mark}{left_open}')
    marks = pc.count_substring(lines, delimiter).to_numpy()
    marks_in_a_row = max(int(np.median(marks[marks > 0])) if marks.any() else 0, 1)
    for first in opening:
        if continued[first]:
            continue
        last = first
        while last == first or reopens[last]:
            following = int(np.searchsorted(closing, last, "right"))
            if following == len(closing) or not closes_well[closing[following]]:
                raise DataError(
                    f"{name}, line {first_line + last}: a quote opens a cell and is not closed, so the lines "
                    "after it cannot be told apart. Close the quote, or remove it."
                )
            last = closing[following]
        if _are_rows(marks[first : last + 1], marks_in_a_row):
            raise DataError(
                f"{name}, line {first_line + first}: a quote opens a cell that runs to line "
                f"{first_line + last}, over what look like rows of their own. Remove the two quotes, or the "
                "line breaks in the cell."
            )
        continued[first + 1 : last + 1] = True
    return continued


def _are_rows(marks: np.ndarray, marks_in_a_row: int) -> bool:
    return bool(np.count_nonzero(marks >= marks_in_a_row) > 1)
