"""Tell a file's format by its first bytes, and open it."""

from qxflow.data_contracts.text import decode
from qxflow.sources.files import Entry
from qxflow.sources.grids.delimited import TextPage
from qxflow.sources.grids.parquet import ColumnPage, open_parquet
from qxflow.sources.grids.soa import SoaPage, open_site_csv, open_xtbml, site_delimiter
from qxflow.sources.grids.workbooks import SheetPage, open_workbook

Page = TextPage | SheetPage | ColumnPage | SoaPage
_HEAD_BYTES, _TOP_LINES = 32_768, 120


def open_pages(entry: Entry, sheet: str | None, encoding: str | None, most_rows: int) -> list[Page]:
    """A workbook gives a page for each sheet, or for the one named. Any other file gives one."""
    head = entry.head(_HEAD_BYTES)
    if head.startswith((b"PK", b"\xd0\xcf\x11\xe0")):
        return list(open_workbook(entry, sheet))
    if head.startswith(b"PAR1"):
        return [open_parquet(entry, most_rows)]
    if b"<XTbML" in head[:1000]:
        return [open_xtbml(entry)]
    top = decode(head, str(entry.name), encoding, partial=True)[0].split("\n")[:_TOP_LINES]
    page = TextPage(entry, top, encoding, most_rows)
    delimiter = site_delimiter(page)
    return [open_site_csv(page, delimiter) if delimiter else page]
