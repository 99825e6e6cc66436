"""A Parquet file as a sheet."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from qxflow._errors import DataError
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Ints
from qxflow.sources.readers.files import Entry
from qxflow.sources.readers.header import interpret, no_header, roles_of
from qxflow.sources.readers.rows import Rows
from qxflow.sources.readers.sheets import Sheet, cell_text


def open_parquet(entry: Entry, hints: Source) -> Sheet:
    try:
        file = pq.ParquetFile(pa.BufferReader(entry.read()))
        limits.require_within(file.metadata.num_rows, limits.ROWS, str(entry.name), "rows")
        size = file.metadata.num_rows * file.metadata.num_columns
        limits.require_within(size, limits.FILE_CELLS, str(entry.name), "cells")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{entry.name} is a damaged Parquet file ({error}). Write it again.") from None
    if "age" not in roles_of(table.column_names, hints):
        raise no_header(entry.name, [",".join(table.column_names)], hints)
    header = interpret(table.column_names, hints, entry.name, {})
    measured = {column.place for column in header.values}

    def column(place: int) -> pa.Array:
        cells = table.column(place).combine_chunks()
        if place in measured and (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
            return cells
        try:
            return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))
        except pa.ArrowException:
            if place in header.unread:
                return pa.repeat("", len(cells))
            raise DataError(
                f"{entry.name}: column {header.names[place]!r} holds {cells.type}. Use text or numbers."
            ) from None

    def cells(rows: Ints) -> list[list[str]]:
        return [[cell_text(value) for value in row.values()] for row in table.take(rows).to_pylist()]

    rows = Rows(column, cells, 1 + np.arange(len(table)), np.full(len(table), table.num_columns))
    sample = cells(np.arange(min(8, len(table))))
    return Sheet(entry, str(entry.name), "", header, sample, None, lambda: rows)
