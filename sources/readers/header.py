"""Find a table's header row, and what each of its columns holds."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts.study.sections import Source
from qxflow.sources.readers import labels

SEARCHED_ROWS = 100
_KEYS = ("population", "sex", "year", "age", "age_width", "cohort", "measure")
_LIFE_TABLE = {"ax", "dx", "tx"}


class NotUsableError(DataError):
    """Not a table that qxflow can use. Alone that is an error; in a folder the file is passed over."""

    def __init__(self, name: object, cause: str, advice: str, expected: bool = False) -> None:
        super().__init__(f"{name} {cause}. {advice}")
        self.cause, self.expected = cause, expected


@dataclass(frozen=True)
class ValueColumn:
    """What the column's name says about its numbers; the rest comes from the rows or from the file."""

    place: int
    measure: str | None = None
    sex: str | None = None
    year: int | None = None


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    keys: dict[str, int]
    values: tuple[ValueColumn, ...]
    ignored: tuple[str, ...]
    life_table: bool
    eurostat: bool


def as_tabs(text: str) -> str:
    """Eurostat joins its keys with commas. A spreadsheet may quote them, and change the tabs that follow."""
    return text.replace('"', "").replace(",", "\t").replace(";", "\t")


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    if delimiter == "eurostat":
        return as_tabs(line).split("\t")
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_in_text(lines: Sequence[str], hints: Source, name: object) -> tuple[int, str]:
    """The header's line and the delimiter."""
    for number, line in enumerate(lines[:SEARCHED_ROWS]):
        delimiters = ["eurostat"] if ",geo\\" in line.lower() else ["\t", ";", ",", "|", " "]
        for delimiter in delimiters:
            cells = split_line(line, delimiter)
            # Prose split at its spaces can hold "age" and "year" too; a real header holds little else.
            prose = delimiter == " " and sum(map(_is_known, cells)) < 0.6 * len(cells) and not hints.columns
            padded = delimiter == "\t" and "\t\t" in line.strip()
            if (
                not prose
                and not padded
                and is_header(cells, hints)
                and _rows_follow(lines, number, delimiter, hints)
            ):
                return number, delimiter
    raise no_header(name, lines, hints)


def _rows_follow(lines: Sequence[str], number: int, delimiter: str, hints: Source) -> bool:
    """A title such as "Deaths, age, year" looks like a header until the real one follows it."""
    later = [line for line in lines[number + 1 : number + 6] if line.strip()][:2]
    repeats = any(line == lines[number] for line in later)
    return repeats or not any(
        is_header(split_line(line, d), hints) for line in later for d in {delimiter, ",", ";"}
    )


def _is_known(cell: str) -> bool:
    return bool(
        labels.role_of(cell)
        or labels.sex_of(cell)
        or labels.year_of_column(cell)
        or labels.measure_and_sex_of(cell)
        or labels.fold(cell) in _LIFE_TABLE
    )


def _roles(names: Sequence[str], hints: Source) -> list[str | None]:
    told = {name.strip().casefold(): str(role) for role, name in (hints.columns or {}).items()}
    roles = []
    for name in names:
        guess = labels.role_of(name.partition("\\")[0].partition(":")[0])
        roles.append(told.get(name.strip().casefold()) or (None if guess in told.values() else guess))
    return roles


def is_header(cells: Sequence[str], hints: Source) -> bool:
    return len(cells) > 1 and "age" in _roles(cells, hints) and sum(bool(cell.strip()) for cell in cells) > 1


def no_header(name: object, lines: Sequence[str], hints: Source) -> NotUsableError:
    first = next((line.strip() for line in lines if line.strip()), "")
    if not first:
        return NotUsableError(name, "is empty", "Copy or download it again.")
    if first.lower().startswith(("<!doctype", "<html")):
        return NotUsableError(
            name, "is a web page, not data", "It may be a login page: log in and download it again."
        )
    wanted = (hints.columns or {}).get("age", "age")
    return NotUsableError(
        name,
        f"has no header row with a column {wanted!r}",
        f"It starts {first[:80]!r}. A tidy table has the columns population, sex, year, age, deaths and "
        "exposure; "
        'for other names give the source a hint such as columns = { age = "x", year = "t" }.',
        expected=True,
    )


def interpret(cells: Sequence[str], hints: Source, name: object) -> Header:
    names = tuple(cell.strip() for cell in cells)
    for meant, told in (hints.columns or {}).items():
        if told.strip().casefold() not in [cell.casefold() for cell in names]:
            raise DataError(
                f"{name} has no column {told!r} (columns.{meant}). {suggest(told, filter(None, names))}"
            )
    folded = [labels.fold(cell.partition(":")[0]) for cell in names]
    life_table = len(_LIFE_TABLE & set(folded)) >= 2
    eurostat = "obsvalue" in folded or any("\\" in cell for cell in names) or {"geo", "unit"} <= set(folded)
    keys: dict[str, int] = {}
    taken: dict[object, str] = {}
    values, ignored = [], []
    for place, (cell, role) in enumerate(zip(names, _roles(names, hints), strict=True)):
        column = _value_column(place, cell, role)
        meaning = (column.measure, column.sex, column.year) if column else role
        if meaning in taken:
            # A life table has lx and then Lx; Eurostat has a code column and then its label.
            if not (role == "lx" or (eurostat and not column)):
                raise DataError(
                    f"{name}: the columns {taken[meaning]!r} and {cell!r} mean the same. Remove one, or "
                    "choose "
                    f'with a source hint such as columns = {{ {role or "value"} = "{cell}" }}.'
                )
        elif column and (column.measure != "ex" or life_table):
            values.append(column)
        elif role in _KEYS:
            keys[role] = place
        elif cell and not (life_table or eurostat):
            ignored.append(cell)
        if meaning:
            taken.setdefault(meaning, cell)
    if any(column.year or column.sex for column in values):
        # Beside years or measures across the top, a bare "Total" column is a row sum.
        detailed = any(column.year or column.measure for column in values)
        values = [c for c in values if not (detailed and c.sex == "total" and not c.measure)]
    header = Header(names, keys, tuple(values), tuple(ignored), life_table, eurostat)
    _require_complete(header, hints, name)
    return header


def _value_column(place: int, name: str, role: str | None) -> ValueColumn | None:
    if role:
        return ValueColumn(place, None if role == "value" else role) if role not in _KEYS else None
    if year := labels.year_of_column(name):
        return ValueColumn(place, year=year)
    if sex := labels.sex_of(name):
        return ValueColumn(place, sex=sex)
    both = labels.measure_and_sex_of(name)
    return ValueColumn(place, *both) if both else None


def _require_complete(header: Header, hints: Source, name: object) -> None:
    found = f"Its columns are {listing([repr(cell) for cell in header.names if cell], 12)}."
    if any(labels.is_period(cell) for cell in header.names):
        raise multi_year(name)
    if not header.values:
        advice = 'Name it with a source hint such as columns = { deaths = "D", exposure = "E" }.'
        raise NotUsableError(name, "has no column of deaths, exposure, mx or qx", f"{found} {advice}")
    if "year" not in header.keys and hints.year is None and not all(column.year for column in header.values):
        if "cohort" in header.keys:
            raise by_cohort(name)
        advice = (
            'Name it with the source hint columns = { year = "..." }, or give the one year as year = 2020.'
        )
        raise NotUsableError(name, "has no year column", f"{found} {advice}")


def multi_year(name: object) -> NotUsableError:
    advice = "Projection needs single calendar years: use the 1x1 or 5x1 file."
    return NotUsableError(name, "holds multi-year periods", advice, expected=True)


def by_cohort(name: object) -> NotUsableError:
    advice = (
        "qxflow needs period data, by calendar year and completed age, such as Deaths_1x1.txt or demo_magec."
    )
    return NotUsableError(name, "is a cohort file, arranged by year of birth", advice, expected=True)
