"""What each column of a table holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from qxflow._errors import DataError, listing, suggest
from qxflow.data_contracts.study.sections import Source
from qxflow.sources import labels
from qxflow.sources.files import NotUsableError
from qxflow.sources.grids.body import place_of
from qxflow.sources.hints import with_more, written

# Between the parts of a name that two header rows give.
JOINED = " | "
KEYS = ("population", "sex", "year", "age", "age_width", "open", "cohort", "measure")
_LIFE_TABLE, _COMMUTATION = (set(labels.VOCABULARY[key]) for key in ("life_table", "commutation"))


@dataclass(frozen=True)
class ValueColumn:
    """What the column's name says about its numbers; the rest comes from the rows or from the file."""

    place: int
    measure: str | None = None
    sex: str | None = None
    year: int | None = None


@dataclass(frozen=True)
class Header:
    """Of the columns that are not read, the `derived` ones are known to follow from the others.

    `fixed` has the age, sex or year that the whole table is about.
    """

    names: tuple[str, ...]
    keys: dict[str, int]
    values: tuple[ValueColumn, ...]
    derived: tuple[int, ...]
    life_table: bool
    eurostat: bool
    fixed: Mapping[str, str] = field(default_factory=dict)

    @property
    def unread(self) -> list[int]:
        read = {*self.keys.values(), *(column.place for column in self.values)}
        return [place for place in range(len(self.names)) if place not in read]

    def named(self, place: int) -> str | int:
        """As a hint would name it."""
        name = self.names[place]
        return (
            name if name and [own.casefold() for own in self.names].count(name.casefold()) == 1 else place + 1
        )


def is_known(cell: str) -> bool:
    return bool(labels.role_of(cell) or is_value_name(cell) or labels.fold(cell) in _LIFE_TABLE)


def is_value_name(cell: str) -> bool:
    return _value_column(0, cell.strip(), labels.role_of(cell)) is not None


def roles_of(names: Sequence[str], hints: Source) -> list[str | None]:
    told = {place_of(name, names): str(role) for role, name in (hints.columns or {}).items()}
    taken = {str(role) for role in hints.columns or {}}
    guesses = (labels.role_of(name.partition("\\")[0].partition(":")[0]) for name in names)
    return [told.get(place) or (None if guess in taken else guess) for place, guess in enumerate(guesses)]


def is_header(cells: Sequence[str], hints: Source) -> bool:
    by_position = isinstance((hints.columns or {}).get("age"), int)
    return not by_position and "age" in roles_of(cells, hints) and sum(bool(c.strip()) for c in cells) > 1


def no_header(name: object, lines: Sequence[str], hints: Source, place: int | None = None) -> NotUsableError:
    """`place` is a column that holds what look like ages."""
    first = next((line.strip() for line in lines if line.strip()), "")
    if not first:
        return NotUsableError(name, "is empty", "Copy or download it again.")
    if first.lower().startswith(("<!doctype", "<html")):
        return NotUsableError(
            name, "is a web page, not data", "It may be a login page: log in and download it again."
        )
    advice = (
        "A tidy table has the columns population, sex, year, age, deaths and exposure; for other names give "
        "the "
        'source a hint such as columns = { age = "x", year = "t" }. A column can also be given by its '
        "position."
    )
    if place is not None:
        hint = with_more(hints, "columns", {"age": place + 1})
        advice = f"If column {place + 1} holds the ages, give the source the hint {hint}."
    cause = f"has no header row with a column {(hints.columns or {}).get('age', 'age')!r}"
    return NotUsableError(name, cause, f"It starts {first[:80]!r}. {advice}", expected=place is None)


def interpret(cells: Sequence[str], hints: Source, name: object, fixed: Mapping[str, str]) -> Header:
    names = tuple(cell.strip() for cell in cells)
    for meant, told in (hints.columns or {}).items():
        if place_of(told, names) is None:
            advice = f"It has {len(names)}." if isinstance(told, int) else suggest(told, filter(None, names))
            raise DataError(f"{name} has no column {told!r} (columns.{meant}). {advice}")
    folded = [labels.fold(cell.partition(":")[0].rpartition(JOINED)[2]) for cell in names]
    life_table = len(_LIFE_TABLE & set(folded)) >= 2 or {"qx", "lx", "dx"} <= set(folded)
    eurostat = "obsvalue" in folded or any("\\" in cell for cell in names) or {"geo", "unit"} <= set(folded)
    hinted = {place_of(told, names) for told in (hints.columns or {}).values()}
    keys: dict[str, int] = {}
    taken: dict[object, int] = {}
    values, derived = [], []
    for place, (cell, role) in enumerate(zip(names, roles_of(names, hints), strict=True)):
        column = _value_column(place, _relabelled(cell, hints), role)
        meaning = (column.measure, column.sex, column.year) if column else role
        if folded[place] == "mx" and _COMMUTATION & set(folded) and "M" in cell and place not in hinted:
            derived.append(place)
        elif meaning in taken:
            # A life table has lx and then Lx; Eurostat has a code column and then its label.
            if not (folded[place] == "lx" or (eurostat and not column)):
                counts = role == "population" and folded[place].startswith("pop")
                hint = with_more(hints, "columns", {"exposure" if counts else role or "value": place + 1})
                raise DataError(
                    f"{name}: the columns {names[taken[meaning]]!r} and {cell!r} mean the same. Remove one, "
                    f"or choose with a source hint such as {hint}."
                )
            derived.append(place)
        elif column and (column.measure != "ex" or life_table):
            values.append(column)
        elif role in KEYS:
            keys[role] = place
        elif life_table or (eurostat and not cell):
            derived.append(place)
        if meaning and place not in derived:
            taken.setdefault(meaning, place)
    if any(column.year or column.measure for column in values):
        # Beside years or measures across the top, a bare "Total" column is a row sum.
        derived += [c.place for c in values if c.sex == "total" and not (c.measure or c.year)]
    if "sex" in keys and [column.sex for column in values] == ["total"]:
        values = [replace(values[0], sex=None)]
    if "value" in (hints.columns or {}):
        values = [column for column in values if column.place in hinted or column.measure]
    values = [column for column in values if column.place not in derived]
    header = Header(names, keys, tuple(values), tuple(derived), life_table, eurostat, fixed)
    _require_complete(header, hints, name)
    return header


def _relabelled(name: str, hints: Source) -> str:
    told = hints.relabelled("sex") | hints.relabelled("year")
    return JOINED.join(told.get(part, part) for part in name.split(JOINED))


def _value_column(place: int, name: str, role: str | None) -> ValueColumn | None:
    if role:
        return ValueColumn(place, None if role == "value" else role) if role not in KEYS else None
    if JOINED in name:
        upper, lower = (_value_column(place, part, labels.role_of(part)) for part in name.split(JOINED, 1))
        if not (upper and lower):
            return None
        return ValueColumn(
            place, lower.measure or upper.measure, lower.sex or upper.sex, lower.year or upper.year
        )
    if year := labels.year_of_column(name):
        return ValueColumn(place, year=year)
    if sex := labels.sex_of(name):
        return ValueColumn(place, sex=sex)
    both = labels.measure_and_sex_of(name)
    return ValueColumn(place, *both) if both else None


def _require_complete(header: Header, hints: Source, name: object) -> None:
    found = f"Its columns are {listing([repr(cell) for cell in header.names if cell], 12)}."
    if any(labels.period_of(cell) for cell in header.names):
        raise multi_year(name)
    if not header.values:
        hint = with_more(hints, "columns", {"deaths": header.named([-1, *header.unread][-1])})
        advice = f"Say which holds what, with a source hint such as {hint}."
        raise NotUsableError(name, "has no column of deaths, exposure, mx or qx", f"{found} {advice}")
    dated = "year" in header.keys or "year" in header.fixed or all(column.year for column in header.values)
    if not dated and hints.year is None:
        if "cohort" in header.keys:
            raise by_cohort(name)
        hint = with_more(hints, "columns", {"year": header.named([*header.unread, 0][0])})
        advice = (
            f"Name it with a source hint such as {hint}, or give the one year, as in {written(year=2020)}."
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
