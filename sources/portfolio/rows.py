"""The rows of a portfolio's file that are no data, and those that come twice."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.portfolio.points import distinct_rows
from qxflow.sources import labels
from qxflow.sources.grids.body import NOTES, TOTALS, is_error
from qxflow.sources.grids.rows import distinct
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
        parameters = notes & numbered & (np.arange(len(body)) < first)
        # A block of several, as EIOPA has, is no row that lost its key.
        parameters &= parameters.sum() > 2
        if (doubtful := notes & numbered & ~parameters).any():
            where = f"{frame.name}, line {listing(body.lines[doubtful].tolist())}"
            body.findings.append(
                warning("unread_rows", f"{where}: it holds a number but no {role}, and was left out.")
            )
        body.leave_out(parameters, "parameters")
        body.leave_out(notes[~parameters], NOTES)
    frame.settle_rows()


def keep_members_rows(frame: Frame) -> list[str]:
    """Leave out a total and notes at the end of a file of people. Returns the total's cells."""
    body, stated = frame.body, list[str]()
    keys = [place for place, role in enumerate(frame.roles) if role in ("age", "birth_date", "entry_age")]
    tail = np.arange(len(body))[1:][-10:] if not body.rows.typed else np.zeros(0, dtype=np.int64)
    kinds = dict[int, str]()
    for row, cells in reversed(list(zip(tail, body.cells(tail), strict=True))):
        filled = [cell.strip() for cell in cells if cell.strip()]
        ageless = not any(re.search(r"\d", cells[place]) for place in keys if place < len(cells))
        if labels.is_total(filled[0]) and (ageless or len(filled) == 1):
            kinds[row], stated = TOTALS, cells
        elif len(filled) == 1 and " " in filled[0] and not is_error(filled[0]):
            kinds[row] = NOTES
        else:
            break
    # Text right under the last member may be what is left of another.
    while kinds and kinds[top := min(kinds)] == NOTES and body.lines[top] - body.lines[top - 1] == 1:
        del kinds[top]
    lines = {use: body.lines[[row for row in kinds if kinds[row] == use]] for use in set(kinds.values())}
    for use, left_out in lines.items():
        body.leave_out(np.isin(body.lines, left_out), use)
    frame.settle_rows()
    return stated


def tick(frame: Frame, role: str, values: Floats, stated: list[str]) -> list[Finding]:
    """Note a column's sum, and hold it against the total that the file itself states."""
    frame.sums[role], place = float(values.sum()), frame.find(role)
    if place >= len(stated) or frame.hints.where:
        return []
    cell = pa.array([stated[place].strip(" €$£\u00a0")])
    try:
        hints = Source(path=frame.name, decimal=frame.hints.decimal)
        (total,) = parse_numbers(cell, hints, frame.decimal_points, np.zeros(1, dtype=bool), str)
    except DataError:
        total = np.nan
    if np.isnan(total):
        return []
    # Each amount may have been rounded after the total was taken.
    if abs(total - frame.sums[role]) <= 0.5 + np.sqrt(len(values)):
        return [info("stated_total", f"{frame.name}: the rows add up to the file's own total of {role}.")]
    raise DataError(
        f"{frame.name}: its total of {role} is {total:,.2f}, but its rows add up to "
        f"{frame.sums[role]:,.2f}. Rows may be lost or repeated. Correct them, or the total."
    )


def repeated_rows(frame: Frame) -> list[Finding]:
    """Warn of rows that equal another in every cell, unless chance explains it."""
    if "id" in frame.roles:
        ids = frame.cells(frame.roles.index("id"))
        if pa.types.is_nested(ids.type) or pc.count_distinct(ids, "all").as_py() == len(ids):
            return []
    elif frame.body.rows.typed or len(frame) > _MOST_COMPARED:
        return []
    cells = (frame.cells(place) for place in range(len(frame.names)))
    columns = [_codes(column) for column in cells if not pa.types.is_nested(column.type)]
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
