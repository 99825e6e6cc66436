"""A table from any kind of file: a title, a header, and columns of cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from qxflow.data_contracts.study.sections import Source
from qxflow.sources import labels
from qxflow.sources.files import Entry
from qxflow.sources.grids.body import Body
from qxflow.sources.grids.rows import Grid, Rows
from qxflow.sources.readers.header import Header, interpret
from qxflow.sources.readers.layout import Layout


@dataclass(frozen=True)
class Sheet:
    """Known from the top of a file alone. `load` reads the rest.

    `tab` is the name of a worksheet, and `doubts` are warnings from opening the file. `across` are the
    columns that are ages, which `header` has as one.
    """

    entry: Entry
    name: str
    title: str
    header: Header
    sample: Grid
    delimiter: str | None
    load: Callable[[], Body]
    tab: str = ""
    doubts: tuple[str, ...] = ()
    blank_corner: bool = False
    across: Mapping[int, str] = field(default_factory=dict)


def make_sheet(
    entry: Entry,
    name: str,
    title: str,
    grid: Grid,
    layout: Layout,
    rows: Callable[[], Rows],
    hints: Source,
    delimiter: str | None = None,
) -> Sheet:
    def load() -> Body:
        return Body(name, layout.names, rows(), grid[: layout.top], grid[layout.top : layout.body])

    sample = [row for row in grid[layout.body : layout.body + 8] if any(map(str.strip, row))]
    if not layout.across:
        header = interpret(layout.names, hints, name, layout.fixed)
        blank = "age" not in (hints.columns or {}) and not "".join(grid[layout.top][:1]).strip()
        return Sheet(entry, name, title, header, sample, delimiter, load, blank_corner=blank)
    others = [place for place in range(len(layout.names)) if place not in layout.across]
    header = interpret(
        [*(layout.names[place] for place in others), "age", "value"], hints, name, layout.fixed
    )
    whole = [row for row in sample if len(row) >= len(layout.names)][:1]
    sample = [
        [*(row[other] for other in others), age, row[place]]
        for row in whole
        for place, age in layout.across.items()
    ]
    return Sheet(entry, name, title, header, sample, delimiter, load, across=layout.across)


def likely_ages(grid: Grid) -> int | None:
    """The first column that counts up as ages do, beside other numbers."""
    rows = [row for row in grid if sum(map(labels.is_number, row)) > 1]
    for place in range(min(map(len, rows), default=0)):
        ages = [found[0] for row in rows if (found := labels.age_of(row[place])) and found[0] >= 0]
        if 2 * len(ages) > len(rows) and len(set(ages)) > 1 and ages[:2] == sorted(ages[:2]):
            return place
    return None
