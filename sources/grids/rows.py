"""Rows of cells, read a column at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow.models.arrays import Flags, Ints

Grid = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Rows:
    """`lines` numbers the rows as an editor would, and `lengths` counts their cells.

    Only a text file has a `delimiter`, cells that run on for `continued` more lines, or an `open_end`,
    which is a last line without a line end. The columns of `typed` rows may hold numbers and dates.
    """

    column: Callable[[int], pa.Array]
    cells: Callable[[Ints], list[list[str]]]
    lines: Ints
    lengths: Ints
    delimiter: str | None = None
    continued: int = 0
    open_end: bool = False
    guessed_encoding: bool = False
    typed: bool = False


def rows_of_lists(table: pa.Array, lines: Ints) -> Rows:
    """Rows from an array that holds a list of cells for each."""
    offsets, cells = table.offsets.to_numpy(), table.values
    lengths = np.diff(offsets)

    @cache
    def column(place: int) -> pa.Array:
        found = cells.take(pa.array(offsets[:-1] + place, mask=lengths <= place))
        return pc.utf8_trim_whitespace(found.fill_null(""))

    return Rows(column, lambda rows: table.take(rows).to_pylist(), lines, lengths)


def rows_of_grid(grid: Grid, first_line: int) -> Rows:
    return rows_of_lists(pa.array(grid, pa.list_(pa.string())), first_line + np.arange(len(grid)))


def rows_of_columns(column: Callable[[int], pa.Array], width: int, lines: Ints) -> Rows:
    column = cache(column)

    def cells(rows: Ints) -> list[list[str]]:
        taken = (map(cell_text, column(place).take(rows).to_pylist()) for place in range(width))
        return [list(row) for row in zip(*taken, strict=True)]

    return Rows(column, cells, lines, np.full(len(lines), width), typed=True)


def cell_text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, a number cannot be mistaken for one with thousands separators.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return "" if value is None else str(value)


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def flags(found: pa.Array) -> Flags:
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def matching(cells: pa.Array, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(cells, pattern))


def distinct(cells: pa.Array) -> tuple[list[str], Ints]:
    """A column's distinct texts, with single spaces, and each row's place among them."""
    encoded = cells.dictionary_encode("encode")
    texts = encoded.dictionary.cast(pa.string()).fill_null("").to_pylist()
    return [" ".join(text.split()) for text in texts], encoded.indices.to_numpy().astype(np.int64)
