"""Base tables, improvement scales, yield curves and an excess by age."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np

from qxflow._errors import DataError, listing, spans
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.points import SEXES
from qxflow.models.projection.closing import FITTED_AGES, LAST_AGE
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.opening import only
from qxflow.sources.readers import labels

# A table that ends below this is one for working ages, and says little of the oldest.
_CLOSABLE_FROM = 90
# By sex: ages, years (-1 for none) and values.
_Entries = dict[str, tuple[Ints, Ints, Floats]]


def read_table(frames: Sequence[Frame], sex: str | None, findings: list[Finding]) -> dict[str, Grid]:
    name, tables = frames[0].name, {}
    if "improvement" in frames[0] and not ("qx" in frames[0] or "mx" in frames[0]):
        raise DataError(f"{name} is an improvement scale. Give a table of death probabilities.")
    if any(labels.fold(column).startswith(("duration", "select")) for column in frames[0].names):
        raise DataError(
            f"{name} is a select table, by duration since entry. Give an ultimate or aggregate table."
        )
    for own, (ages, years, values) in _entries(frames, ("qx", "mx", "value"), sex, findings).items():
        if (wrong := (values < 0) | (values > 1)).any():
            raise DataError(
                f"{name}: q is outside 0 to 1 at age {spans(ages[wrong])}. If it is per 1,000, give the hint "
                "per = 1000."
            )
        table = _grid(name, own, ages, years, values)
        if (table.values[:-1] == 1).any():  # some go on with q = 1
            count = int(np.nonzero(table.values < 1)[0].max(initial=-1)) + 2
            table = Grid(table.ages[:count], table.years, table.values[:count])
        top = table.values[-FITTED_AGES:]
        if (
            not table.is_complete
            and table.ages[-1] >= _CLOSABLE_FROM
            and len(top) == FITTED_AGES
            and (top > 0).all()
        ):
            text = (
                f"{name} ends at age {table.ages[-1]}, with q below 1. It was closed to {LAST_AGE} by "
                "Kannisto's curve through its last ages."
            )
            findings.append(warning("table_closed", text))
            table = table.closed()
        tables[own] = table
    return tables


def read_scale(frames: Sequence[Frame], sex: str | None, findings: list[Finding]) -> dict[str, Grid]:
    name, scales = frames[0].name, {}
    if "qx" in frames[0] and "improvement" not in frames[0]:
        raise DataError(f"{name} is a table of death probabilities. Give an improvement scale.")
    for own, (ages, years, values) in _entries(frames, ("improvement", "value"), sex, findings).items():
        if values.max() >= 1 or np.quantile(np.abs(values), 0.75) > 0.1:
            raise DataError(
                f"{name}: these are no yearly improvements, of which 0.015 is 1.5%. If they are in percent, "
                "give the hint per = 100."
            )
        if np.quantile(values, 0.75) < 0:
            findings.append(
                warning(
                    "reading",
                    f"{name}: most of its rates are negative, so mortality rises. A fall of 1.5% a year is "
                    f"0.015. Check the sign.",
                )
            )
        scales[own] = _grid(name, own, ages, years, values)
    return scales


def read_curve(frames: Sequence[Frame], findings: list[Finding]) -> tuple[Floats, Floats]:
    frame = only(frames)
    frame.roles = [{"year": "term", "mx": "spot"}.get(str(role), role) for role in frame.roles]
    terms, spots = frame.numbers("term"), frame.numbers("spot") / (frame.hints.per or 1)
    frame.refuse((terms < 0) | (terms > 200), "term", "it is no term in years. Correct it.")
    frame.refuse(
        np.abs(spots) > 0.25,
        "spot",
        "it is no yearly rate, of which 0.03 is 3%. If it is in percent, give the hint per = 100.",
    )
    order = np.argsort(terms)
    frame.refuse(
        np.isin(terms, terms[order][1:][np.diff(terms[order]) == 0]), "term", "it is given twice. Keep one."
    )
    findings += frame.account()
    return terms[order], spots[order]


def read_excess(frames: Sequence[Frame], findings: list[Finding]) -> dict[str, Floats]:
    """In log rates. A column `size` is a share, like the study key."""
    name, share, found = frames[0].name, "size" in frames[0], {}
    for sex, (ages, years, values) in _entries(frames, ("excess", "size", "value"), None, findings).items():
        if (
            len(np.unique(ages)) < len(ages)
            or (values <= -1).any()
            or (values > 2).any()
            or len(set(years)) > 1
        ):
            raise DataError(f"{name} must give one excess for each sex and age, of which 0.05 is about 5%.")
        order, values = np.argsort(ages), np.log1p(values) if share else values
        found[sex] = np.interp(np.arange(LAST_AGE + 1), ages[order], values[order], left=0)
    how = "a share of the rate" if share else "added to the log rate"
    findings.append(
        info(
            "reading",
            (
                f"{name}: the excess is {how}. It is 0 below the file's ages, linear between them, and "
                "constant above."
            ),
        )
    )
    return found


def _entries(
    frames: Sequence[Frame], roles: Sequence[str], sex: str | None, findings: list[Finding]
) -> _Entries:
    """`sex` is the one that the study gives these frames for."""
    by_tab = [frame for frame in frames if labels.sex_of(frame.title)]
    found: _Entries = {}
    findings += _left_out(
        frames[0].name, [own.title for own in frames if re.fullmatch(r"(fe)?male( \d+|, .+)", own.title)]
    )
    for frame in by_tab if len(by_tab) > 1 else [only(frames)]:
        found |= _of_frame(frame, roles, len(by_tab) > 1, sex, findings)
    if sex and sex not in found:
        raise DataError(
            f"{frames[0].name} is given for {sex}, but is for {' and '.join(found)}. Check the files."
        )
    return {sex: found[sex]} if sex else found


def _left_out(name: str, tables: Sequence[str]) -> list[Finding]:
    text = f"{name}: its tables for {listing(tables)} were left out. To use them, value with --run."
    return [warning("reading", text)] if tables else []


def _of_frame(
    frame: Frame, roles: Sequence[str], by_tab: bool, sex: str | None, findings: list[Finding]
) -> _Entries:
    if "age" not in frame and not frame.roles[0]:
        frame.roles[0] = "age"
    ages, parts = _ages(frame), list[tuple[str | None, int | None, Floats]]()
    if role := next((role for role in roles if role in frame), None):
        values = frame.numbers(role, np.nan) / (frame.hints.per or 1)
        # In a base table a plain "rate" is q.
        central = role == "mx" and (
            "mx" in (frame.hints.columns or {})
            or re.fullmatch(r"n?m[ux]*|.*(central|force).*", labels.fold(frame.names[frame.place(role)]))
        )
        frame.read[frame.place(role)] = "qx" if role == "mx" and not central else role
        if "group" in frame and "run_id" in frame.names:  # a basis that qxflow exported
            groups, codes = frame.distinct("group")
            values = np.where((np.array(groups) == "")[codes], values, np.nan)
            findings += _left_out(frame.name, [group for group in groups if group])
        parts.append((None, None, -np.expm1(-values) if central else values))
    for place, name in enumerate(frame.names) if not role else ():
        measure, own = labels.measure_and_sex_of(name) or (roles[0], labels.sex_of(name))
        if measure == roles[0] and (own or labels.year_of_column(name.rstrip("+ "))):
            frame.roles[place] = name
            parts.append(
                (
                    own,
                    labels.year_of_column(name.rstrip("+ ")),
                    frame.numbers(name, np.nan) / (frame.hints.per or 1),
                )
            )
    if not parts:
        frame.place(roles[0])
    years = frame.numbers("year", -1).astype(np.int64)
    if "sex" in frame or parts[0][0]:
        sexes = frame.sexes(default=None if "sex" in frame else 0)
    else:
        sexes = np.full(len(frame), SEXES.index(_whose(frame, by_tab, sex, findings)))
    findings += frame.account()
    columns = [
        (
            sexes if own is None else np.full(len(frame), SEXES.index(own)),
            ages,
            years if year is None else np.full(len(frame), year),
            values,
        )
        for own, year, values in parts
    ]
    sexes, ages, years, values = map(np.concatenate, zip(*columns, strict=True))
    chosen = {name: (sexes == code) & ~np.isnan(values) for code, name in enumerate(SEXES)}
    return {name: (ages[rows], years[rows], values[rows]) for name, rows in chosen.items() if rows.any()}


def _ages(frame: Frame) -> Ints:
    texts, codes = frame.distinct("age")
    found = [labels.age_of(text.lstrip("≤<= ")) for text in texts]
    ages = np.array([own[0] if own and own[1] <= 1 else -1 for own in found])[codes]
    frame.refuse(ages < 0, "age", "it is no single year of age. Give a row for each age.")
    return ages


def _whose(frame: Frame, by_tab: bool, sex: str | None, findings: list[Finding]) -> str:
    """A table without a sex column. Its own title outranks the study, and the study the file's name."""

    def named(text: str) -> str | None:
        sexes = {labels.sex_of(word) for word in re.findall(r"[^\W\d_]{3,}", text)} - {None, "total"}
        return sexes.pop() if len(sexes) == 1 else None

    whose = labels.sex_of(frame.title) if by_tab else None
    whose = (
        whose
        or (named(frame.title) if not sex or frame.name.endswith(".xml") else None)
        or sex
        or named(PurePosixPath(frame.name).name)
    )
    if not whose:
        findings.append(info("reading", f"{frame.name} names no sex, so it serves both."))
    return whose or "total"


def _grid(name: str, sex: str, ages: Ints, years: Ints, values: Floats) -> Grid:
    rows, columns = ages - ages.min(), years - years.min()
    if columns.max() > 1000:
        raise DataError(f"{name}: some years are empty or impossible. Correct them.")
    counts = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(counts, (rows, columns), 1)
    for wrong, problem in ((counts > 1, "several values"), (counts == 0, "no value")):
        if wrong.any():
            where, when = np.nonzero(wrong)
            dated = f" in {spans(when + years.min())}" if years.min() >= 0 else ""
            raise DataError(
                f"{name} has {problem} for {sex} at age {spans(where + ages.min())}{dated}. Give exactly one "
                "for each."
            )
    counts[rows, columns] = values
    return Grid(np.unique(ages), np.unique(years) if years.min() >= 0 else None, counts)
