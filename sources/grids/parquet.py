"""A Parquet file or a DataFrame as rows of typed columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from qxflow._errors import DataError
from qxflow.data_contracts import limits
from qxflow.data_contracts.frames import column_of
from qxflow.sources.files import Entry
from qxflow.sources.grids.rows import Rows, rows_of_columns


@dataclass(frozen=True)
class ColumnPage:
    """A table that names its own columns. Its rows are numbered from 1."""

    name: str
    names: list[str]
    rows: Rows


@contextmanager
def _as_parquet(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError):  # its text may quote a cell
        raise DataError(f"{name} is a damaged Parquet file. Write it again.") from None


def open_parquet(entry: Entry, most_rows: int) -> ColumnPage:
    name = str(entry.name)
    with entry.stream() as stream, _as_parquet(name):
        about = pq.read_metadata(stream)
        limits.require_within(about.num_rows, most_rows, name, "rows")
        limits.require_within(about.num_rows * about.num_columns, limits.FILE_CELLS, name, "cells")
    content = entry.read()
    with _as_parquet(name):
        table = pq.ParquetFile(pa.BufferReader(content)).read()
        table.validate(full=True)
        names = table.column_names
    rows = rows_of_columns(lambda place: _plain(table[place]), len(names), 1 + np.arange(len(table)))
    return ColumnPage(name, names, rows)


def open_data_frame(table: pd.DataFrame, name: str, most_rows: int) -> ColumnPage:
    limits.require_within(len(table), most_rows, name, "rows")

    def column(place: int) -> pa.Array:
        return _plain(column_of(table.iloc[:, place]))

    names = list(map(str, table.columns))
    return ColumnPage(name, names, rows_of_columns(column, len(names), 1 + np.arange(len(table))))


def _plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    return cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells
