"""A sheet's rows as blocks: the values of one measure for one population and sex."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, PROVISIONAL
from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.data_contracts.inputs.findings import info, warning
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.sources import labels
from qxflow.sources.grids.body import FILTERED, NOT_AVAILABLE
from qxflow.sources.grids.rows import flags
from qxflow.sources.hints import with_more
from qxflow.sources.numbers import parse_numbers
from qxflow.sources.readers.account import require_one_row_a_cell, unread_numbers
from qxflow.sources.readers.header import JOINED, ValueColumn, by_cohort
from qxflow.sources.readers.identity import Identity
from qxflow.sources.readers.keys import Keys
from qxflow.sources.readers.likeness import require_likeness
from qxflow.sources.readers.sheets import Sheet


@dataclass(frozen=True)
class Block:
    """`widths` are 0 for an open age group. `label` is the population as its sheet has it."""

    population: str
    sex: str
    measure: str
    keys: Ints
    widths: Ints
    values: Floats
    origin: str
    label: str

    def only(self, kept: Flags | Ints) -> "Block":
        return replace(self, keys=self.keys[kept], widths=self.widths[kept], values=self.values[kept])


class SheetReader:
    def __init__(self, sheet: Sheet, identity: Identity, hints: Source) -> None:
        self.sheet, self.identity, self.hints, self.keys = sheet, identity, hints, Keys(sheet, hints)
        self.findings, self.lexis = self.keys.findings, False
        self.findings += [*identity.findings, *(warning("reading", doubt) for doubt in sheet.doubts)]

    def blocks(self) -> list[Block]:
        keys, identity = self.keys, self.identity
        (ages, widths), (years, sides) = keys.ages(), keys.years()
        populations, population_codes = keys.populations(str(identity.population))
        sexes, sex_codes = keys.meanings("sex", labels.sex_of)
        measures, measure_codes = keys.meanings("measure", _measure_of)
        groups = (population_codes * max(len(sexes), 1) + sex_codes) * max(len(measures), 1) + measure_codes
        cells = ((groups * 10_000 + years) * 3 + sides) * 2 * AGE_SLOTS + ages
        self.lexis = identity.kind.endswith("_lexis") or (
            "cohort" in self.sheet.header.keys and len(np.unique(cells)) < len(cells)
        )
        if not self.lexis:
            require_one_row_a_cell(keys, cells)
        self.populations, self.population_codes = populations, population_codes
        self.taken, self.ageless = np.zeros(len(ages), dtype=bool), ages == labels.UNKNOWN
        values, order = self._values(ages), np.argsort(groups, kind="stable")
        blocks, provisional = list[Block](), self._provisional()
        for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            sex = sexes[sex_codes[rows[0]]] if sexes else identity.sex
            measure = measures[measure_codes[rows[0]]] if measures else identity.measure
            parts: dict[tuple[str, str], list[tuple[ValueColumn, Ints, Floats]]] = {}
            for column, numbers in zip(identity.values, values, strict=True):
                when = np.full(len(rows), column.year) if column.year else years[rows]
                meaning = (column.sex or sex, str(column.measure or measure))
                parts.setdefault(meaning, []).append((column, when, numbers[rows]))
            for (own_sex, own_measure), pieces in parts.items():
                when, numbers = (np.concatenate([piece[part] for piece in pieces]) for part in (1, 2))
                repeated, population = np.tile(rows, len(pieces)), populations[population_codes[rows[0]]]
                block = Block(
                    population,
                    own_sex,
                    own_measure,
                    when,
                    widths[repeated],
                    numbers,
                    self.sheet.name,
                    population,
                )
                if not rows[0]:  # of the first population alone: a small one may look like anything
                    require_likeness(
                        self.sheet, self.hints, pieces[0][0], own_measure, ages[repeated], numbers
                    )
                if self.hints.sex in (None, own_sex):
                    blocks += self._finish(self._dated(block), ages[repeated], sides[repeated], repeated)
                    if own_measure == "deaths" and provisional[rows].any() and not self.lexis:
                        marks = replace(
                            block, measure=PROVISIONAL, values=provisional[repeated].astype(float)
                        )
                        blocks += self._finish(marks, ages[repeated], sides[repeated], repeated)
        self.findings += unread_numbers(keys)
        return blocks

    def _provisional(self) -> Flags:
        """Flag the rows that a column `provisional` marks as true, as in the table that a nowcast gives."""
        if PROVISIONAL not in self.sheet.header.names:
            return np.zeros(len(self.keys.body), dtype=bool)
        texts, codes = self.keys.distinct(self.sheet.header.names.index(PROVISIONAL))
        return np.array([text.lower() == "true" for text in texts], dtype=bool)[codes]

    def control_totals(self, blocks: Sequence[Block]) -> ControlTotals:
        """The sheet's lines by their use, and the sums of the counts in the `blocks` that were kept."""
        body, kept = self.keys.body, {block.label for block in blocks}
        wanted = np.array([name in kept for name in self.populations])[self.population_codes]
        reasons = np.select([self.taken & ~wanted, self.taken, self.ageless], [1, 0, 2], 3)
        for code, reason in enumerate(("of other populations", "of unknown age", FILTERED), start=1):
            body.leave_out(reasons == code, reason)
            reasons = reasons[reasons != code]
        sums: dict[str, float] = {}
        for block in blocks:
            if block.measure in ("deaths", "exposure", "population_size"):
                sums[block.measure] = sums.get(block.measure, 0) + float(np.nansum(block.values))
        return body.control_totals(sums)

    def _values(self, ages: Ints) -> list[Floats]:
        keys, found = self.keys, {}
        texts, measures = (
            {},
            {own.place: own.measure or self.identity.measure for own in self.identity.values},
        )
        for place, measure in measures.items():
            cells = keys.body.column(place)
            if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
                texts[place] = self._relabelled(cells, place, measure, ages)
            else:
                found[place] = cells.to_numpy(zero_copy_only=False).astype(float)
        if places := list(texts):
            cells, count = pa.concat_arrays(list(texts.values())), len(keys.body)
            if self.sheet.header.eurostat:  # flags follow the number
                cells = pc.replace_substring_regex(cells, r"\s+[a-z]*(@[A-Za-z]+)?$", "")
            rates = np.repeat([measures[place] in ("mx", "qx", "ex", "weight") for place in places], count)
            usual = self.sheet.delimiter in (",", " ", "eurostat")
            numbers = parse_numbers(
                cells,
                self.hints,
                usual,
                rates,
                lambda n: keys.place(n % count, places[n // count]),
                len(places) if not any(own.year for own in self.identity.values) else 1,
            )
            found |= dict(zip(places, numbers.reshape(len(places), -1), strict=True))
        return [found[place] for place in measures]

    def _relabelled(self, cells: pa.Array, place: int, measure: str | None, ages: Ints) -> pa.Array:
        for label, meant in (self.hints.relabelled("value") | self.hints.relabelled(str(measure))).items():
            if pc.any(same := pc.equal(cells, label)).as_py():
                cells = pc.if_else(same, pa.scalar(meant, cells.type), cells)
                self.keys.used.add("labels")
        if (unknown := flags(pc.equal(cells, NOT_AVAILABLE))).any():
            lines = listing(np.unique(self.keys.body.lines[unknown]).tolist())
            text = f"{self.sheet.name}, line {lines}: {NOT_AVAILABLE} was read as a missing value."
            self.findings.append(warning("not_available", text))
            cells = pc.if_else(unknown, pa.scalar("", cells.type), cells)
        dashes = pc.is_in(cells, pa.array(["-", "–"], cells.type)) if measure == "deaths" else None
        if dashes is not None and (dashed := dashes.to_numpy(zero_copy_only=False) & (ages >= 0)).any():
            dash = cells[int(dashed.argmax())].as_py()
            text = (
                f"{self.sheet.name}: deaths written {dash!r} were read as missing. If that means none, give "
                f"the source the hint {with_more(self.hints, 'labels', {'deaths': {dash: 0}})}."
            )
            self.findings.append(warning("dashes", text))
        return cells

    def _dated(self, block: Block) -> Block:
        """Counts of people stand at 1 January. One at mid-year serves as the exposure."""
        if block.measure != "population_size":
            return block
        names = [self.sheet.header.names[column.place].split(JOINED) for column in self.identity.values]
        written = [*self.keys.texts("year")[0], *(part for parts in names for part in parts)]
        moments = {date[1] for text in written if (date := labels.date_of(text))}
        if len(moments) > 1:
            raise DataError(
                f"{self.sheet.name} counts people on different days of the year. Keep one kind of date, or "
                "say "
                "which year each opens with a hint such as labels = { year = { 2020-12-31 = 2021 } }."
            )
        moment, said = (moments.pop(), info) if moments else (self.identity.moment, warning)
        if moment == "end":
            text = "its counts are for 31 December, so each was taken as that of the next 1 January."
            block = replace(block, keys=block.keys + 1)
        elif moment == "middle":
            text, block = (
                "its counts are for mid-year, so they serve as exposure.",
                replace(block, measure="exposure"),
            )
        else:
            return block
        self.findings.append(said("reading", f"{self.sheet.name}: {text}"))
        return block

    def _finish(self, block: Block, ages: Ints, sides: Ints, rows: Ints) -> Iterator[Block]:
        """`block.keys` arrive as years. Settle odd ages, territories and triangles, and apply the hints."""
        years, values = block.keys, block.values
        kept = np.ones(len(years), dtype=bool)
        if self.hints.years:
            kept &= (years >= self.hints.years[0]) & (years <= self.hints.years[1])
        if ages.min() < 0:
            ages, kept = self._settle_ages(block, ages.copy(), kept)
        self.taken[rows[kept]] = True
        if self.hints.per and block.measure in ("mx", "qx"):
            values = values / self.hints.per
            self.keys.used.add("per")
        block = replace(block, keys=years * AGE_SLOTS + ages, values=values)
        if not self.sheet.title and self.identity.kind != "table" and _is_triangle(years, ages, values):
            raise by_cohort(self.sheet.name)
        if self.lexis:
            cohorts, codes = self.keys.texts("cohort")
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
    if block.measure == "population_size":  # those of an age on 1 January are its older cohort
        yield block.only(side <= 0)
        return
    if block.measure not in ("deaths", "exposure"):
        raise DataError(f"{block.origin} has {block.measure} by Lexis triangle. Give deaths and exposures.")
    keys, first, cell = np.unique(block.keys, return_index=True, return_inverse=True)
    whole = np.bincount(cell, side) == 0
    sums = np.where(whole | (block.widths[first] == 0), np.bincount(cell, block.values), np.nan)
    yield replace(block, keys=keys, widths=block.widths[first], values=sums)
    if block.measure == "deaths":
        gap = np.bincount(cell, side * block.values).astype(float)
        yield replace(block, measure="triangle_gap", keys=keys, widths=block.widths[first], values=gap)
