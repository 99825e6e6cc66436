"""The rows of a sheet that hold data, and what their key columns say."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.findings import info, warning
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Flags, Ints
from qxflow.sources import labels
from qxflow.sources.grids.body import NOT_AVAILABLE, TOTALS, is_error
from qxflow.sources.grids.rows import distinct, matching
from qxflow.sources.hints import with_more, written
from qxflow.sources.readers.header import JOINED, is_value_name, multi_year
from qxflow.sources.readers.sheets import Sheet

T = TypeVar("T")
# What a key must be, and a label to show in the hint.
_WANTED = {
    "age": ("an age such as 65, 1-4 or 110+", "0"),
    "age_width": ("a number of years", "1"),
    "year": ("a calendar year", "2020"),
    "sex": ("male, female or total (or M, F, T)", "male"),
    "measure": ("deaths, exposure, mx or qx", "deaths"),
    "population": ("a population's name", "a name"),
}


class Keys:
    """`body` has the rows that hold data. `used` are the hints that had an effect."""

    def __init__(self, sheet: Sheet, hints: Source) -> None:
        self.sheet, self.header, self.hints, self.body = sheet, sheet.header, hints, sheet.load()
        self.findings, self.used = self.body.findings, set[str]()
        if sheet.across:
            self._unpivot(sheet.across)
        self.body.choose(hints.where, self._code)
        self._drop_other_rows()
        self.body.require_whole()
        self._require_readable([*self.header.keys.values(), *(column.place for column in self.header.values)])
        if not len(self.body):
            raise DataError(f"{sheet.name} has a header, but no rows of data. Copy or download it again.")

    def _unpivot(self, across: Mapping[int, str]) -> None:
        body = self.body
        # A row without any number is a footnote, and has no age.
        self._leave_out_notes(~np.any([matching(body.column(place), r"\d|^#") for place in across], axis=0))
        body.require_whole()
        self._require_readable(list(across))
        body.unpivot([place for place in range(len(body.names)) if place not in across], across)

    def _require_readable(self, places: Sequence[int]) -> None:
        meant = {label for told in (self.hints.labels or {}).values() for label in told}
        # In text, "#N/A" is one of the ways to write a missing value, and is named in a warning.
        meant |= {NOT_AVAILABLE} if not self.sheet.tab else set()

        def advice(error: str) -> str:
            hint = with_more(self.hints, "labels", {"value": {error: ""}})
            return f", or, if it marks a missing value, give the hint {hint}"

        for place in places:
            is_key = place in self.header.keys.values() and not self.sheet.across
            self.body.require_readable(place, meant, None if is_key else advice)

    def _code(self, text: str) -> str:
        """Eurostat writes "BE:Belgium"."""
        return text.partition(":")[0] if self.header.eurostat else text

    def place(self, row: int, column: int) -> str:
        line = self.body.lines[row]
        return f"{self.sheet.name}, line {line}, column {self.header.names[column] or column + 1!r}"

    def distinct(self, place: int) -> tuple[list[str], Ints]:
        """A column's distinct texts, and each row's place among them."""
        texts, codes = distinct(self.body.column(place))
        return list(map(self._code, texts)), codes

    def texts(self, key: str) -> tuple[list[str], Ints]:
        """`distinct` for a key, after the hint labels. Empty if the table has no such key."""
        if key in self.header.keys:
            texts, codes = self.distinct(self.header.keys[key])
        else:
            texts = [self.header.fixed[key]] if key == "age" else []
            codes = np.zeros(len(self.body), dtype=np.int64)
        told = self.hints.relabelled(key)
        self.used |= {"labels"} if told.keys() & texts else set()
        return [told.get(text, text) for text in texts], codes

    def meanings(self, key: str, parse: Callable[[str], T | None]) -> tuple[list[T], Ints]:
        """The distinct meanings in a key column, and each row's place among them."""
        texts, codes = self.texts(key)
        found = [parse(text) for text in texts]
        meanings = [meaning for meaning in found if meaning is not None]
        if len(meanings) < len(found):
            raise self._unknown(key, texts, codes, [code for code, own in enumerate(found) if own is None])
        numbers = {meaning: number for number, meaning in enumerate(dict.fromkeys(meanings))}
        return list(numbers), np.array([numbers[own] for own in meanings] or [0], dtype=np.int64)[codes]

    def _unknown(self, key: str, texts: list[str], codes: Ints, unknown: list[int]) -> DataError:
        text, (wanted, example) = texts[unknown[0]], _WANTED[key]
        if key == "year" and labels.period_of(text):
            return multi_year(self.sheet.name)
        place = self.place(int((codes == unknown[0]).argmax()), self.header.keys[key])
        if not text:
            return DataError(f"{place} is empty. Fill it in.")
        meant = {text: example}
        if paired := key == "sex" and len(texts) == 2:
            meant = dict(zip(sorted(texts, key=labels.likely_female), ("male", "female"), strict=True))
        hint = with_more(self.hints, "labels", {key: meant})
        advice = f"Correct it, or say what it means with a hint such as {hint}"
        if paired:
            advice += " (check which is which)"
        elif 0 < len(known := [own for code, own in enumerate(texts) if code not in unknown]) < 6:
            name = self.header.names[self.header.keys[key]]
            advice += f", or leave its rows out with {with_more(self.hints, 'where', {name: known})}"
        return DataError(f"{place}: {text!r} is not {wanted}. {advice}.")

    def _note(self, text: str) -> None:
        self.findings.append(info("reading", f"{self.sheet.name}: {text}"))

    def _is(self, key: str, test: Callable[[str], bool]) -> Flags:
        texts, codes = self.texts(key)
        return np.array([test(text) for text in texts] or [False], dtype=bool)[codes]

    def _drop_other_rows(self) -> None:
        """Totals and footnotes. Anything else that is odd is an error."""
        body, width, spaced = self.body, len(self.header.names), self.sheet.delimiter == " "
        totals = self._is("age", labels.is_total) | self._is("year", labels.is_total)
        if totals.any():
            self._note(f"left out {totals.sum()} rows of totals.")
            body.leave_out(totals, TOTALS)
        aged = self._is("age", lambda text: labels.age_of(text) is not None)
        if "age" not in self.header.keys:
            aged = np.array([any(map(labels.is_number, row[1:])) for row in body.rows.cells(body.kept)], bool)
        lengths, lines, notes = body.rows.lengths[body.kept], body.lines, np.zeros(len(body), dtype=bool)
        suspects = np.flatnonzero(~aged | (lengths > width) | (spaced & (lengths < width)))
        for row, cells in zip(suspects, body.cells(suspects), strict=True):
            filled = [cell.strip() for cell in cells if cell.strip()]
            if spaced or not aged[row] or any(map(str.strip, cells[width:])):
                self._refuse_second_table(cells, lines[row])
                notes[row] = not filled or (not any(map(is_error, filled)) and self._is_text(cells, filled))
        self._leave_out_notes(notes)

    def _leave_out_notes(self, notes: Flags) -> None:
        if notes.any():
            self._note(f"passed over the text on line {listing(np.unique(self.body.lines[notes]).tolist())}.")
            self.body.leave_out_notes(notes)

    def _refuse_second_table(self, cells: list[str], line: int) -> None:
        """A header may come again. One that names other columns starts another table."""
        names, age = self.header.names, self.header.keys.get("age", len(cells))
        if age < len(cells) and labels.fold(cells[age]) == labels.fold(names[age]) != "":
            pairs = zip(cells, names, strict=False)
            if any(
                is_value_name(cell.strip()) and labels.fold(cell) not in map(labels.fold, name.split(JOINED))
                for cell, name in pairs
            ):
                raise DataError(
                    f"{self.sheet.name}, line {line} is a second header, with other columns than the first. "
                    "Put each table in a file or sheet of its own."
                )
        filled = [cell for cell in cells if cell.strip()]
        if (
            len(filled) == 1
            and "sex" not in self.header.keys
            and labels.sex_of(filled[0]) in ("male", "female")
        ):
            raise DataError(
                f"{self.sheet.name}, line {line} starts a table of another sex. Put each table in a file or "
                "sheet of its own, or add a column sex."
            )

    def _is_text(self, cells: list[str], filled: list[str]) -> bool:
        """A repeated header, a total or a footnote: anything but a row with a value under a value column."""
        names, age = self.header.names, self.header.keys.get("age", len(cells))
        heading = age < len(cells) and labels.fold(cells[age]) == labels.fold(names[age]) != ""
        sexed = self.header.keys.get("sex") == 0 and age < len(cells) and cells[age].strip()
        if heading or (labels.is_total(filled[0]) and not sexed):
            return True
        numbers = sum(map(labels.is_number, filled))
        if self.sheet.delimiter == " ":
            return numbers <= len(filled) / 3
        valued = [cells[own.place] for own in self.header.values if own.place < len(cells)]
        if not any(map(labels.is_number, valued)):
            return not numbers or len(filled) <= 2
        # A footnote with a separator in it, such as "Source: the office, 2020".
        footnote = len(cells) < len(names) and len(filled) <= 2
        if footnote:
            text = (
                f"{self.sheet.name}: passed over {' '.join(filled)[:60]!r}, which holds a number but no age."
            )
            self.findings.append(warning("unread_rows", text))
        return footnote

    def ages(self) -> tuple[Ints, Ints]:
        found, codes = self.meanings("age", labels.age_of)
        ages, widths = np.array(found, dtype=np.int64)[codes].T
        stated, codes = self.meanings("age_width", _width_of)
        if stated:
            return ages, np.array(stated, dtype=np.int64)[codes]
        widths = np.where(self._is("open", lambda text: text.casefold() in ("true", "1", "yes")), 0, widths)
        starts = sorted({age for age, _ in found if age >= 0})
        gaps = np.diff(starts)
        if (
            self.header.keys.get("age") == 0
            and self.sheet.blank_corner
            and starts == list(range(1, len(starts) + 1))
        ):
            text = (
                f"{self.sheet.name}: the first column has no name and counts from 1. It was read as ages. If "
                "it holds row numbers, write the ages there."
            )
            self.findings.append(warning("row_numbers", text))
        regular = gaps[2:] if starts[:3] == [0, 1, 5] else gaps
        if all(width <= 1 for _, width in found) and len(regular) > 1 and regular.min() == regular.max() > 1:
            last = starts[-1]
            text = (
                f"{self.sheet.name}: the ages rise by {regular[0]}, and were read as groups of that many "
                "years. Values at single ages cannot be used."
            )
            if all(width for _, width in found) and last < 90:
                hint = with_more(self.hints, "labels", {"age": {str(last): f"{last}+"}})
                text += f" If the last group is open, give the hint {hint}."
                self.findings.append(warning("age_groups", text))
            else:
                self.findings.append(info("reading", text))
            by_age = np.append(gaps, gaps[-1])[np.searchsorted(starts, np.maximum(ages, starts[0]))]
            widths = np.where(widths == 0, 0, by_age)
        return ages, widths

    def years(self) -> tuple[Ints, Ints]:
        found, codes = self.meanings("year", labels.year_of)
        own = {year for year, _ in found} | {column.year for column in self.header.values if column.year}
        self.used |= {"year"} if own <= {self.hints.year} else set()
        whole = (self.hints.year or labels.year_of_column(self.header.fixed.get("year", "")) or 0, 0)
        years, sides = np.array(found or [whole], dtype=np.int64)[codes].T
        return years, sides

    def populations(self, otherwise: str) -> tuple[list[str], Ints]:
        names, codes = self.meanings("population", partial(_name_of, set(self.texts("population")[0])))
        if not names:
            return [otherwise], codes
        many = len(names) > max(20, len(codes) / 4) or len(names) == len(codes) > 1
        if many and all(map(_is_count, names)):
            column = self.header.names[self.header.keys["population"]]
            middle, start, own = (
                with_more(self.hints, "columns", {role: column})
                for role in ("exposure", "population_size", "population")
            )
            if "population" not in (self.hints.columns or {}):
                raise DataError(
                    f"{self.sheet.name}: the column {column!r} holds counts, not names. Give the source the "
                    f"hint {middle} for a mid-year count, {start} for 1 January, or {own} if they are names."
                )
        if self.body.rows.guessed_encoding and (accented := [name for name in names if not name.isascii()]):
            text = (
                f"{self.sheet.name} is not UTF-8, so Windows-1252 was assumed. It gives "
                f"{listing(accented, 4)}."
            )
            hint = written(encoding="cp1250")
            self.findings.append(warning("encoding", f"{text} If that is wrong, give a hint such as {hint}."))
        if self.hints.population and len(names) > 1:
            raise DataError(
                f"{self.sheet.name} holds {listing(names)}, so the hint population cannot name it. "
                "Choose among them with data.populations."
            )
        return [self.hints.population] if self.hints.population else names, codes


def _name_of(names: Collection[str], text: str) -> str | None:
    """A spreadsheet's error, or a stray quote in another name, would make a population of its row."""
    has_stray_quote = '"' in text and text.replace('"', "").strip() in {"", *names}
    return None if is_error(text) or has_stray_quote else text or None


def _is_count(name: str) -> bool:
    return labels.is_number(name) or name in labels.VOCABULARY["missing"]


def _width_of(label: str) -> int | None:
    """An empty width marks an open group."""
    found = labels.age_of(label or "0")
    return found[0] if found and found[0] >= 0 else None
