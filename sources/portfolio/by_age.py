"""The values of a table by sex, age and perhaps year, however its columns are laid out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from qxflow._errors import DataError, listing, spans
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.limits import OLDEST_AGE
from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.points import SEXES
from qxflow.sources import labels
from qxflow.sources.grids.body import FILTERED
from qxflow.sources.hints import with_more
from qxflow.sources.portfolio.codes import read_sexes
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.opening import OpenFile
from qxflow.sources.portfolio.rows import keep_keyed_rows
from qxflow.sources.portfolio.select_columns import is_select
from qxflow.sources.portfolio.titles import sex_in, without_unit
from qxflow.sources.portfolio.units import read_rates
from qxflow.sources.portfolio.words import role_of

# By tradition x is a man's age and y a woman's.
_OF_WOMEN = {"qx": "qy", "lx": "ly"}


@dataclass(frozen=True)
class SelectRates:
    """`values` are (a row's age, duration from 0), or NaN. `layout` is that age's kind, where it is known."""

    values: Floats
    layout: str | None = None


@dataclass(frozen=True)
class Entries:
    """One sex's values. `years` are -1 where there are none. `measure` is what a column's name says."""

    frame: Frame
    measure: str | None
    ages: Ints
    years: Ints
    values: Floats
    select: SelectRates | None = None

    def as_grid(self, sex: str, ragged: bool = False) -> Grid:
        """With `ragged`, a cell without a value is NaN, and no error."""
        ages, years, name = self.ages, self.years, self.frame.name
        rows, columns = ages - ages.min(), years - years.min()
        if columns.max() > 1000:
            raise DataError(f"{name}: some years are empty or impossible. Correct them.")
        counts = np.zeros((rows.max() + 1, columns.max() + 1))
        np.add.at(counts, (rows, columns), 1)
        for wrong, problem in ((counts > 1, "several values"), ((counts == 0) & (not ragged), "no value")):
            if wrong.any():
                where, when = np.nonzero(wrong)
                dated = f" in {spans(when + years.min())}" if years.min() >= 0 else ""
                advice = _choosing(self.frame) if counts.max() > 1 else ""
                raise DataError(
                    f"{name} has {problem} for {sex} at age {spans(where + ages.min())}{dated}. Give "
                    f"exactly one for each{advice}."
                )
        values = np.full(counts.shape, np.nan)
        values[rows, columns] = self.values
        all_years = np.arange(years.min(), years.max() + 1) if years.min() >= 0 else None
        return Grid(np.arange(ages.min(), ages.max() + 1), all_years, values)


def _choosing(frame: Frame) -> str:
    """Advice for a file whose tables stand under each other, told apart by a column that was not read."""
    for place, name in enumerate(frame.names):
        texts = (
            list(dict.fromkeys(frame.cells(place).to_pylist())) if place not in frame.read and name else []
        )
        if 1 < len(texts) <= min(50, len(frame) / 2):
            return f", or choose with a hint such as {with_more(frame.hints, 'where', {name: str(texts[0])})}"
    return ""


@dataclass(frozen=True)
class _Column:
    role: str
    measure: str | None
    sex: str | None = None
    year: int | None = None


def read_entries(
    file: OpenFile,
    measures: Sequence[str],
    sex: str | None,
    are_fractions: Callable[[Ints, float], bool],
    findings: list[Finding],
    read_select: Callable[..., dict[str, Entries]] | None = None,
) -> dict[str, Entries]:
    """By sex. `measures` are the roles that may hold the values, best first. `sex` is what the study says.

    `read_select` takes over for a spreadsheet by duration.
    """
    by_tab = [frame for frame in file.frames if labels.sex_of(frame.tab)]
    found: dict[str, Entries] = {}
    for frame in by_tab if len(by_tab) > 1 else [file.only()]:
        arguments = (None if len(by_tab) > 1 else sex, are_fractions, findings)
        of_frame = (
            read_select(frame, *arguments)
            if read_select and is_select(frame)
            else _of_frame(frame, measures, *arguments)
        )
        if twice := found.keys() & of_frame.keys():
            raise DataError(
                f"{frame.name} is a second table for {min(twice)}. Choose one with the hint sheet."
            )
        found |= of_frame
    if not found:
        raise DataError(f"{file.frames[0].name} has no values. Check that it is the right file.")
    if sex and sex not in found:
        raise DataError(
            f"{file.frames[0].name} is given for {sex}, but is for {' and '.join(found)}. Check the files. "
            f"To use it all the same, name its column with the hint columns, as {sex}."
        )
    return {sex: found[sex]} if sex else found


def _age_of(text: str) -> tuple[int, int] | None:
    return labels.age_of(text.lstrip("≤<= "))


def _of_frame(
    frame: Frame,
    measures: Sequence[str],
    sex: str | None,
    are_fractions: Callable[[Ints, float], bool],
    findings: list[Finding],
) -> dict[str, Entries]:
    ages_at = [place for place, role in enumerate(frame.roles) if role == "age"]
    for place in ages_at[1:]:  # tables side by side may each have their own ages
        frame.roles[place] = "same ages" if frame.cells(place).equals(frame.cells(ages_at[0])) else "age"
    if "age" not in frame and not frame.roles[0]:
        frame.roles[0] = "age"
    keep_keyed_rows(frame, "age", lambda text: (age := _age_of(text)) and age[0] >= 0)
    _keep_plain_basis(frame, findings)
    texts, codes = frame.distinct("age")
    if str(OLDEST_AGE) in texts:  # some tables run on, long after the last life
        beyond = np.array([text.isdigit() and int(text) > OLDEST_AGE for text in texts])
        frame.body.leave_out(beyond[codes], f"above age {OLDEST_AGE}")
    texts, codes = frame.distinct("age")
    ages = np.array([age[0] if age and age[1] <= 1 else -1 for age in map(_age_of, texts)])[codes]
    frame.refuse(ages < 0, "age", "it is no single year of age. Give a row for each age.")
    columns = _value_columns(frame, measures)
    rates = read_rates(
        frame, [column.role for column in columns], lambda largest: are_fractions(ages, largest)
    )
    if empty := [
        column.role for column, values in zip(columns, rates, strict=True) if np.isnan(values).all()
    ]:
        findings.append(warning("empty_columns", f"{frame.name} has no values for {listing(empty)}."))
    role = "cohort" if "cohort" in frame and "year" not in frame else "year"
    years = frame.numbers(role, -1)
    frame.refuse((years % 1 > 0) | (np.abs(years) > 9999), role, "it is no year. Correct it.")
    by_column = "sex" not in frame and all(column.sex for column in columns)
    sexes = read_sexes(frame, default=0) if by_column else sexes_of(frame, sex, findings)
    findings += frame.account()
    stacked = [
        (
            np.full(len(frame), SEXES.index(column.sex)) if column.sex else sexes,
            ages,
            np.full(len(frame), column.year) if column.year else years.astype(np.int64),
            values,
        )
        for column, values in zip(columns, rates, strict=True)
    ]
    sexes, ages, years, values = map(np.concatenate, zip(*stacked, strict=True))
    chosen = {name: (sexes == code) & ~np.isnan(values) for code, name in enumerate(SEXES)}
    return {
        name: Entries(frame, columns[0].measure, ages[rows], years[rows], values[rows])
        for name, rows in chosen.items()
        if rows.any()
    }


def _keep_plain_basis(frame: Frame, findings: list[Finding]) -> None:
    """A basis that qxflow exported may have a table for each class too."""
    if "group" in frame and "run_id" in frame.names and "group" not in (frame.hints.where or {}):
        groups, codes = frame.distinct("group")
        if classes := [group for group in groups if group]:
            frame.body.leave_out((np.array(groups) != "")[codes], FILTERED)
            text = (
                f"{frame.name}: its tables for {listing(classes)} were left out. To use them, value with "
                "--run."
            )
            findings.append(warning("reading", text))


def _value_columns(frame: Frame, measures: Sequence[str]) -> list[_Column]:
    hinted = frame.hints.columns or {}
    by_sex = [_Column(role, None, sex) for role in hinted if (sex := labels.sex_of(role))]
    named = [measure for measure in measures if measure in frame or _OF_WOMEN.get(measure, "") in frame]
    named = [measure for measure in named if measure in hinted] or named
    across = _columns_across(frame, measures, [column.sex for column in by_sex])
    if by_sex or (across and not named):
        for column in by_sex:
            frame.roles[frame.find(column.role)] = column.sex
        for place, column in across.items():
            frame.roles[place] = column.role
        stated = [_stated(frame, replace(column, role=str(column.sex)), measures) for column in by_sex]
        return [*stated, *across.values()]
    measure = next(iter(named), measures[0])
    women = _OF_WOMEN.get(measure, "")
    if women in frame and "sex" not in frame:
        men = [_Column(measure, measure, "male")] if measure in frame else []
        return [*men, _Column(women, measure, "female")]
    places = [place for place, role in enumerate(frame.roles) if role == measure]
    headed = [labels.sex_of(frame.headings[place]) for place in places] if frame.headings else []
    if headed and None not in headed and len(set(headed)) == len(headed) and "sex" not in frame:
        for place, heading in zip(places, headed, strict=True):
            frame.roles[place] = measure if len(places) == 1 else f"{heading} {measure}"
        return [
            _Column(str(frame.roles[place]), measure, sex) for place, sex in zip(places, headed, strict=True)
        ]
    name = without_unit(frame.names[frame.find(measure)])
    # In a base table a plain "rate" is q.
    central = re.fullmatch(r"n?m[ux]*|.*(central|force).*", labels.fold(name))
    unsaid = measure == "value" or (measure == "mx" and not (central or measure in hinted))
    sex = None if "sex" in frame else (labels.measure_and_sex_of(name) or ("", sex_in(name)))[1]
    return [_Column(measure, None if unsaid else measure, sex if sex != "total" else None)]


def _stated(frame: Frame, column: _Column, measures: Sequence[str]) -> _Column:
    """The column, with the measure that its own name gives."""
    name = without_unit(frame.names[frame.find(column.role)])
    measure = (labels.measure_and_sex_of(name) or (role_of(name),))[0]
    return replace(column, measure=measure if measure in measures and "rate" not in name.lower() else None)


def _columns_across(
    frame: Frame, measures: Sequence[str], hinted: Sequence[str | None]
) -> dict[int, _Column]:
    """By place, the columns that are named for a sex or a year, and hold the best measure among them."""
    found = {}
    for place, written in enumerate(frame.names):
        name = without_unit(written)
        heading = frame.headings[place] if frame.headings else ""
        measure, sex = labels.measure_and_sex_of(name) or (None, labels.sex_of(name))
        year = labels.year_of_column(name.rstrip("+ "))
        sex = sex or (labels.sex_of(heading) if year else None)
        if (sex or year) and not frame.roles[place] and measure in (None, *measures) and sex not in hinted:
            unsaid = measure == "mx" and "rate" in name.lower()
            found[place] = _Column(
                f"{sex or ''} {year or ''}".strip(), None if unsaid else measure, sex, year
            )
    best = min(
        (column.measure for column in found.values()),
        key=[*measures[:1], None, *measures].index,
        default=None,
    )
    found = {place: column for place, column in found.items() if column.measure == best}
    roles = [column.role for column in found.values()]
    repeated = [place for place, column in found.items() if roles.count(column.role) > 1]
    if repeated and not hinted and not any(measure in frame for measure in measures):
        first = {str(found[place].sex): place + 1 for place in reversed(found) if not found[place].year}
        hint = with_more(frame.hints, "columns", dict(reversed(first.items())))
        parts = listing(list(map(repr, dict.fromkeys(filter(None, frame.headings)))))
        advice = f"Choose with a hint such as {hint}" if first else "Keep one of each"
        raise DataError(
            f"{frame.name}: the columns {listing([frame.names[place] for place in repeated])} are several "
            f"tables. {advice}{f', or name one of {parts} with the hint part' if parts else ''}."
        )
    return {
        place: column
        for place, column in found.items()
        if place not in repeated and not (hinted and column.year)
    }


def sexes_of(frame: Frame, sex: str | None, findings: list[Finding]) -> Ints:
    """Give each row's sex, from its column or else from what the table is said to be for."""
    return (
        read_sexes(frame)
        if "sex" in frame
        else np.full(len(frame), SEXES.index(_whose(frame, sex, findings)))
    )


def _whose(frame: Frame, sex: str | None, findings: list[Finding]) -> str:
    """For a table without a sex column. Its own title outranks the study, and the study the file's name."""
    titled = labels.sex_of(frame.tab) or sex_in(frame.title) or sex_in(frame.tab)
    named = sex_in(PurePosixPath(frame.name.partition(", sheet ")[0]).name)
    if sex and not titled and named not in (None, "total", sex):
        findings.append(
            warning("file_identity", f"{frame.name} is named for {named}, but is given for {sex}.")
        )
    whose = sex if sex and titled == "total" else titled or sex or named
    if whose in (None, "total"):
        findings.append(info("reading", f"{frame.name} is for no one sex, so it serves both."))
    return whose or "total"
