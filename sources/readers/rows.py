"""The rows under a header, as columns of cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError
from qxflow.models.arrays import Ints


@dataclass(frozen=True)
class Rows:
    """`lines` numbers them as an editor would; `lengths` counts their cells."""

    column: Callable[[int], pa.Array]
    cells: Callable[[Ints], list[list[str]]]
    lines: Ints
    lengths: Ints
    guessed_encoding: bool = False


def rows_of(table: pa.Array, first_line: int, guessed: bool = False) -> Rows:
    """`table` holds a list of cells for each row."""
    offsets, cells = table.offsets.to_numpy(), table.values
    lengths = np.diff(offsets)

    def column(place: int) -> pa.Array:
        found = cells.take(pa.array(offsets[:-1] + place, mask=lengths <= place))
        return pc.utf8_trim_whitespace(found.fill_null(""))

    lines = first_line + np.arange(len(table))
    return Rows(column, lambda rows: table.take(rows).to_pylist(), lines, lengths, guessed)


def with_ages(rows: Rows, others: Sequence[int], across: Mapping[int, str], name: str) -> Rows:
    """Ages across the top as a long table: the `others` columns, then age, then value."""
    count, places = len(rows.lines), list(across)
    old, age = np.tile(np.arange(count), len(places)), np.repeat(np.arange(len(places)), count)
    values = pa.concat_arrays([rows.column(place) for place in places])
    # A row without any number is a footnote, and has no age.
    numbered = pc.match_substring_regex(values.cast(pa.string()), r"\d").fill_null(False)
    noted = ~numbered.to_numpy(zero_copy_only=False).reshape(len(places), count).any(axis=0)
    ages = pa.array(list(across.values())).take(pa.array(age, mask=noted[old])).fill_null("")
    columns = [*(rows.column(place).take(old) for place in others), ages, values]

    def cells(chosen: Ints) -> list[list[str]]:
        taken = (column.take(chosen).cast(pa.string()).fill_null("").to_pylist() for column in columns)
        return [list(row) for row in zip(*taken, strict=True)]

    beyond = np.zeros(count, int)
    for place in range(max([*others, *places]) + 1, int(rows.lengths.max(initial=0))):
        beyond += pc.not_equal(rows.column(place), "").to_numpy(zero_copy_only=False)
    if beyond.any():
        raise DataError(
            f"{name}, line {rows.lines[beyond.argmax()]}: more cells than column names. A number may hold an "
            "unquoted separator."
        )
    lengths = np.full(len(old), len(columns))
    return replace(rows, column=columns.__getitem__, cells=cells, lines=rows.lines[old], lengths=lengths)
