"""Find the table in a portfolio's file, however it was saved."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from qxflow._errors import DataError, listing
from qxflow.data_contracts import limits
from qxflow.data_contracts.study.portfolio import Hints
from qxflow.data_contracts.study.sections import Source
from qxflow.data_contracts.text import decode
from qxflow.sources.portfolio.frames import Frame, role_of
from qxflow.sources.readers import labels
from qxflow.sources.readers.files import Entry, InputFile, entries
from qxflow.sources.readers.rows import Rows, rows_of
from qxflow.sources.readers.text_files import split_cells, split_line
from qxflow.sources.readers.workbooks import grids_of
from qxflow.sources.readers.xtbml import xtbml_grid

_SEARCHED_ROWS = 50
_DELIMITERS = ("\t", ";", ",", "|", " ")


def of_data_frame(table: pd.DataFrame, name: str, hints: Hints, personal: bool) -> Frame:
    """Rows are numbered from 1."""
    if any(role_of(str(level)) for level in table.index.names):
        table = table.reset_index()

    @cache
    def cells(place: int) -> pa.Array:
        column = table.iloc[:, place]
        try:
            found = pa.array(column, from_pandas=True)
        except (pa.ArrowException, TypeError):  # of mixed types
            found = pa.array(column.astype(str).where(column.notna(), None), from_pandas=True)
        return _plain(found)

    return _filled(
        Frame(name, list(map(str, table.columns)), cells, 1 + np.arange(len(table)), hints, personal)
    )


def _plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    return cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells


def _filled(frame: Frame) -> Frame:
    if not len(frame):
        raise DataError(f"{frame.name} has a header, but no rows. Copy it again.")
    return frame


def open_frames(file: InputFile, hints: Hints, personal: bool) -> list[Frame]:
    """A workbook gives one for each sheet that has a header."""
    entry, *others = entries(file)
    if others:
        raise DataError(f"{file.name} holds several files. Unpack it, and name one.")
    head, name = entry.read(1000), str(entry.name)
    if head.startswith(b"PAR1"):
        return [_of_parquet(entry, hints, personal)]
    if b"<XTbML" in head:
        title, _, grid = xtbml_grid(entry, bool(hints.per))
        found = [_of_grid(name, title, grid, hints, personal)]
    elif head.startswith((b"PK", b"\xd0\xcf\x11\xe0")):
        grids = grids_of(entry, Source(path=name, sheet=hints.sheet))
        found = [
            _of_grid(f"{name}, sheet {tab!r}", tab, grid, hints, personal) for tab, grid in grids.items()
        ]
    else:
        found = [_of_text(entry, hints, personal)]
    if not (frames := [_filled(frame) for frame in found if frame is not None]):
        raise DataError(
            f"{name} has no header row that names its columns, such as sex and age. Add one. If it has "
            f"other names, "
            f'give a hint such as columns = {{ sex = "Gender", age = "Years" }}.'
        )
    return frames


def only(frames: Sequence[Frame]) -> Frame:
    if len(frames) > 1:
        tabs = [frame.title for frame in frames]
        raise DataError(
            f"{frames[0].name} is one of the tables {listing(tabs)}. Choose with a hint such as sheet = "
            f'"{tabs[0]}".'
        )
    return frames[0]


def _of_parquet(entry: Entry, hints: Hints, personal: bool) -> Frame:
    try:
        file = pq.ParquetFile(pa.BufferReader(entry.read()))
        limits.require_within(file.metadata.num_rows, limits.ROWS, str(entry.name), "rows")
        table = file.read()
    except (pa.ArrowException, OSError):
        raise DataError(f"{entry.name} is a damaged Parquet file. Write it again.") from None
    lines = 1 + np.arange(len(table))
    return _filled(
        Frame(str(entry.name), table.column_names, lambda place: _plain(table[place]), lines, hints, personal)
    )


def _known_names(cells: Sequence[str], hints: Hints, personal: bool) -> int:
    """0 unless the row can be a header. Messages quote it, so in personal data it may hold no number."""
    told = {labels.fold(name) for name in (hints.columns or {}).values() if isinstance(name, str)}
    named = sum(bool(role_of(cell) or labels.fold(cell) in told) for cell in cells)
    if not personal:
        years = sum(bool(labels.year_of_column(cell.rstrip("+ "))) for cell in cells)
        named += years + sum(bool(labels.sex_of(cell) or labels.measure_and_sex_of(cell)) for cell in cells)
    numbers = any(labels.is_number(cell) and (personal or not labels.year_of_column(cell)) for cell in cells)
    placed = sum(isinstance(place, int) and place <= len(cells) for place in (hints.columns or {}).values())
    # Positions fit any row, so they vouch only for one that looks like nobody's data.
    digits = 6 if named > 1 else 2
    dated = personal and any(
        sum(map(str.isdigit, cell)) >= digits or (named < 2 and labels.sex_of(cell)) for cell in cells
    )
    return named + placed if named + placed > 1 and not numbers and not dated else 0


def _of_grid(
    name: str, title: str, grid: Sequence[Sequence[str]], hints: Hints, personal: bool
) -> Frame | None:
    scores = [_known_names(row, hints, personal) for row in grid[:_SEARCHED_ROWS]]
    if not any(scores):
        return None
    top = int(np.argmax(scores))
    rows = rows_of(pa.array(grid[top + 1 :], pa.list_(pa.string())), top + 2)
    return _of_rows(name, grid[top], rows, hints, personal, True, title)


def _of_text(entry: Entry, hints: Hints, personal: bool) -> Frame | None:
    name = str(entry.name)
    text, _ = decode(entry.read(), name, hints.encoding)
    lines = text.split("\n", _SEARCHED_ROWS)[:_SEARCHED_ROWS]
    # Spaces come last: they also part the words of a title, and of a name such as "spouse age".
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        trials = (
            (_known_names(split_line(line, mark), hints, personal), -top, mark)
            for top, line in enumerate(lines)
            for mark in delimiters
        )
        score, place, mark = max(trials)
        if score:
            body = "".join(text.split("\n", 1 - place)[1 - place :])
            rows = rows_of(split_cells(body, mark, name), 2 - place)
            return _of_rows(name, split_line(lines[-place], mark), rows, hints, personal, mark in ", ", "")
    return None


def _of_rows(
    name: str, header: Sequence[str], rows: Rows, hints: Hints, personal: bool, points: bool, title: str
) -> Frame:
    filled = np.zeros(len(rows.lines), dtype=np.int64)
    for place in range(int(rows.lengths.max(initial=0))):
        own = pc.not_equal(rows.column(place), "").to_numpy(zero_copy_only=False)
        if place >= len(header) and own.any():
            raise DataError(
                f"{name}, line {listing(rows.lines[own].tolist())}: more cells than column names. A cell may "
                "hold an unquoted separator."
            )
        filled += own
    kept = filled > 0
    for row in () if personal else np.flatnonzero(filled == 1):  # a footnote
        kept[row] = any(map(labels.is_number, rows.cells(np.array([row]))[0]))
    chosen = np.flatnonzero(kept)

    def cells(place: int) -> pa.Array:
        return rows.column(place) if kept.all() else rows.column(place).take(chosen)

    return Frame(
        name, [cell.strip() for cell in header], cells, rows.lines[chosen], hints, personal, points, title
    )
