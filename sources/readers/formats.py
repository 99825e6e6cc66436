"""Tell a file's format by its first bytes, and open it."""

from qxflow.data_contracts.study.sections import Source
from qxflow.sources.readers.files import Entry
from qxflow.sources.readers.parquet_files import open_parquet
from qxflow.sources.readers.sheets import Sheet
from qxflow.sources.readers.text_files import open_text
from qxflow.sources.readers.workbooks import open_workbook
from qxflow.sources.readers.xtbml import open_xtbml

_HEAD_BYTES = 32_768


def open_sheets(entry: Entry, hints: Source) -> list[Sheet]:
    head = entry.read(_HEAD_BYTES)
    if head.startswith((b"PK", b"\xd0\xcf\x11\xe0")):
        return open_workbook(entry, hints)
    if head.startswith(b"PAR1"):
        return [open_parquet(entry, hints)]
    return [open_xtbml(entry, hints) if b"<XTbML" in head[:1000] else open_text(entry, head, hints)]
