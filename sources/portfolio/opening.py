"""Find the table in a portfolio's file, however it was saved."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts import limits
from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.data_contracts.inputs.findings import Finding, warning
from qxflow.data_contracts.study.portfolio import Hints
from qxflow.sources import labels
from qxflow.sources.files import InputFile, entries
from qxflow.sources.grids.body import Body
from qxflow.sources.grids.delimited import TextPage
from qxflow.sources.grids.pages import Page, open_pages
from qxflow.sources.grids.parquet import ColumnPage, open_data_frame
from qxflow.sources.grids.rows import Grid, Rows, rows_of_grid
from qxflow.sources.grids.soa import SoaPage
from qxflow.sources.grids.workbooks import SheetPage
from qxflow.sources.hints import written
from qxflow.sources.portfolio import headers
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.select_columns import is_select
from qxflow.sources.portfolio.titles import sex_in
from qxflow.sources.portfolio.words import role_of

Kind = Literal["members", "records", "table", "curve"]
_PERSONAL = ("members", "records")


@dataclass(frozen=True)
class OpenFile:
    """A frame for each sheet that has a header, and a workbook's `other_sheets`."""

    frames: Sequence[Frame]
    other_sheets: Sequence[SheetPage] = field(default_factory=list)

    def only(self) -> Frame:
        if len(self.frames) > 1:
            tabs = [frame.tab for frame in self.frames]
            likely = next((tab for tab in tabs if "spot" in tab.lower()), tabs[0])
            raise DataError(
                f"{self.frames[0].name} is one of the tables {listing(tabs, 12)}. Choose with a hint such as "
                f"{written(sheet=likely)}."
            )
        return self.frames[0]

    def left_out(self) -> list[Finding]:
        """Call it after reading."""
        tabs = {frame.name: frame.tab for frame in self.frames if not frame.read}
        tabs |= {page.name: page.tab for page in self.other_sheets if page.holds_numbers()}
        if sum(bool(frame.read) for frame in self.frames) == 1:
            return [warning("unread_sheets", f"{name} holds numbers, and was left out.") for name in tabs]
        # Beside a sheet for each sex, only another for a sex could have been meant, as an exported class is.
        classes = [tab for tab in tabs.values() if sex_in(tab.partition(",")[0])]
        text = f"{self.frames[0].name}: its tables for {listing(classes)} were left out."
        return (
            [warning("unread_sheets", f"{text} To use a run's classes, value with --run.")] if classes else []
        )

    def control_totals(self) -> tuple[ControlTotals, ...]:
        others = (
            ControlTotals(page.name, {"not read": len(page.grid)}) for page in self.other_sheets if page.grid
        )
        return (*(frame.control_totals() for frame in self.frames), *others)


def most_rows(kind: Kind) -> int:
    return {"members": limits.MEMBERS, "records": limits.ROWS}.get(kind, limits.TABLE_ROWS)


def of_data_frame(table: pd.DataFrame, name: str, kind: Kind) -> OpenFile:
    if any(role_of(str(level)) for level in table.index.names):
        table = table.reset_index()
    page = open_data_frame(table, name, most_rows(kind))
    return OpenFile([Frame(Body(name, page.names, page.rows, personal=kind in _PERSONAL), Hints())])


def open_file(file: InputFile, hints: Hints, kind: Kind) -> OpenFile:
    entry, *others = entries(file)
    if others:
        raise DataError(f"{file.name} holds several files. Unpack it, and name one.")
    pages = open_pages(entry, hints.sheet, hints.encoding, most_rows(kind))
    pages, hints = _sheet_of_part(pages, hints)
    found = [_frame(page, hints, kind, guess=False) for page in pages]
    spots = any({"spot", "mx"} & {*frame.roles} for frame in found if frame is not None)
    if kind not in _PERSONAL and (all(frame is None for frame in found) or (kind == "curve" and not spots)):
        found = [_frame(page, hints, kind, guess=True) for page in pages]
    frames = [frame for frame in found if frame is not None]
    if not frames:
        raise headers.no_header(str(entry.name), _grids(pages[0]), hints, kind in _PERSONAL)
    if hints.sheet and not isinstance(pages[0], SheetPage):
        text = f"{entry.name}: the hint sheet has no effect, as this is no workbook. Remove it."
        frames[0].body.findings.append(warning("hints", text))
    unread = [page for page, frame in zip(pages, found, strict=True) if frame is None]
    return OpenFile(frames, [page for page in unread if isinstance(page, SheetPage)])


def _sheet_of_part(pages: list[Page], hints: Hints) -> tuple[list[Page], Hints]:
    """Among several sheets, the hint `part` names one."""
    if hints.part is None or len(pages) == 1:
        return pages, hints
    tabs = [page.tab for page in pages if isinstance(page, SheetPage)]
    place = hints.part - 1 if isinstance(hints.part, int) else len(tabs)
    place = next((n for n, tab in enumerate(tabs) if labels.fold(tab) == labels.fold(str(hints.part))), place)
    if place >= len(tabs):
        raise DataError(
            f"{pages[0].name}: no sheet is the part {hints.part!r}. {suggest(str(hints.part), tabs)}"
        )
    return [pages[place]], hints.model_copy(update={"part": None})


def _grids(page: Page) -> list[Grid]:
    """The top of a page, in each way that it may be split."""
    if isinstance(page, TextPage):
        return [page.grid(delimiter) for delimiter in page.delimiters()]
    return [page.grid] if isinstance(page, SheetPage) else []


def _frame(page: Page, hints: Hints, kind: Kind, guess: bool) -> Frame | None:
    """With `guess`, a header need not hold a name that qxflow knows."""
    personal = kind in _PERSONAL
    if isinstance(page, SoaPage):
        named, body = page.table(hints.part, bool(hints.per))
        select_rows, hints = page.select_rows(hints.part), hints.model_copy(update={"part": None})
        return Frame(body, hints, title=named, is_published=True, select_rows=select_rows)
    if isinstance(page, ColumnPage):
        return _with_part(Frame(Body(page.name, page.names, page.rows, personal=personal), hints))
    grids = _grids(page)
    found = headers.above_numbers(grids, hints) if guess else headers.by_names(grids, hints, personal)
    if found is None:
        return None
    grid, rows = grids[found.split], _rows(page, found)
    title, header = grid[: found.top], grid[found.top : found.body]
    names = [cell.strip() for cell in header[0]] if header else [""] * len(grid[found.body])
    body = Body(page.name, names, rows, title, header, personal)
    frame = Frame(
        body,
        hints,
        decimal_points=rows.delimiter in (None, ",", " "),
        title="\n".join(" ".join(filter(None, row)) for row in title),
        headings=_headings(title[-1] if title else (), len(names)),
    )
    if isinstance(page, SheetPage):
        frame.tab, frame.has_percent_cells = page.tab, page.has_percent_cells
        body.findings += [warning("hidden_sheet", doubt) for doubt in page.doubts()]
    return _with_part(frame)


def _headings(above: Sequence[str], width: int) -> list[str]:
    """The row above the header, with each cell over the blank ones to its right. Empty if it is a title."""
    cells = [*map(str.strip, above), *[""] * width][:width]
    if not cells or (cells[0] and sum(map(bool, map(labels.sex_of, cells))) < 2):
        return []
    for place in range(1, width):
        cells[place] = cells[place] or cells[place - 1]
    return cells


def _rows(page: TextPage | SheetPage, found: headers.Found) -> Rows:
    if isinstance(page, TextPage):
        return page.rows(found.body, page.delimiters()[found.split])
    return rows_of_grid(page.grid[found.body :], found.body + 1)


def _with_part(frame: Frame) -> Frame:
    """Of tables side by side, each under a heading, the hint `part` names one. The others get no role."""
    part, parts = frame.hints.part, list(dict.fromkeys(filter(None, frame.headings)))
    if part is None or (not parts and part in (1, frame.tab)) or (part == "ultimate" and is_select(frame)):
        return frame
    chosen = [
        name
        for n, name in enumerate(parts, start=1)
        if n == part or labels.fold(name) == labels.fold(str(part))
    ]
    if not chosen or frame.personal:
        advice = (
            suggest(str(part), parts)
            if parts and not frame.personal
            else "It holds one table. Remove the hint."
        )
        raise DataError(f"{frame.name} has no part {part!r}. {advice}")
    for place, heading in enumerate(frame.headings):
        shared = frame.roles[place] == "age" and frame.roles.count("age") == 1
        frame.roles[place] = frame.roles[place] if shared or heading in ("", chosen[0]) else "other part"
    frame.title = "\n".join([*frame.title.split("\n")[:-1], chosen[0]])
    return frame
