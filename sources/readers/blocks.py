"""A sheet's rows as blocks: the values of one measure for one population and sex."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.cells import AGE_SLOTS
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.sources.readers import labels
from qxflow.sources.readers.header import by_cohort, multi_year
from qxflow.sources.readers.identity import Identity
from qxflow.sources.readers.numbers import parse_numbers
from qxflow.sources.readers.sheets import Rows, Sheet

T = TypeVar("T")


@dataclass(frozen=True)
class Block:
    """`widths` are 0 for an open age group."""

    population: str
    sex: str
    measure: str
    keys: Ints
    widths: Ints
    values: Floats
    origin: str

    def only(self, kept: Flags | Ints) -> "Block":
        return replace(self, keys=self.keys[kept], widths=self.widths[kept], values=self.values[kept])


class SheetReader:
    def __init__(self, sheet: Sheet, identity: Identity, hints: Source) -> None:
        self.sheet, self.identity, self.hints = sheet, identity, hints
        self.rows: Rows = sheet.load()
        self.findings: list[Finding] = list(identity.findings)
        self.kept = np.arange(len(self.rows.lines))

    def blocks(self) -> list[Block]:
        header = self.sheet.header
        self._drop_other_rows()
        ages, widths = self._ages()
        years, sides = self._years()
        populations, population_codes = self._populations()
        sexes, sex_codes = self._labels("sex", labels.sex_of, "is not male, female or total (or M, F, T)")
        measures, measure_codes = self._labels("measure", _measure_of, "is not deaths, exposure, mx or qx")
        values = self._values()
        groups = (population_codes * max(len(sexes), 1) + sex_codes) * max(len(measures), 1) + measure_codes
        order = np.argsort(groups, kind="stable")
        blocks: list[Block] = []
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            sex = sexes[sex_codes[rows[0]]] if sexes else self.identity.sex
            measure = measures[measure_codes[rows[0]]] if measures else self.identity.measure
            parts: dict[tuple[str, str], list[tuple[Ints, Floats]]] = {}
            for column, numbers in zip(header.values, values, strict=True):
                when = np.full(len(rows), column.year) if column.year else years[rows]
                parts.setdefault((column.sex or sex, str(column.measure or measure)), []).append(
                    (when, numbers[rows])
                )
            for (own_sex, own_measure), pieces in parts.items():
                when, numbers = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
                repeated = np.tile(rows, len(pieces))
                population = populations[population_codes[rows[0]]]
                block = Block(
                    population, own_sex, own_measure, when, widths[repeated], numbers, self.sheet.name
                )
                if self.hints.sex in (None, own_sex):
                    blocks += self._finish(block, ages[repeated], sides[repeated], repeated)
        if header.ignored:
            self.findings.append(
                info("reading", f"{self.sheet.name}: ignored the columns {listing(header.ignored)}.")
            )
        return blocks

    def _place(self, row: int, column: int) -> str:
        return (
            f"{self.sheet.name}, line {self.rows.lines[self.kept[row]]}, column "
            f"{self.sheet.header.names[column]!r}"
        )

    def _column(self, place: int) -> pa.Array:
        cells = self.rows.column(place)
        return cells if len(self.kept) == len(cells) else cells.take(self.kept)

    def _encoded(self, key: str) -> tuple[list[str], Ints]:
        encoded = self._column(self.sheet.header.keys[key]).dictionary_encode()
        texts = encoded.dictionary.to_pylist()
        if self.sheet.header.eurostat:  # "BE:Belgium"
            texts = [text.partition(":")[0] for text in texts]
        return texts, encoded.indices.to_numpy().astype(np.int64)

    def _labels(self, key: str, parse: Callable[[str], T | None], problem: str) -> tuple[list[T], Ints]:
        """The distinct meanings in a key column, and each row's place among them."""
        if key not in self.sheet.header.keys:
            return [], np.zeros(len(self.kept), dtype=np.int64)
        texts, codes = self._encoded(key)
        meanings = []
        for code, text in enumerate(texts):
            if (meaning := parse(text)) is None:
                if key == "year" and labels.is_period(text):
                    raise multi_year(self.sheet.name)
                place = self._place(int((codes == code).argmax()), self.sheet.header.keys[key])
                raise DataError(
                    f"{place}: {text!r} {problem}. Correct it." if text else f"{place} is empty. Fill it in."
                )
            meanings.append(meaning)
        distinct = list(dict.fromkeys(meanings))
        numbers = {meaning: number for number, meaning in enumerate(distinct)}
        return distinct, np.array([numbers[meaning] for meaning in meanings], dtype=np.int64)[codes]

    def _drop_other_rows(self) -> None:
        """Blank rows, repeated headers, totals and footnotes. Anything else that is odd is an error."""
        header, lengths = self.sheet.header, self.rows.lengths
        texts, codes = self._encoded("age")
        ages = [labels.age_of(text) for text in texts]
        odd = np.array([age is None for age in ages], dtype=bool)[codes] | (lengths > len(header.names))
        if self.sheet.delimiter == " ":
            odd |= lengths < len(header.names)
        dropped = np.array([age is not None and age[0] == labels.TOTAL for age in ages], dtype=bool)[codes]
        if "year" in header.keys:
            years, year_codes = self._encoded("year")
            dropped |= np.array([labels.is_total(year) for year in years], dtype=bool)[year_codes]
        suspects = np.flatnonzero(odd & ~dropped)
        remarks = []
        for row, cells in zip(suspects, self.rows.cells(suspects), strict=True):
            filled = [cell.strip() for cell in cells if cell.strip()]
            fits = not any(cell.strip() for cell in cells[len(header.names) :])
            if ages[codes[row]] and fits and (self.sheet.delimiter != " " or len(cells) == len(header.names)):
                continue
            heading = texts[codes[row]].casefold() == header.names[header.keys["age"]].casefold()
            numbers = sum(cell.replace(".", "").replace(",", "").isdigit() for cell in filled)
            prose = numbers <= len(filled) / 3 and (
                len(filled) <= 2 or self.sheet.delimiter == " " or not numbers
            )
            if not filled or heading or prose or any(labels.is_total(cell) for cell in filled[:1]):
                dropped[row] = True
                remarks += [str(self.rows.lines[row])] if filled else []
            elif len(cells) != len(header.names) and (not fits or self.sheet.delimiter == " "):
                raise DataError(
                    f"{self.sheet.name}, line {self.rows.lines[row]}: {len(cells)} cells under "
                    f"{len(header.names)} column names. The file may be cut short, or a number may hold an "
                    "unquoted separator."
                )
        self.kept = np.flatnonzero(~dropped)
        if not len(self.kept):
            raise DataError(
                f"{self.sheet.name} has a header, but no rows of data. Copy or download it again."
            )
        if totals := int(dropped[~odd].sum()):
            self.findings.append(info("reading", f"{self.sheet.name}: left out {totals} rows of totals."))
        if remarks:
            self.findings.append(
                info("reading", f"{self.sheet.name}: passed over the text on line {listing(remarks)}.")
            )

    def _ages(self) -> tuple[Ints, Ints]:
        found, codes = self._labels("age", labels.age_of, "is not an age such as 65, 1-4 or 110+")
        ages, widths = np.array(found, dtype=np.int64)[codes].T
        stated, codes = self._labels("age_width", _width_of, "is not a number of years")
        if stated:
            return ages, np.array(stated, dtype=np.int64)[codes]
        starts = sorted({age for age, _ in found if age >= 0})
        gaps = np.diff(starts)
        regular = gaps[2:] if starts[:3] == [0, 1, 5] else gaps
        if all(width <= 1 for _, width in found) and len(regular) > 1 and regular.min() == regular.max() > 1:
            self.findings.append(
                info("reading", f"{self.sheet.name}: read the ages as groups of {regular[0]} years.")
            )
            by_age = np.append(gaps, gaps[-1])[np.searchsorted(starts, np.maximum(ages, starts[0]))]
            widths = np.where(widths == 0, 0, by_age)
        return ages, widths

    def _years(self) -> tuple[Ints, Ints]:
        found, codes = self._labels("year", labels.year_of, "is not a calendar year")
        years, sides = np.array(found or [(self.hints.year or 0, 0)], dtype=np.int64)[codes].T
        return years, sides

    def _populations(self) -> tuple[list[str], Ints]:
        names, codes = self._labels("population", lambda text: text or None, "")
        if not names:
            return [str(self.identity.population)], codes
        if len(names) > max(20, len(codes) / 4) and all(name.replace(".", "").isdigit() for name in names):
            column = self.sheet.header.names[self.sheet.header.keys["population"]]
            raise DataError(
                f"{self.sheet.name}: the column {column!r} holds counts, not names. Give the source the "
                "hint columns = "
                f'{{ exposure = "{column}" }} for a mid-year count, or {{ population_size = "{column}" }} '
                "for 1 January."
            )
        if self.rows.guessed_encoding and (accented := [name for name in names if not name.isascii()]):
            text = (
                f"{self.sheet.name} is not UTF-8, so Windows-1252 was assumed. It gives "
                f"{listing(accented, 4)}."
            )
            self.findings.append(
                warning("encoding", f'{text} If that is wrong, give a hint such as encoding = "cp1250".')
            )
        if self.hints.population and len(names) > 1:
            raise DataError(
                f"{self.sheet.name} holds {listing(names)}, so the hint population cannot name it. "
                "Choose among them with data.populations."
            )
        return [self.hints.population] if self.hints.population else names, codes

    def _values(self) -> list[Floats]:
        places = [column.place for column in self.sheet.header.values]
        columns = {place: self._column(place) for place in places}
        texts = [
            place
            for place in places
            if pa.types.is_string(columns[place].type) or pa.types.is_large_string(columns[place].type)
        ]
        parsed = {}
        if texts:
            cells = pa.concat_arrays([columns[place] for place in texts])
            if self.sheet.header.eurostat:  # flags follow the number
                cells = pc.replace_substring_regex(cells, r"\s+[a-z]+$", "")
            usual, count = self.sheet.delimiter in (",", " ", "eurostat"), len(self.kept)
            numbers = parse_numbers(
                cells, self.hints.decimal, usual, lambda n: self._place(n % count, texts[n // count])
            )
            parsed = dict(zip(texts, numbers.reshape(len(texts), -1), strict=True))
        return [
            parsed[p] if p in parsed else columns[p].to_numpy(zero_copy_only=False).astype(float)
            for p in places
        ]

    def _finish(self, block: Block, ages: Ints, sides: Ints, rows: Ints) -> Iterator[Block]:
        """`block.keys` arrive as years. Settle odd ages, territories and triangles, and apply the hints."""
        years, values = block.keys, block.values
        kept = np.ones(len(years), dtype=bool)
        if self.hints.years:
            kept &= (years >= self.hints.years[0]) & (years <= self.hints.years[1])
        if ages.min() < 0:
            ages, kept = self._settle_ages(block, ages.copy(), kept)
        if self.hints.per and block.measure in ("mx", "qx"):
            values = values / self.hints.per
        block = replace(block, keys=years * AGE_SLOTS + ages, values=values)
        if not self.sheet.title and self.identity.kind != "table" and _is_triangle(years, ages, values):
            raise by_cohort(self.sheet.name)
        if self.identity.kind.endswith("_lexis"):
            cohorts, codes = self._encoded("cohort")
            born = np.array([int(text) if text.isdigit() else -1 for text in cohorts])[codes[rows]]
            side = np.select([born == years - ages, born == years - ages - 1], [1, -1], 0)
            yield from _from_triangles(block.only(kept), side[kept])
            return
        if (sides < 0).any():
            yield replace(block.only(kept & (sides < 0)), measure="closing_size")
        yield block.only(kept & (sides >= 0))

    def _settle_ages(self, block: Block, ages: Ints, kept: Flags) -> tuple[Ints, Flags]:
        years, known = block.keys, np.isfinite(block.values)
        if (unknown := np.nansum(block.values[kept & (ages == labels.UNKNOWN)])) > 0:
            text = f"{self.sheet.name}: left out {unknown:g} ({block.measure}, {block.sex}) of unknown age."
            large = unknown > 0.001 * np.nansum(block.values[kept])
            self.findings.append((warning if large else info)("unknown_age", text, block.population))
        # An open group starts after the last age that has a value in that year.
        oldest = np.full(years.max() + 1, -1)
        np.maximum.at(oldest, years[known & (ages >= 0)], ages[known & (ages >= 0)])
        is_open = ages == labels.OPEN
        kept = kept & (ages != labels.UNKNOWN) & (oldest[years] >= 0) & (is_open | (ages <= oldest[years]))
        return np.where(is_open, oldest[years] + 1, ages), kept


def _measure_of(label: str) -> str | None:
    role = labels.role_of(label)
    return role if role in labels.MEASURES else None


def _width_of(label: str) -> int | None:
    """An empty width marks an open group."""
    found = labels.age_of(label or "0")
    return found[0] if found and found[0] >= 0 else None


def _is_triangle(years: Ints, ages: Ints, values: Floats) -> bool:
    """The first cohorts were seen only when old, and the last ones only when young."""
    known = np.isfinite(values)
    first, last = (ages[known & (years == year)] for year in (years.min(), years.max()))
    return bool(len(first) and len(last) and first.min() > last.max())


def _from_triangles(block: Block, side: Ints) -> Iterator[Block]:
    """Sum each cell's Lexis triangles, and keep lower minus upper deaths for deriving exposure."""
    if len(np.unique(block.keys * 3 + side)) < len(side):
        raise DataError(
            f"{block.origin} has a Lexis triangle twice for {block.population}. Remove the repeated rows."
        )
    keys, first, cell = np.unique(block.keys, return_index=True, return_inverse=True)
    whole = np.bincount(cell, side) == 0
    sums = np.where(whole | (block.widths[first] == 0), np.bincount(cell, block.values), np.nan)
    yield replace(block, keys=keys, widths=block.widths[first], values=sums)
    if block.measure == "deaths":
        gap = np.bincount(cell, side * block.values).astype(float)
        yield replace(block, measure="triangle_gap", keys=keys, widths=block.widths[first], values=gap)
