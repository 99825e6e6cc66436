"""The signs that a file was cut, joined or rearranged. No message here quotes a cell."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.findings import Finding, warning
from qxflow.models.arrays import Ints
from qxflow.sources import labels
from qxflow.sources.grids.rows import Grid, Rows, flags

_UNQUOTED = "A cell may hold an unquoted separator"
_ROW_NAMES = (
    " If each row starts with a row name, as R's write.table has it, add a name for that column to the "
    "header."
)
_DATE = re.compile(r"\d+[-/. ]\w+[-/. ]\d+")


def _shapes(row: Sequence[str]) -> Counter[str]:
    def shape(cell: str) -> str:
        if labels.is_number(cell.strip("%€$£ ")) or _DATE.match(cell) or labels.is_age(cell):
            return "number"
        return "sex" if labels.sex_of(cell) else "text"

    return Counter(shape(cell.strip()) for cell in row if cell.strip())


def _is_heading(row: Sequence[str]) -> bool:
    """Whether the row's only numbers are years, or count the columns."""
    numbers = [cell.strip() for cell in row if _shapes([cell])["number"]]
    counting = len(numbers) > 2 and numbers == [str(number + 1) for number in range(len(numbers))]
    return counting or all(re.fullmatch(r"[12]\d{3}", number) for number in numbers)


def refuse_data_in_title(name: str, title: Grid, first_rows: Grid) -> None:
    """Rows above the header would be lost as lines of the title."""
    usual, lines = [_shapes(row) for row in first_rows], []
    for line, row in enumerate(title, start=1):
        shapes = _shapes(row)
        if shapes.total() - shapes["text"] > 1 and not _is_heading(row):
            gaps = ((shapes - other).total() + (other - shapes).total() for other in usual)
            # In a wide table some cells are empty in one row and filled in the next.
            lines += [line] if min(gaps, default=9) <= shapes.total() // 3 else []
    if lines:
        raise DataError(
            f"{name}, line {listing(lines)}: a row of data stands above the header, which is on line "
            f"{len(title) + 1}. Move the header to the top, or remove a second header."
        )


def repeats_header(place: str, cells: Sequence[str], header: Grid) -> bool:
    """Whether a row is the header again. One that has its names in other columns, or more, is refused."""
    folded, rows = list(map(labels.fold, cells)), [list(map(labels.fold, row)) for row in header]
    if any(all(cell in ("", name) for cell, name in zip_longest(folded, row, fillvalue="")) for row in rows):
        return True
    names = {name for row in rows for name in row} - {""}
    if len(names & set(folded)) < 2 or not _is_heading(cells):
        return False
    raise DataError(
        f"{place} is a second header, with other columns than the first. Give all rows the same columns, or "
        "put each table in a file or sheet of its own."
    )


def is_unsplit_row(cells: Sequence[str], width: int) -> bool:
    """Whether a line of text is a row of data with another separator than the file's."""
    text = ",".join(filter(str.strip, cells))
    for separator in (r"[;|\t]", r",(?! )"):
        parts = re.split(separator, text)
        shapes = _shapes(parts)
        unsplit = separator != r",(?! )" or sum(map(bool, map(str.strip, cells))) == 1
        listed_in_prose = "; " in text and sum(" " in part.strip() for part in parts) > len(parts) / 2
        if (
            unsplit
            and not listed_in_prose
            and len(parts) >= max(width - 1, 2)
            and shapes["number"]
            and shapes["number"] + shapes["sex"] > 1
        ):
            return True
    return False


def refuse_cut_keys(name: str, rows: Rows, width: int) -> None:
    """A last row that was cut within its first cells would pass for a footnote."""
    count = len(rows.lines)
    if rows.open_end and count > 1 and rows.lengths[-1] < width:
        before, last = rows.cells(np.arange(count - 2, count))
        cut = "".join(last[:1]).strip()
        if cut and (labels.is_number(cut) or "".join(before[:1]).strip().startswith(cut)):
            raise short_rows(name, rows, np.array([count - 1]), width)


def check_long_rows(name: str, rows: Rows, kept: Ints, width: int) -> list[Finding]:
    lengths = rows.lengths[kept]
    if not len(long := kept[lengths > width]):
        return []
    filled = np.zeros(len(long), dtype=bool)
    for place in range(width, int(lengths.max())):
        filled |= flags(pc.not_equal(rows.column(place), ""))[long]
        if filled.any():
            advice = _ROW_NAMES if 2 * filled.sum() > len(kept) else ""
            raise DataError(
                f"{name}, line {listing(rows.lines[long[filled]].tolist())}: {rows.lengths[long[filled]][0]} "
                f"cells under {width} column names. {_UNQUOTED}.{advice}"
            )
    # Where the last column is empty, a separator in a number shifts cells and leaves nothing over.
    odd = kept[lengths > max(width, int(np.bincount(lengths).argmax()))]
    if not len(odd):
        return []
    text = f"{name}, line {listing(rows.lines[odd].tolist())}: more cells than the other rows. {_UNQUOTED}."
    pairs = (pair for cells in rows.cells(odd[:1000]) for pair in pairwise(cells))
    if any(re.fullmatch(r"\d{1,3} \d{3}(\.\d+)?|\d+ \d\d", " ".join(pair)) for pair in pairs):
        raise DataError(text)
    return [warning("long_rows", f"{text} Its extra cells are empty, so it was read.")]


def short_rows(name: str, rows: Rows, short: Ints, width: int) -> DataError:
    return DataError(
        f"{name}, line {listing(rows.lines[short].tolist())}: the row is short, with "
        f"{rows.lengths[short[0]]} cells under {width} column names. The file may be cut short, or a cell "
        "lost. Copy it again, or give each empty cell its separator."
    )


def check_short_rows(name: str, rows: Rows, kept: Ints, width: int) -> tuple[Ints, list[Finding]]:
    """The rows whose missing cells may not be read as empty, and a warning of all that are short.

    Some programs write no separators after a row's last value. They do so in every such row.
    """
    lengths = rows.lengths[kept]
    if not len(short := kept[lengths < width]):
        return short, []
    at_end = short[-1] == kept[-1]
    if rows.delimiter == " " or (at_end and (len(short) == 1 or (rows.open_end and np.ptp(lengths)))):
        raise short_rows(name, rows, short if rows.delimiter == " " else short[-1:], width)
    written_out = (flags(pc.equal(rows.column(width - 1), ""))[kept] & (lengths >= width)).any()
    habit = not written_out and len(short) >= min(2, len(kept) / 5)
    text = (
        f"{name}, line {listing(rows.lines[short].tolist())}: the row is short, and its missing cells were "
        "read as empty. Check that none was lost."
    )
    return short[:0] if habit else short, [warning("short_rows", text)]


def check_last_cell(name: str, rows: Rows, place: int, cells: pa.Array, personal: bool) -> list[Finding]:
    """In a file that stops without a line end, the last cell may be the start of a longer one."""
    if place < rows.lengths[-1] - 1 or len(cells) < 2:
        return []
    # In a table by age, only the rows just before it are like it.
    last, others = cells[-1].as_py(), cells[-1000 if personal else -6 : -1].to_pylist()
    longest_decimals = max(map(_decimals, others))
    whole = _decimals(last) >= longest_decimals > 0 or len(last) >= max(map(len, others))
    if whole or (not personal and last in ("1", "1.0", "1,0", ":", ".", "NA")):
        return []
    text = (
        f"{name} stops on line {rows.lines[-1]} without a line end, so its last cell may be cut short. Check "
        "that cell, and end the line."
    )
    return [warning("open_end", text)]


def _decimals(cell: str) -> int:
    found = re.fullmatch(r"-?\d*[.,](\d+)", cell)
    return len(found[1]) if found else 0
