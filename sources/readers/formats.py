"""Any page of a file as a sheet of national data."""

from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.sections import Source
from qxflow.sources.files import Entry, NotUsableError
from qxflow.sources.grids.body import Body
from qxflow.sources.grids.delimited import TextPage
from qxflow.sources.grids.pages import open_pages
from qxflow.sources.grids.parquet import ColumnPage
from qxflow.sources.grids.soa import SoaPage
from qxflow.sources.grids.workbooks import SheetPage
from qxflow.sources.readers.header import interpret, no_header, roles_of
from qxflow.sources.readers.sheets import Sheet
from qxflow.sources.readers.text_files import text_sheet
from qxflow.sources.readers.workbooks import workbook_sheets
from qxflow.sources.weekly.layouts import is_weekly

WEEKLY_FILE = "holds weekly deaths"


def open_sheets(entry: Entry, hints: Source) -> list[Sheet]:
    pages = open_pages(entry, hints.sheet, hints.encoding, limits.ROWS)
    if is_weekly(pages[0]):
        raise NotUsableError(entry.name, WEEKLY_FILE, "List it in nowcast.sources.", expected=True)
    match pages[0]:
        case TextPage() as page:
            return [text_sheet(page, hints)]
        case ColumnPage() as page:
            return [_parquet_sheet(entry, page, hints)]
        case SoaPage() as page:
            return [_soa_sheet(entry, page, hints)]
    return workbook_sheets(entry, cast(list[SheetPage], pages), hints)


def _parquet_sheet(entry: Entry, page: ColumnPage, hints: Source) -> Sheet:
    if "age" not in roles_of(page.names, hints):
        raise no_header(page.name, [",".join(page.names)], hints)
    header = interpret(page.names, hints, page.name, {})
    measured = {column.place for column in header.values}

    @cache
    def column(place: int) -> pa.Array:
        cells = page.rows.column(place)
        if place in measured and (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
            return cells
        try:
            return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
        except pa.ArrowException:
            if place in header.unread:
                return pa.repeat("", len(cells))
            raise DataError(
                f"{page.name}: column {header.names[place]!r} holds {cells.type}. Use text or numbers."
            ) from None

    rows = replace(page.rows, column=column)
    sample = rows.cells(np.arange(min(8, len(rows.lines))))
    return Sheet(entry, page.name, "", header, sample, None, lambda: Body(page.name, header.names, rows))


def _soa_sheet(entry: Entry, page: SoaPage, hints: Source) -> Sheet:
    if page.is_scale:
        raise NotUsableError(
            page.name, "is an improvement scale", "Give a table of death probabilities.", True
        )
    _, body = page.table(None, bool(hints.per), has_parts=False)
    header, sample = interpret(body.names, hints, page.name, {}), body.cells(np.arange(min(8, len(body))))
    return Sheet(entry, page.name, page.title, header, sample, ",", lambda: body)
