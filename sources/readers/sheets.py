"""Text, Excel and Parquet files as one thing: a title, a header, and columns of cells."""

import csv
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.sections import Source
from qxflow.data_contracts.text import decode
from qxflow.models.arrays import Ints
from qxflow.sources.readers import header as headers
from qxflow.sources.readers.files import Entry
from qxflow.sources.readers.header import Header, NotUsableError

_HEAD_BYTES = 32_768


@dataclass(frozen=True)
class Rows:
    """The rows under a header. `lines` numbers them as an editor would; `lengths` counts their cells."""

    column: Callable[[int], pa.Array]
    cells: Callable[[Ints], list[list[str]]]
    lines: Ints
    lengths: Ints
    guessed_encoding: bool = False


@dataclass(frozen=True)
class Sheet:
    """Known from the top of a file alone. `load` reads the rest."""

    entry: Entry
    name: str
    title: str
    header: Header
    sample: Sequence[Sequence[str]]
    delimiter: str | None
    load: Callable[[], Rows]


def open_sheets(entry: Entry, hints: Source) -> list[Sheet]:
    head = entry.read(_HEAD_BYTES)
    if head.startswith(b"PK"):
        return _workbook(entry, hints)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise NotUsableError(
            entry.name, "is an old or password-protected Excel file", "Save it as plain .xlsx."
        )
    return [_parquet(entry, hints) if head.startswith(b"PAR1") else _text(entry, head, hints)]


def _text(entry: Entry, head: bytes, hints: Source) -> Sheet:
    name = str(entry.name)
    lines = decode(head, name, hints.encoding, partial=True)[0].split("\n")
    number, delimiter = headers.find_in_text(lines, hints, name)

    def load() -> Rows:
        text, guessed = decode(entry.read(), name, hints.encoding)
        body = text.split("\n", number + 1)[number + 1 :]
        return _rows(_split(body[0] if body else "", delimiter, name), number + 2, guessed)

    header = headers.interpret(headers.split_line(lines[number], delimiter), hints, name)
    sample = [headers.split_line(line, delimiter) for line in lines[number + 1 : number + 9] if line.strip()]
    return Sheet(entry, name, "\n".join(lines[:number]).strip(), header, sample, delimiter, load)


def _split(body: str, delimiter: str, name: str) -> pa.Array:
    """Each line as a list of cells."""
    limits.require_within(body.count("\n"), limits.CELLS, name, "rows")
    if '"' in body and delimiter not in (" ", "eurostat"):
        reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
        try:
            return pa.array(list(reader), pa.list_(pa.string()))
        except csv.Error as error:
            raise DataError(
                f"{name}, row {reader.line_num} under the header: {error}. Check its quotes."
            ) from None
    if delimiter == "eurostat":
        body, delimiter = headers.as_tabs(body), "\t"
    lines = pc.split_pattern(pa.array([body.replace('"', "")], pa.large_string()), "\n").flatten()
    if delimiter != " ":
        return pc.split_pattern(lines, delimiter)
    if body.isascii():
        return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))


def _rows(table: pa.Array, first_line: int, guessed: bool = False) -> Rows:
    offsets, cells = table.offsets.to_numpy(), table.values
    lengths = np.diff(offsets)

    def column(place: int) -> pa.Array:
        found = cells.take(pa.array(offsets[:-1] + place, mask=lengths <= place))
        return pc.utf8_trim_whitespace(found.fill_null(""))

    return Rows(
        column,
        lambda rows: table.take(rows).to_pylist(),
        first_line + np.arange(len(table)),
        lengths,
        guessed,
    )


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, a number cannot be mistaken for one with thousands separators.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return "" if value is None else str(value)


def _workbook(entry: Entry, hints: Source) -> list[Sheet]:
    import openpyxl

    content = entry.read()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            chosen = [
                name for name in names if hints.sheet is None or name.casefold() == hints.sheet.casefold()
            ]
            grids = {}
            for name in chosen:
                book[name].reset_dimensions()
                grids[name] = [
                    [_cell_text(value) for value in row] for row in book[name].iter_rows(values_only=True)
                ]
    except Exception as error:  # openpyxl lets zip, XML and key errors through
        raise NotUsableError(
            entry.name, f"is no readable workbook ({error})", "Unpack it, or save it again."
        ) from None
    if not chosen:
        raise DataError(f"{entry.name} has no sheet {hints.sheet!r}. {suggest(str(hints.sheet), names)}")
    starts = {
        name: next(
            (n for n, row in enumerate(grid[: headers.SEARCHED_ROWS]) if headers.is_header(row, hints)), -1
        )
        for name, grid in grids.items()
    }
    tables = [name for name in chosen if starts[name] >= 0]
    if not tables:
        raise headers.no_header(entry.name, [" ".join(row) for row in grids[chosen[0]][:10]], hints)
    if len({tuple(grids[name][starts[name]]) for name in tables}) > 1:
        advice = 'Choose one per source with a hint such as sheet = "' + tables[0] + '".'
        raise NotUsableError(entry.name, f"has different tables on the sheets {listing(tables)}", advice)
    return [_worksheet(entry, name, grids[name], starts[name], hints) for name in tables]


def _worksheet(entry: Entry, tab: str, grid: list[list[str]], start: int, hints: Source) -> Sheet:
    name = f"{entry.name}, sheet {tab!r}"
    title = "\n".join(filter(None, (" ".join(row).strip() for row in grid[:start])))
    rows = _rows(pa.array(grid[start + 1 :], pa.list_(pa.string())), start + 2)
    header = headers.interpret(grid[start], hints, name)
    return Sheet(
        entry, name, f"{title}\n{tab}".strip(), header, grid[start + 1 : start + 9], None, lambda: rows
    )


def _parquet(entry: Entry, hints: Source) -> Sheet:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(entry.read()))
        limits.require_within(file.metadata.num_rows, limits.CELLS, str(entry.name), "rows")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{entry.name} is a damaged Parquet file ({error}). Write it again.") from None
    if not headers.is_header(table.column_names, hints):
        raise headers.no_header(entry.name, [",".join(table.column_names)], hints)
    header = headers.interpret(table.column_names, hints, entry.name)
    measured = {column.place for column in header.values}

    def column(place: int) -> pa.Array:
        cells = table.column(place).combine_chunks()
        if place in measured and (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
            return cells
        try:
            return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
        except pa.ArrowException:
            raise DataError(
                f"{entry.name}: column {header.names[place]!r} holds {cells.type}. Use text or numbers."
            ) from None

    def cells(rows: Ints) -> list[list[str]]:
        return [[_cell_text(value) for value in row.values()] for row in table.take(rows).to_pylist()]

    rows = Rows(column, cells, 1 + np.arange(len(table)), np.full(len(table), table.num_columns))
    sample = cells(np.arange(min(8, len(table))))
    return Sheet(entry, str(entry.name), "", header, sample, None, lambda: rows)
