"""Long columns of numbers: constant ones that take no memory, and the distinct rows of several."""

from collections.abc import Sequence

import numpy as np

from qxflow.models.arrays import Flags, Ints


def constant(value: float, count: int) -> np.ndarray:
    """Make a read-only column of one value, which takes no memory."""
    return np.broadcast_to(value, count)


def is_constant(column: np.ndarray) -> bool:
    """Say whether a column was made by `constant`."""
    return len(column) > 0 and column.strides == (0,)


def _varies(column: np.ndarray) -> bool:
    return not is_constant(column) and bool((column != column[:1]).any())


def compact(column: np.ndarray) -> np.ndarray:
    """Give a column that has only one value as a constant."""
    return constant(column[0], len(column)) if len(column) and not _varies(column) else column


def taken(column: np.ndarray, rows: Ints | Flags) -> np.ndarray:
    """Give some rows of a column. One that took no memory still takes none."""
    if is_constant(column):
        return constant(column[0], int(np.count_nonzero(rows)) if rows.dtype == bool else len(rows))
    return column[rows]


def distinct_rows(columns: Sequence[np.ndarray]) -> tuple[Ints, Ints]:
    """The first row of each distinct combination, in sorted order, and each row's number among those."""
    key, size = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in filter(_varies, columns):
        low, high = float(column.min()), float(column.max())
        codes, count = (column - low).astype(np.int64), int(high - low) + 1
        if count > 10**6 or (column.dtype.kind == "f" and (codes + low != column).any()):
            values, codes = np.unique(column, return_inverse=True)
            count = len(values)
        if size * count > 2**62:
            key, size = np.unique(key, return_inverse=True)[1], len(key)
        key, size = key * count + codes, size * count
    if size * len(key) > 2**62:
        key = np.unique(key, return_inverse=True)[1]
    # Sorting numbers that hold their row is several times as fast as `np.unique`, which sorts the rows.
    bits = len(key).bit_length()
    packed = np.sort((key << bits) | np.arange(len(key)))
    rows, is_first = packed & (2**bits - 1), np.diff(packed >> bits, prepend=-1) > 0
    key[rows] = np.cumsum(is_first) - 1
    return rows[is_first], key
