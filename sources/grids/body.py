"""The rows under a header. Each is used, or left out for a named reason; damage is refused here."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts.inputs.control_totals import USED, ControlTotals
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.models.arrays import Flags, Ints
from qxflow.sources import labels
from qxflow.sources.grids import damage
from qxflow.sources.grids.rows import Grid, Rows, distinct, flags, is_text, rows_of_columns
from qxflow.sources.grids.workbooks import UNSAVED

FILTERED, TOTALS = "filtered", "totals"
# As Excel and LibreOffice write them, in any language, and the marks of a column too narrow for its number.
_ERROR = re.compile(r"#(?:N/?[ABDV]|[¡¿]?[^\W1-9][\w/ ]{1,15}[!?]|#+)|Err:\d+")
NOT_AVAILABLE = "#N/A"


def is_error(cell: str) -> bool:
    return bool(_ERROR.fullmatch(cell))


def place_of(told: str | int, names: Sequence[str]) -> int | None:
    """The place of a column that a hint names or numbers. A name as written wins over one in another case."""
    if isinstance(told, int) and told <= len(names):
        return told - 1
    told = str(told)  # such as a year
    for change in (str.strip, lambda name: name.strip().casefold()):
        if change(told) in (changed := [change(name) for name in names]):
            return changed.index(change(told))
    return None


class Body:
    """`kept` are the rows still in use. A message quotes no cell of a `personal` file.

    `title` and `header` are the lines above the rows, and `other_lines` counts any more that the file has.
    """

    def __init__(
        self,
        name: str,
        names: Sequence[str],
        rows: Rows,
        title: Grid = (),
        header: Grid = (),
        personal: bool = False,
        other_lines: Mapping[str, int] | None = None,
    ) -> None:
        self.name, self.names, self.rows, self.personal = name, list(names), rows, personal
        self.kept, self.findings = np.arange(len(rows.lines)), list[Finding]()
        self._left_out, self._short = dict[str, Ints](), np.zeros(0, dtype=np.int64)
        self._other_lines = Counter("title" if any(map(str.strip, row)) else "empty" for row in title)
        self._other_lines.update({"header": len(header), "continued": rows.continued, **(other_lines or {})})
        # A header may end with a separator that the rows lack.
        named = max((place + 1 for place, name in enumerate(names) if name), default=0)
        self._width = max(named, min(len(names), int(np.median(rows.lengths)) if len(rows.lines) else 0))
        if not rows.typed:
            self.leave_out(self._empty(), "empty")
            damage.refuse_data_in_title(name, title, rows.cells(self.kept[:10]))
            self._leave_out_headers(header)
            if lost := [place + 1 for place, cell in enumerate(names) if is_error(cell)]:
                text = (
                    f"{name}: column {listing(lost)} has a spreadsheet's error for a name. Give it its name "
                    "again."
                )
                self.findings.append(warning("unread_columns", text))
            damage.refuse_cut_keys(name, rows, self._width)

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def lines(self) -> Ints:
        return self.rows.lines[self.kept]

    def column(self, place: int) -> pa.Array:
        cells = self.rows.column(place)
        return cells if len(self.kept) == len(cells) else cells.take(self.kept)

    def cells(self, rows: Ints) -> list[list[str]]:
        """Some of the kept rows, as text."""
        return self.rows.cells(self.kept[rows])

    def leave_out(self, unwanted: Flags, reason: str) -> None:
        if unwanted.any():
            earlier = self._left_out.get(reason, self.kept[:0])
            self._left_out[reason] = np.concatenate([earlier, self.lines[unwanted]])
            self.kept = self.kept[~unwanted]

    def leave_out_notes(self, notes: Flags) -> None:
        rows = np.flatnonzero(notes)
        unsplit = [damage.is_unsplit_row(cells, self._width) for cells in self.cells(rows)]
        if any(unsplit):
            raise DataError(
                f"{self.name}, line {listing(self.lines[rows[unsplit]].tolist())}: a row of data is not "
                "split into its cells. Give it the separator of the other rows."
            )
        self.leave_out(notes, "notes")

    def _empty(self) -> Flags:
        empty = np.ones(len(self.kept), dtype=bool)
        for place in range(int(self.rows.lengths.max(initial=0))):
            if np.count_nonzero(empty) < 1000:
                rows = np.flatnonzero(empty)
                empty[rows] = [not any(map(str.strip, row)) for row in self.cells(rows)]
                break
            empty &= flags(pc.equal(self.column(place), ""))
        return empty

    def _leave_out_headers(self, header: Grid) -> None:
        """A header may come again, as in files that were joined. One with other columns is refused."""
        names = {cell.strip() for row in header for cell in row} - {""}
        spellings = {change(name) for name in names for change in (str, str.lower, str.upper, str.title)}

        def among(texts: Collection[str], place: int, rows: Ints) -> Flags:
            cells = self.rows.column(place)
            return flags(pc.is_in(cells, pa.array(list(texts), cells.type)))[self.kept[rows]]

        words, rows = [text for text in spellings if not labels.is_number(text)], np.arange(len(self))
        rows = rows[among(words, 0, rows) | among(words, 1, rows)]
        if len(rows):
            rows = rows[
                sum(among(spellings, place, rows).astype(int) for place in range(len(self.names))) > 1
            ]
        repeated = np.zeros(len(self), dtype=bool)
        for row, cells in zip(rows, self.cells(rows), strict=True):
            repeated[row] = damage.repeats_header(f"{self.name}, line {self.lines[row]}", cells, header)
        self.leave_out(repeated, "header")

    def choose(self, where: Mapping[str, Sequence[str]] | None, shorten: Callable[[str], str] = str) -> None:
        """Keep the rows that the hint `where` asks for. `shorten` takes a cell to the code in it."""
        for name, wanted in (where or {}).items():
            place = place_of(name, self.names)
            place = place_of(int(name), self.names) if place is None and name.isdigit() else place
            if place is None or place < 0:
                advice = suggest(name, filter(None, self.names))
                raise DataError(f"{self.name} has no column {name!r} (where). {advice}")
            self.require_readable(place, wanted)
            texts, codes = distinct(self.column(place))
            texts = list(map(shorten, texts))
            folded = [text.casefold() for text in texts]
            for value in wanted:
                if value.casefold() not in folded:
                    advice = "Check its spelling." if self.personal else suggest(value, texts)
                    raise DataError(f"{self.name}: no row has {name} {value!r} (where). {advice}")
            chosen = np.isin(folded, [value.casefold() for value in wanted])[codes]
            text = f"kept the {chosen.sum()} of {len(chosen)} rows whose {name} is {listing(wanted)}."
            self.findings.append(info("reading", f"{self.name}: {text}"))
            self.leave_out(~chosen, FILTERED)

    def require_whole(self) -> None:
        """Refuse rows that are too long or were cut, once the notes among them have been left out."""
        if not self.rows.typed:
            self.findings += damage.check_long_rows(self.name, self.rows, self.kept, len(self.names))
            self._short, doubts = damage.check_short_rows(self.name, self.rows, self.kept, self._width)
            self.findings += doubts

    def require_readable(
        self, place: int, meant: Collection[str] = (), advice: Callable[[str], str] | None = None
    ) -> None:
        """Refuse a column in which a cell is lost, or holds an error that is not `meant` as a value."""
        column = f"column {self.names[place] or place + 1!r}"
        if len(lacking := self._short[self.rows.lengths[self._short] <= place]):
            raise damage.short_rows(self.name, self.rows, lacking, self._width)
        cells = self.column(place)
        if not is_text(cells):
            return
        marked = flags(pc.or_(pc.starts_with(cells, "#"), pc.starts_with(cells, "Err:")))
        texts, codes = distinct(cells.filter(marked))
        errors = np.array([is_error(text) and text not in meant for text in texts], dtype=bool)
        if errors.any():
            first = int(errors.argmax())
            more = advice(texts[first]) if advice else ""
            problem = (
                "it is a formula with no saved value. Open the workbook in a spreadsheet, and save it again."
                if texts[first] == UNSAVED
                else f"it holds the spreadsheet's error {texts[first]}. Correct it{more}."
            )
            lines = np.unique(self.lines[marked][codes == first]).tolist()
            raise DataError(f"{self.name}, line {listing(lines)}, {column}: {problem}")
        if self.rows.open_end and len(self) and self.kept[-1] == len(self.rows.lines) - 1:
            self.findings += damage.check_last_cell(self.name, self.rows, place, cells, self.personal)

    def unpivot(self, others: Sequence[int], across: Mapping[int, str]) -> None:
        """Turn ages across the top into a long table: the `others` columns, then age, then value."""
        count, places = len(self), list(across)
        old, age = np.tile(np.arange(count), len(places)), np.repeat(np.arange(len(places)), count)
        columns = [
            *(self.column(place).take(old) for place in others),
            pa.array(list(across.values())).take(age),
            pa.concat_arrays([self.column(place) for place in places]),
        ]
        rows = rows_of_columns(columns.__getitem__, len(columns), self.lines[old])
        self.rows = replace(rows, guessed_encoding=self.rows.guessed_encoding)
        self.names = [*(self.names[place] for place in others), "age", "value"]
        self.kept, self._short = np.arange(len(old)), self._short[:0]

    def control_totals(self, sums: Mapping[str, float]) -> ControlTotals:
        """A line that gave several rows counts once, and as used if any of them is."""
        counts = Counter[str]()
        counted = np.zeros(
            max(int(lines.max(initial=0)) for lines in (self.lines, *self._left_out.values())) + 1, bool
        )
        for use, lines in {USED: self.lines, **self._left_out}.items():
            before = np.count_nonzero(counted)
            counted[lines] = True
            counts[use] = int(np.count_nonzero(counted) - before)
        counts.update(self._other_lines)
        return ControlTotals(self.name, {use: count for use, count in counts.items() if count}, dict(sums))
