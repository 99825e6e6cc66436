"""Excel workbooks, as sheets of national data."""

from collections.abc import Sequence
from dataclasses import replace

from qxflow._errors import listing
from qxflow.data_contracts.study.sections import Source
from qxflow.sources import labels
from qxflow.sources.files import Entry, NotUsableError
from qxflow.sources.grids.rows import rows_of_grid
from qxflow.sources.grids.workbooks import SheetPage
from qxflow.sources.hints import written
from qxflow.sources.readers.header import no_header
from qxflow.sources.readers.layout import SEARCHED_ROWS, in_grid
from qxflow.sources.readers.sheets import Sheet, likely_ages, make_sheet


def workbook_sheets(entry: Entry, pages: Sequence[SheetPage], hints: Source) -> list[Sheet]:
    sheets, refusals = [], {}
    for number, page in enumerate(pages):
        try:
            sheets.append(_worksheet(entry, page, hints))
        except NotUsableError as refusal:
            refusals[number] = refusal
    numbered = [number for number in refusals if pages[number].holds_numbers()]
    if not sheets:
        raise refusals[[*numbered, *refusals][0]]
    if len({_form(sheet) for sheet in sheets}) > 1:
        tabs = [sheet.tab for sheet in sheets]
        advice = f"Choose one per source with a hint such as {written(sheet=tabs[0])}."
        raise NotUsableError(entry.name, f"has different tables on the sheets {listing(tabs)}", advice)
    doubts = tuple(f"Passed over: {refusals[number]}" for number in numbered)
    return [replace(sheets[0], doubts=sheets[0].doubts + doubts), *sheets[1:]]


def _form(sheet: Sheet) -> object:
    return frozenset(sheet.header.keys), frozenset(column.measure for column in sheet.header.values)


def _worksheet(entry: Entry, page: SheetPage, hints: Source) -> Sheet:
    name, tab, grid = page.name, page.tab, page.grid
    layout, doubts = in_grid(grid, hints, tab), page.doubts()
    if layout is None:
        raise no_header(name, [" ".join(row) for row in grid[:10]], hints, likely_ages(grid[:SEARCHED_ROWS]))
    period = labels.period_of(tab)
    if labels.year_of_column(tab):
        layout.fixed.setdefault("year", tab)
    elif period and sum(period) % 2 == 0:
        layout.fixed.setdefault("year", str(sum(period) // 2))
    title = "\n".join([*filter(None, (" ".join(row).strip() for row in grid[: layout.top])), tab])
    rows = rows_of_grid(grid[layout.body :], layout.body + 1)
    sheet = make_sheet(entry, name, title, grid, layout, lambda: rows, hints)
    header = sheet.header
    if period and hints.year is None and "year" not in header.keys and not header.values[0].year:
        doubts.append(
            f"{entry.name} has a sheet per period of several years. Each was taken as its middle year. Such "
            "averages hide the yearly shocks, so bands from them are too narrow."
        )
    return replace(sheet, tab=tab, doubts=tuple(doubts))
