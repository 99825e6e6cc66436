"""Give each value in a table of weekly deaths its population, sex, week and age group."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.cells import SEXES
from qxflow.data_contracts.inputs.findings import info
from qxflow.data_contracts.populations import hmd_code
from qxflow.data_contracts.study.sections import Source, WeeklySource
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.nowcast.weeks import UNKNOWN_WEEK
from qxflow.sources import labels
from qxflow.sources.grids.body import Body
from qxflow.sources.grids.rows import distinct, is_text
from qxflow.sources.numbers import parse_numbers
from qxflow.sources.weekly.layouts import PERIOD, Layout

Meaning = TypeVar("Meaning")
_STMF_NAME = re.compile(r"([A-Z][A-Z0-9_]+)stmf(?:out)?\.")
_AGES = {"tot": (labels.TOTAL, 0), "unk": (labels.UNKNOWN, 0)}
# The width of a group whose label is a bare number, where no column gives it.
UNTOLD = -1


@dataclass(frozen=True)
class WeeklyRows:
    """A row for each value. `sexes` are places in SEXES, and `widths` are 0 for an open group."""

    populations: np.ndarray
    sexes: Ints
    years: Ints
    weeks: Ints
    ages: Ints
    widths: Ints
    deaths: Floats
    lines: Ints

    def only(self, kept: Flags | Ints) -> "WeeklyRows":
        return WeeklyRows(*(getattr(self, column.name)[kept] for column in fields(self)))


def code_in_name(file_name: str) -> str | None:
    """Give the population that STMF's own name for a file states."""
    found = _STMF_NAME.match(file_name)
    return found[1] if found else None


def read_rows(
    body: Body, layout: Layout, hints: WeeklySource, file_name: str, meant: Callable[[str], str | None]
) -> WeeklyRows | None:
    """Read the rows of the populations to which `meant` gives a name, if there are any."""
    keys = layout.keys
    body.leave_out_notes(body.rows.lengths[body.kept] == 1)
    body.require_whole()
    if not len(body):
        raise DataError(f"{body.name} has a header, but no rows. Download it again.")
    for place in (*keys.values(), *layout.value_columns):
        body.require_readable(place)
    populations = _populations(body, layout, hints.population or code_in_name(file_name) or "", meant)
    body.leave_out(populations == "", "of other populations")
    populations, count = populations[populations != ""], len(layout.value_columns)

    def column(role: str, meaning: Callable[[str], Meaning | None], example: str) -> np.ndarray:
        texts, codes = distinct(body.column(keys[role]))
        meanings = [meaning(text) for text in texts]
        if None in meanings:
            lines = listing(body.lines[codes == meanings.index(None)].tolist())
            raise DataError(
                f"{body.name}, line {lines}, column {body.names[keys[role]]!r}: "
                f"{texts[meanings.index(None)]!r} is no {role.replace('_', ' ')}. Write it as {example}."
            )
        return np.tile(np.array(meanings, dtype=np.int64)[codes].T, count)

    def across(values: list[tuple[int, int]]) -> np.ndarray:
        return np.repeat(np.array(values, dtype=np.int64).T, len(body), axis=1)

    if not len(body):
        return None
    sexes = column("sex", _sex, "m, f or b") if "sex" in keys else np.full(len(body) * count, 2)
    if layout.weeks_across:
        years, weeks = across([(year, week % 99) for year, week in layout.weeks_across.values()])
    elif {"year", "week"} <= keys.keys():
        years, weeks = column("year", _year, "2021"), column("week", _week, "a number from 1 to 53, or UNK")
    else:
        years, weeks = column("year" if "year" in keys else "week", _period, "2021-W03")
    if layout.ages_across:
        ages, widths = across([_age(label) or (0, 0) for label in layout.ages_across.values()])
    else:
        ages, widths = column("age", _age, "65, 65-69, 90+, TOT or UNK")
    if "age_width" in keys:
        widths = np.where(widths == UNTOLD, column("age_width", _width, "5, or + for an open group"), widths)
    deaths, lines = _deaths(body, layout, hints), np.tile(body.lines, count)
    return WeeklyRows(np.tile(populations, count), sexes, years, weeks, ages, widths, deaths, lines)


def _populations(body: Body, layout: Layout, stated: str, meant: Callable[[str], str | None]) -> np.ndarray:
    if "population" not in layout.keys:
        return np.full(len(body), meant(stated) or "", dtype=object)
    texts, codes = distinct(body.column(layout.keys["population"]))
    texts, counts = [text.partition(":")[0] for text in texts], np.bincount(codes)
    for place, text in enumerate(texts) if stated and stated in texts else ():
        if text != stated and counts[place] < 0.001 * len(codes) and not hmd_code(text):
            lines = listing(body.lines[codes == place].tolist())
            note = (
                f"{body.name}, line {lines}: the code {text!r} was taken for {stated}, as in its other rows."
            )
            body.findings.append(info("reading", note))
            texts[place] = stated
    return np.array([meant(text) or "" for text in texts], dtype=object)[codes]


def _code(text: str) -> str:
    """Eurostat may follow a code with its label."""
    return labels.plain(text.partition(":")[0])


def _sex(text: str) -> int | None:
    sex = "total" if _code(text) == "b" else labels.sex_of(_code(text))
    return SEXES.index(sex) if sex else None


def _year(text: str) -> int | None:
    year = labels.year_of(text)
    return year[0] if year and 1800 < year[0] < 2200 else None


def _week(text: str) -> int | None:
    if _code(text) in ("unk", "99"):
        return UNKNOWN_WEEK
    found = re.fullmatch(r"w?(\d\d?)(?:\.0)?", _code(text), re.ASCII)
    return int(found[1]) if found and 1 <= int(found[1]) <= 53 else None


def _period(text: str) -> tuple[int, int] | None:
    found = PERIOD.fullmatch(text)
    year, week = (_year(found[1]), _week(found[2])) if found else (None, None)
    return None if year is None or week is None else (year, week)


def _age(text: str) -> tuple[int, int] | None:
    if under := re.fullmatch(r"y_lt(\d\d?)", code := _code(text)):
        return 0, int(under[1])
    found = _AGES.get(code) or labels.age_of(code)
    if not found or found[0] == labels.OPEN:
        return None
    return (found[0], UNTOLD) if labels.is_number(code) else found


def _width(text: str) -> int | None:
    if text == "+" or text in labels.VOCABULARY["missing"]:
        return 0
    found = re.fullmatch(r"(\d{1,3})(?:\.0)?", text, re.ASCII)
    return int(found[1]) if found else None


def _deaths(body: Body, layout: Layout, hints: WeeklySource) -> Floats:
    places = layout.value_columns
    columns = [body.column(place) for place in places]
    if all(pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) for cells in columns):
        return np.concatenate([cells.cast(pa.float64()).to_numpy(zero_copy_only=False) for cells in columns])
    if any(pa.types.is_nested(cells.type) for cells in columns):
        raise DataError(f"{body.name}: its deaths are no numbers. Give one number in each cell.")
    cells = pa.concat_arrays([cells if is_text(cells) else cells.cast(pa.string()) for cells in columns])
    encoded = cells.fill_null("").dictionary_encode()
    # Eurostat's flags follow the number.
    texts, codes = (
        pc.replace_substring_regex(encoded.dictionary, r"\s+[a-z]*$", ""),
        encoded.indices.to_numpy(),
    )

    def where(text: int) -> str:
        column, row = divmod(int((codes == text).argmax()), len(body))
        return f"{body.name}, line {body.lines[row]}, column {body.names[places[column]]!r}"

    usual = body.rows.delimiter in (None, ",", " ", "eurostat")
    told = Source(path=body.name, decimal=hints.decimal)
    return parse_numbers(texts, told, usual, np.zeros(len(texts), dtype=bool), where)[codes]
