"""The tables of the Society of Actuaries' site, as XTbML or as its CSV."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from qxflow._errors import DataError, listing
from qxflow.data_contracts import limits
from qxflow.sources import labels
from qxflow.sources.files import Entry, NotUsableError
from qxflow.sources.grids.body import Body
from qxflow.sources.grids.delimited import TextPage
from qxflow.sources.grids.rows import Grid, rows_of_lists
from qxflow.sources.hints import written

_NOT_MORTALITY = re.compile(
    r"termination|lapse|claim|recovery|remarriage|persistency|selection factor|\badb\b|incidence|withdrawal"
)
_AGE_RANGES = re.compile(r"\W*(?:basis:|m(?:in|ax)imum \w* ?age).*", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class _Part:
    """One table of a file. Each of its `rows` has a cell for each axis and then the value."""

    description: str
    axes: list[str]
    scaled: bool
    rows: list[list[str]]
    lines: list[int]
    open_end: bool = False

    @property
    def is_by_age(self) -> bool:
        dated = any(labels.year_of_column(key) for row in self.rows[:1] for key in row[:2])
        return self.axes == ["age"] or (sorted(self.axes) == ["age", "year"] and dated)

    @property
    def is_select(self) -> bool:
        return len(self.axes) == 2 and self.axes[0] == "age" and self.axes[1].startswith("du")

    def ultimate(self) -> "_Part":
        """Some ultimate tables have an axis for their one duration."""
        says_ultimate = (
            "ultimate age" in self.description.lower() and "select age" not in self.description.lower()
        )
        for place in (0, 1) if self.axes == ["age", "duration"] else ():
            keys = {row[place] for row in self.rows}
            if len(keys) == 1 < len(self.rows) and (says_ultimate if place else keys == {""}):
                return replace(self, axes=["age"], rows=[[row[1 - place], row[2]] for row in self.rows])
        return self


@dataclass(frozen=True)
class SoaPage:
    """`other_lines` counts the lines of a CSV file that hold no values."""

    name: str
    title: str
    content_type: str
    parts: Sequence[_Part]
    other_lines: dict[str, int] = field(default_factory=dict)

    @property
    def is_scale(self) -> bool:
        return any(word in self.content_type.lower() for word in ("scale", "improvement"))

    def select_rows(self, part: str | int | None) -> list[list[str]]:
        """Give age, duration and rate of a file's select and ultimate table, unless a part is named."""
        ultimate = [table for table in self.parts if table.is_by_age]
        select = [table for table in self.parts if table.is_select and not table.scaled]
        whole = len(ultimate) == 1 and len(select) == len(self.parts) - 1 > 0
        return [row for table in select for row in table.rows] if whole and part is None else []

    def table(self, part: str | int | None, scaled: bool, has_parts: bool = True) -> tuple[str, Body]:
        """The title and the rows of a part. `scaled` says that a hint gives the values' unit."""
        if _NOT_MORTALITY.search(self.content_type.lower()):
            cause = f"is no mortality table: its content type is {self.content_type[:60]!r}"
            raise NotUsableError(self.name, cause, "Give a table of death probabilities.")
        is_select = has_parts and bool(self.select_rows(part))
        chosen = self._chosen("ultimate" if is_select else part, has_parts)
        if chosen.scaled and not scaled:
            advice = "Say per how many, with a hint such as per = 1000."
            raise NotUsableError(self.name, "has scaled values", advice)
        axes = chosen.axes
        if len(axes) == 2 and chosen.rows:  # some files name their two axes the wrong way round
            axes = ["year", "age"] if labels.year_of_column(chosen.rows[0][0]) else ["age", "year"]
        names = [*axes, "improvement" if self.is_scale else "qx"]
        rows = rows_of_lists(pa.array(chosen.rows, pa.list_(pa.string())), np.array(chosen.lines, dtype=int))
        rows = replace(rows, open_end=chosen.open_end)
        others = sum(len(set(other.lines)) for other in self.parts if other is not chosen)
        body = Body(
            self.name,
            names,
            rows,
            other_lines=self.other_lines | {"select rates" if is_select else "in other tables": others},
        )
        return "\n".join(dict.fromkeys([self.title, _AGE_RANGES.sub("", chosen.description)])).strip(), body

    def _chosen(self, part: str | int | None, has_parts: bool) -> _Part:
        usable = [number for number, table in enumerate(self.parts, start=1) if table.is_by_age]
        select = any(axis.startswith("du") for table in self.parts for axis in table.axes)
        if not usable or (len(self.parts) > 1 and not has_parts):
            cause = "is a select table" if select else "is not one table by age, or by age and year"
            raise NotUsableError(self.name, cause, "Give an ultimate or aggregate table.")
        numbers = self._named(part, usable)
        if len(numbers) == 1 and numbers[0] in usable:
            return self.parts[numbers[0] - 1]
        if select and len(usable) == 1:
            advice = f"For its ultimate rates, give the hint {written(part='ultimate')}."
            raise NotUsableError(
                self.name,
                "is a select table, of which one part cannot be used alone",
                f"Remove the hint part. {advice}",
            )
        choices = listing([f"{number} {self._label(number)!r}" for number in usable], 12)
        problem = "holds several tables" if part is None else f"has not one table by age that is {part!r}"
        advice = f"Choose by name or position, with a hint such as {written(part=usable[0])}."
        raise DataError(f"{self.name} {problem}. Its tables by age are {choices}. {advice}")

    def _named(self, part: str | int | None, usable: list[int]) -> list[int]:
        numbers = list(range(1, len(self.parts) + 1))
        if not isinstance(part, str):
            return numbers if part is None else [part]
        wanted = labels.plain(part)
        if wanted == "ultimate" and len(usable) == 1:
            return usable
        exact = [number for number in numbers if labels.plain(self._label(number)) == wanted]
        words = re.compile(rf"(?<!\w)(?<!non-){re.escape(wanted)}(?!\w)")
        return exact or [n for n in usable if words.search(labels.plain(self.parts[n - 1].description))]

    def _label(self, number: int) -> str:
        """A part's description, less what all of them start and end with."""
        texts = [re.split(r"(?<=\W)|(?=\W)", _AGE_RANGES.sub("", part.description)) for part in self.parts]
        for end in (0, -1):
            while all(len(words) > 1 and words[end] == texts[0][end] for words in texts):
                for words in texts:
                    words.pop(end)
        return "".join(texts[number - 1]).strip(" -–.,")[:80]


def open_xtbml(entry: Entry) -> SoaPage:
    name = str(entry.name)
    limits.require_within(len(entry.head(limits.XTBML_BYTES + 1)), limits.XTBML_BYTES, name, "bytes or more")
    content = entry.read()
    if b"<!ENTITY" in content:
        raise NotUsableError(name, "defines XML entities, which no XTbML table needs", "Download it again.")
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise NotUsableError(name, f"is damaged XML ({error})", "Download it again.") from None
    parts, count = [], 0
    for table in root.findall("Table"):
        axes = [axis.findtext("AxisName", "").strip().lower() for axis in table.iter("AxisDef")]
        rows = [
            [*([outer.get("t", "")] if len(axes) == 2 else []), cell.get("t", ""), (cell.text or "").strip()]
            for outer in table.findall("Values/Axis")
            for cell in outer.iter("Y")
        ]
        scaled, lines = _is_scaled(table.findtext(".//ScalingFactor", "")), range(count, count + len(rows))
        parts.append(
            _Part(table.findtext(".//TableDescription", ""), axes, scaled, rows, [n + 1 for n in lines])
        )
        count += len(rows)
    title = root.findtext(".//TableName", "")
    return SoaPage(name, title, root.findtext(".//ContentType", ""), [part.ultimate() for part in parts])


def _is_scaled(factor: str) -> bool:
    return factor.strip() not in ("", "0", "0.0")


def site_delimiter(page: TextPage) -> str | None:
    """The delimiter of the site's CSV file, which a spreadsheet may have changed. None for other text."""
    start = re.match(r'"?Table Name:"?([,;\t])', page.top[0])
    marked = any(re.match(r'"?(Table # |Table Identity:)', line) for line in page.top)
    return start[1] if start and marked else None


def open_site_csv(page: TextPage, delimiter: str) -> SoaPage:
    r"""Each table has lines of `key:,value`, then a header that starts Row\Column, then its rows."""
    limits.require_within(page.entry.size, limits.XTBML_BYTES, page.name, "bytes")
    rows = page.rows(0, delimiter)
    grid = [[cell.strip() for cell in row] for row in rows.cells(np.arange(len(rows.lines)))]
    starts = [number for number, row in enumerate(grid) if row and row[0].startswith("Table #")]
    parts = [
        _site_part(page.name, grid[start:end], rows.lines[start:end].tolist())
        for start, end in zip(starts, [*starts[1:], len(grid)], strict=False)
    ]
    empty, valued = sum(not any(row) for row in grid), sum(len(set(part.lines)) for part in parts)
    title = len(grid) + rows.continued - empty - valued - len(parts)
    if rows.open_end and parts and parts[-1].lines[-1:] == [rows.lines[-1]]:
        parts[-1] = replace(parts[-1], open_end=True)
    other_lines = {"title": title, "header": len(parts), "empty": empty}
    return SoaPage(
        page.name, _stated(grid, "Table Name:")[0], _stated(grid, "Content Type:")[0], parts, other_lines
    )


def _stated(grid: Grid, key: str) -> list[str]:
    return next(([cell for cell in row[1:] if cell] for row in grid if row and row[0].endswith(key)), []) or [
        ""
    ]


def _site_part(name: str, grid: Grid, lines: list[int]) -> _Part:
    top = next((number for number, row in enumerate(grid) if row and row[0].startswith("Row\\Column")), None)
    if top is None:
        raise DataError(f"{name}: the table at line {lines[0]} has no header Row\\Column. Download it again.")
    if early := [
        line for row, line in zip(grid[:top], lines, strict=False) if row and labels.is_number(row[0])
    ]:
        raise DataError(
            f"{name}, line {listing(early)}: a row of values stands above its header. Move it down."
        )
    axes, columns = [axis.lower() for axis in _stated(grid, "AxisName:")], list(filter(None, grid[top][1:]))
    rows, row_lines = [], []
    for row, line in zip(grid[top + 1 :], lines[top + 1 :], strict=True):
        if any(row[len(columns) + 1 :]) or (any(row) and len(row) <= len(columns) and "duration" not in axes):
            raise DataError(f"{name}, line {line}: not as many cells as column names. It may be cut short.")
        for column, value in zip(columns, row[1:], strict=False) if any(row) else ():
            rows.append([row[0], column, value] if len(axes) == 2 else [row[0], value])
            row_lines.append(line)
    scaled = _is_scaled(_stated(grid, "Scaling Factor:")[0])
    return _Part(_stated(grid, "Table Description:")[0], axes, scaled, rows, row_lines).ultimate()
