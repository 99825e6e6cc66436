"""The rows of a portfolio's file that are no data, and those that come twice."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.columns import distinct_rows
from qxflow.sources import labels
from qxflow.sources.grids.body import TOTALS, is_error
from qxflow.sources.grids.rows import Grid, distinct, is_text
from qxflow.sources.numbers import parse_numbers
from qxflow.sources.portfolio.frames import Frame

_MOST_COMPARED = 200_000


def keep_keyed_rows(frame: Frame, role: str, is_key: Callable[[str], object]) -> None:
    """Leave out the text around a table by age or term. An odd row inside it stays, and is refused later."""
    body, (texts, codes) = frame.body, distinct(frame.cells(frame.find(role)))
    told = (frame.hints.labels or {}).get(role, {})
    keyed = np.array([bool(is_key(told.get(text, text))) for text in texts], dtype=bool)[codes]
    if not body.rows.typed and keyed.any():
        first, last = np.flatnonzero(keyed)[[0, -1]]
        notes, numbered, odd = np.zeros(len(body), bool), np.zeros(len(body), bool), np.flatnonzero(~keyed)
        for row, cells in zip(odd, body.cells(odd), strict=True):
            filled, key = [cell.strip() for cell in cells if cell.strip()], texts[codes[row]]
            numbered[row], outside = any(map(labels.is_number, filled)), not first < row < last
            worded = any(map(str.isalpha, key)) and not key[0].isdigit()
            text = (outside and worded) or (
                not numbered[row] and (len(filled) == 1 or (outside and not key[:1].isdigit()))
            )
            notes[row] = text and not any(map(is_error, filled))
        # More lines of the header may give a unit or a measure.
        below_header = body.cells(np.flatnonzero((notes & ~numbered)[:first]))
        frame.title = "\n".join([frame.title, *map(" ".join, below_header)])
        parameters = notes & numbered & (np.arange(len(body)) < first)
        # A block of several, as EIOPA has, is no row that lost its key.
        parameters &= parameters.sum() > 2
        if (doubtful := notes & numbered & ~parameters).any():
            where = f"{frame.name}, line {listing(body.lines[doubtful].tolist())}"
            body.findings.append(
                warning("unread_rows", f"{where}: it holds a number but no {role}, and was left out.")
            )
        body.leave_out(parameters, "parameters")
        body.leave_out_notes(notes[~parameters])
    frame.settle_rows()


def keep_members_rows(frame: Frame) -> Grid:
    """Leave out totals and notes at the end of a file of people. Returns the rows of totals."""
    body, totals, notes = frame.body, dict[int, list[str]](), list[int]()
    keys = [place for place, role in enumerate(frame.roles) if role in ("age", "birth_date", "entry_age")]
    tail = np.arange(len(body))[1:][-10:] if not body.rows.typed else np.zeros(0, dtype=np.int64)
    for row, cells in reversed(list(zip(tail, body.cells(tail), strict=True))):
        filled = [cell.strip() for cell in cells if cell.strip()]
        ageless = not any(re.search(r"\d", cells[place]) for place in keys if place < len(cells))
        if labels.is_total(filled[0]) and (ageless or len(filled) == 1):
            totals[row] = cells
        elif len(filled) == 1 and " " in filled[0] and not is_error(filled[0]):
            notes.append(row)
        else:
            break
    # Text right under the last member may be what is left of another.
    while notes and notes[-1] < min(totals, default=len(body)) and np.diff(body.lines)[notes[-1] - 1] == 1:
        notes.pop()
    if totals or notes:
        total_lines, note_lines = body.lines[list(totals)], body.lines[notes]
        body.leave_out(np.isin(body.lines, total_lines), TOTALS)
        body.leave_out_notes(np.isin(body.lines, note_lines))
    frame.settle_rows()
    return list(totals.values())


def _readings(cell: str) -> list[float]:
    """A cell as a number, with either decimal mark."""
    found = []
    for mark in (".", ","):
        with suppress(DataError):
            cells, hints = pa.array([cell.strip(" €$£\u00a0")]), Source(path="total", decimal=mark)
            found += parse_numbers(cells, hints, False, np.zeros(1, dtype=bool), str).tolist()
    return [number for number in found if not np.isnan(number)]


def tick(frame: Frame, role: str, values: Floats, totals: Grid) -> list[Finding]:
    """Note a column's sum, and hold it against the total or subtotals that the file itself states."""
    frame.sums[role], place = float(values.sum()), frame.find(role)
    stated = [found for row in totals for cell in row[place : place + 1] if (found := _readings(cell))]
    others = [number for row in totals for cell in row for number in _readings(cell)]
    if frame.hints.where or not others:
        return []
    candidates = [*others, *(sum(found[end] for found in stated) for end in (0, -1))]
    # Each amount may have been rounded after the total was taken.
    if np.abs(np.array(candidates) - frame.sums[role]).min() <= 0.5 + np.sqrt(len(values)):
        return [info("stated_total", f"{frame.name}: the rows add up to the file's own total of {role}.")]
    if not stated and len(values) in others:
        return []
    text = (
        f"{frame.name}: its total of {role} is {max(stated[0]) if stated else others[-1]:,.2f}, but its "
        f"rows add up to {frame.sums[role]:,.2f}. Rows may be lost or repeated. Correct them, or the total."
    )
    if stated:
        raise DataError(text)
    return [warning("stated_total", text)]


def repeated_rows(frame: Frame) -> list[Finding]:
    """Warn of rows that equal another in every cell, unless chance explains it."""
    if "id" in frame.roles:
        ids = frame.cells(frame.roles.index("id"))
        if not (is_text(ids) or pa.types.is_primitive(ids.type)) or pc.count_distinct(
            ids, "all"
        ).as_py() == len(ids):
            return []
    elif frame.body.rows.typed or len(frame) > _MOST_COMPARED:
        return []
    columns = []
    for place in range(len(frame.names)):
        with suppress(pa.ArrowNotImplementedError):  # a DataFrame may hold anything
            columns.append(_codes(frame.cells(place)))
    first, numbers = distinct_rows(columns)
    repeated: Flags = first[numbers] != np.arange(len(frame))
    pairs = len(first) * (len(first) - 1)
    alike = (np.bincount(codes[first]) @ (np.bincount(codes[first]) - 1) / max(pairs, 1) for codes in columns)
    if not repeated.any() or (not pairs and "id" not in frame) or pairs / 2 * np.prod(list(alike)) > 0.1:
        return []
    text = (
        f"{frame.name}, line {listing(frame.lines[repeated].tolist())}: the row repeats an earlier one in "
        "every cell, and counts again. Remove it, unless that is meant."
    )
    return [warning("repeated_rows", text)]


def _codes(cells: pa.Array) -> Ints:
    return cells.dictionary_encode("encode").indices.to_numpy().astype(np.int64)
