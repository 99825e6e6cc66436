"""A DataFrame as a source: a copy of it in Parquet's form, which a study names and a run snapshots."""

import hashlib
import re
import sys
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from qxflow._errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_LABEL = re.compile(r"DataFrame [0-9a-f]{12}")


@dataclass(frozen=True)
class HeldFrame:
    """It is kept for as long as a study names it. Its `label` follows from its content."""

    label: str
    content: bytes = field(repr=False, compare=False)

    @property
    def file_name(self) -> str:
        """The name under which it is saved beside a study."""
        return f"data-{self.label.split()[1]}.parquet"


_held: WeakValueDictionary[str, HeldFrame] = WeakValueDictionary()


def is_frame(value: object) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def is_frame_label(path: str) -> bool:
    return bool(_LABEL.fullmatch(path))


def held_frame(label: str) -> HeldFrame | None:
    return _held.get(label)


def hold(frame: "pd.DataFrame") -> HeldFrame:
    """Take a copy of a frame as it is now."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    frame = _with_keys_as_columns(frame)
    names = [
        " | ".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in frame
    ]
    table = pa.table([column_of(cells) for _, cells in frame.items()], names=names)
    pq.write_table(table, sink := pa.BufferOutputStream(), use_dictionary=False, write_statistics=False)
    content = sink.getvalue().to_pybytes()
    label = f"DataFrame {hashlib.sha256(content).hexdigest()[:12]}"
    return _held.setdefault(label, HeldFrame(label, content))


def column_of(cells: "pd.Series") -> "pa.Array":
    """Give a column in Arrow's form. One of mixed or other types becomes text, as in a CSV file."""
    import pyarrow as pa

    try:
        column = pa.array(cells, from_pandas=True)
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if not (pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType)):
            return column
    except (pa.ArrowException, TypeError, OverflowError):
        pass
    return pa.array(cells.astype(str).where(cells.notna(), None), from_pandas=True)


def _with_keys_as_columns(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Turn an index that holds keys into columns. Unnamed, it is the ages of years across, or the reverse."""

    def within(labels: Any, low: int, high: int) -> bool:
        numbers = [re.fullmatch(r"(\d+)(?:\.0|\+|-\d+)?", str(label)) for label in labels]
        return bool(numbers) and all(number and low <= int(number[1]) <= high for number in numbers)

    keys = [name for name in frame.columns if str(name).lower() in ("year", "sex", "population")]
    if "year" in [str(name).lower() for name in keys] and within([n for n in frame if n not in keys], 0, 130):
        frame = frame.set_index(keys)
    if frame.columns.nlevels == 1 and len(frame.columns) > 2 and within(frame.columns, 0, 130):
        if frame.index.names == [None] and within(frame.index, 1500, 2500):
            frame = frame.rename_axis(index="year")
        if None not in frame.index.names:
            frame = frame.rename_axis(columns="age").stack().to_frame("value")
    elif frame.index.names == [None] and within(frame.columns.get_level_values(-1), 1500, 2500):
        # Row numbers that stop short of the old ages are no ages.
        if type(frame.index).__name__ == "RangeIndex" and frame.index.start == 0 and len(frame) <= 80:
            raise DataError(
                f"A DataFrame has years across, and rows that are numbered 0 to {len(frame) - 1}. Give it "
                'the ages as its index, named "age", or as a column.'
            )
        frame = frame.rename_axis(index="age")
    named = [level for level in frame.index.names if level is not None and level not in frame.columns]
    return frame.reset_index(named) if named else frame
