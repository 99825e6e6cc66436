"""Excel workbooks, old and new, as sheets."""

import io
import re
import zipfile
from dataclasses import replace

import pyarrow as pa

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.sections import Source
from qxflow.sources.readers import labels
from qxflow.sources.readers.files import Entry, reading
from qxflow.sources.readers.header import NotUsableError, no_header
from qxflow.sources.readers.hints import written
from qxflow.sources.readers.layout import SEARCHED_ROWS, Grid, in_grid
from qxflow.sources.readers.rows import rows_of
from qxflow.sources.readers.sheets import Sheet, cell_text, likely_ages, make_sheet


def open_workbook(entry: Entry, hints: Source) -> list[Sheet]:
    grids, sheets, refusals = grids_of(entry, hints), [], {}
    for tab, grid in grids.items():
        try:
            sheets.append(_worksheet(entry, tab, grid, hints))
        except NotUsableError as refusal:
            refusals[tab] = refusal
    numbered = [tab for tab in refusals if sum(sum(map(labels.is_number, row)) > 1 for row in grids[tab]) > 1]
    if not sheets:
        raise refusals[[*numbered, *refusals][0]]
    if len({_form(sheet) for sheet in sheets}) > 1:
        tabs = [sheet.tab for sheet in sheets]
        advice = f"Choose one per source with a hint such as {written(sheet=tabs[0])}."
        raise NotUsableError(entry.name, f"has different tables on the sheets {listing(tabs)}", advice)
    doubts = tuple(f"Passed over: {refusals[tab]}" for tab in numbered)
    return [replace(sheets[0], doubts=sheets[0].doubts + doubts), *sheets[1:]]


def _form(sheet: Sheet) -> object:
    return frozenset(sheet.header.keys), frozenset(column.measure for column in sheet.header.values)


def grids_of(entry: Entry, hints: Source) -> dict[str, Grid]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    content = entry.read()
    if content.startswith(b"PK"):
        _require_compact(content, str(entry.name))
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        chosen = [name for name in names if name.casefold() == (hints.sheet or name).casefold()]
        cells = ((name, book.get_sheet_by_name(name).to_python(skip_empty_area=False)) for name in chosen)
        grids: dict[str, Grid] = {name: [list(map(cell_text, row)) for row in rows] for name, rows in cells}
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged file can make the library panic, which is no Exception
        advice = "Remove any password, unpack it, or save it again."
        raise NotUsableError(entry.name, f"is no readable workbook ({error})", advice) from None
    if not grids:
        raise DataError(f"{entry.name} has no sheet {hints.sheet!r}. {suggest(str(hints.sheet), names)}")
    return grids


def _require_compact(content: bytes, name: str) -> None:
    """A sheet is read as one rectangle, so a stray cell far away would take all memory."""
    with reading(name), zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in (own for own in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", own)):
            rows = letters = 0
            for cell in re.finditer(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', archive.read(member)):
                rows, letters = max(rows, int(cell[2])), max(letters, int(cell[1], 36))
            columns = sum((letters // 36**n % 36 - 9) * 26**n for n in range(3) if letters >= 36**n)
            limits.require_within(rows * columns, limits.ROWS, f"{name}: the filled area of a sheet", "cells")


def _worksheet(entry: Entry, tab: str, grid: Grid, hints: Source) -> Sheet:
    name, layout, doubts = f"{entry.name}, sheet {tab!r}", in_grid(grid, hints, tab), []
    if layout is None:
        raise no_header(name, [" ".join(row) for row in grid[:10]], hints, likely_ages(grid[:SEARCHED_ROWS]))
    period = labels.period_of(tab)
    if labels.year_of_column(tab):
        layout.fixed.setdefault("year", tab)
    elif period and sum(period) % 2 == 0:
        layout.fixed.setdefault("year", str(sum(period) // 2))
    title = "\n".join([*filter(None, (" ".join(row).strip() for row in grid[: layout.top])), tab])
    rows = rows_of(pa.array(grid[layout.body :], pa.list_(pa.string())), layout.body + 1)
    sheet = make_sheet(entry, name, title, grid, layout, lambda: rows, hints)
    header = sheet.header
    if period and hints.year is None and "year" not in header.keys and not header.values[0].year:
        doubts.append(
            f"{entry.name} has a sheet per period of several years. Each was taken as its middle year. Such "
            "averages hide the yearly shocks, so bands from them are too narrow."
        )
    return replace(sheet, tab=tab, doubts=tuple(doubts))
