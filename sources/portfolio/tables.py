"""Base tables, improvement scales and an excess by age."""

from dataclasses import replace

import numpy as np

from qxflow._errors import DataError, spans
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.inputs.tables import check_probabilities, check_scale, check_table, usual_q
from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.basis import Grid, by_calendar_year
from qxflow.models.projection.closing import FITTED_AGES, LAST_AGE
from qxflow.sources import labels
from qxflow.sources.hints import written
from qxflow.sources.portfolio.by_age import Entries, read_entries
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.opening import OpenFile
from qxflow.sources.portfolio.select import published_rates, spreadsheet_entries, with_select
from qxflow.sources.portfolio.select_columns import is_select
from qxflow.sources.portfolio.titles import says

# A table that ends below this is one for working ages, and says little of the oldest.
_CLOSABLE_FROM = 90
_MEASURES = ("qx", "mx", "value", "lx", "px")
_READ_AS = {
    "mx": "central rates, with q = 1 - exp(-m)",
    "lx": "survivors, with q(x) = 1 - l(x+1) / l(x)",
    "px": "chances of surviving, with q = 1 - p",
}


def read_table(file: OpenFile, sex: str | None, findings: list[Finding]) -> dict[str, Grid]:
    _require_mortality(file.frames[0])
    tables = {}
    found = read_entries(file, _MEASURES, sex, _are_fractions, findings, spreadsheet_entries)
    for whose, entries in found.items():
        name, by_birth = entries.frame.name, _is_by_birth(entries, findings)
        table = _as_probabilities(entries, whose, by_birth, findings)
        known = ~np.isnan(table.values)
        ages = np.broadcast_to(table.ages[:, None], known.shape)
        findings += check_probabilities(name, ages[known], table.values[known], entries.frame.hints.per)
        table = _to_its_end(name, _filled(name, table) if by_birth else table, findings)
        findings += check_table(name if len(found) == 1 else f"{name}, {whose}", table)
        select = published_rates(entries.frame) if entries.frame.select_rows else entries.select
        if select and entries.frame.hints.part != "ultimate":
            table = with_select(name, table, select, findings)
        elif entries.frame.hints.select_by and not select:
            findings.append(warning("hints", f"{name}: the hint select_by is for select rates. Remove it."))
        if by_birth:
            assert table.years is not None
            findings.append(info("reading", f"{name} is by year of birth, {spans(table.years)}."))
        tables[whose] = by_calendar_year(table) if by_birth else table
    return tables


def _are_fractions(ages: Ints, largest: float) -> bool:
    """Whether the largest rate is nearer to a usual q at the oldest age than to a hundred times that."""
    return largest <= min(10 * usual_q(max(ages.max(), 40)), 1)


def _require_mortality(frame: Frame) -> None:
    titled = says(frame.title, "scale") and not says(frame.title, "table") and "qx" not in frame
    if titled or ("improvement" in frame and not ("qx" in frame or "mx" in frame)):
        raise DataError(f"{frame.name} is an improvement scale. Give a table of death probabilities.")
    if says(frame.title, "other_decrement") and not says(frame.title, "mortality"):
        raise DataError(
            f"{frame.name}: its title says that it is no mortality table. Give one, or correct the title."
        )
    selected = any(labels.fold(column).startswith(("duration", "select")) for column in frame.names)
    if selected and not (is_select(frame) or frame.hints.columns or frame.hints.where):
        raise DataError(
            f"{frame.name} is a select table whose columns are unclear. Name them duration 1, duration 2 "
            "and so on, and the last one ultimate."
        )


def _said_by_birth(entries: Entries) -> bool:
    """By a hint, or by the name of a column."""
    told = entries.frame.hints.years_of
    return entries.years.min() >= 0 and (told == "birth" if told else "cohort" in entries.frame.read.values())


def _is_by_birth(entries: Entries, findings: list[Finding]) -> bool:
    frame, first = entries.frame, entries.years.min()
    text = "\n".join([frame.title, frame.tab, frame.names[0]])
    if _said_by_birth(entries) or first < 0 or frame.hints.years_of or says(text, "calendar"):
        return _said_by_birth(entries)
    if says(text, "by_birth") and (frame.is_published or "year" not in frame):
        return True
    question = f"Give the hint {written(years_of='birth')}, or {written(years_of='calendar')}."
    # Projections by calendar year seldom start so early.
    if says(text, "perhaps_by_birth") or (says(text, "generational") and first < 1970):
        raise DataError(f"{frame.name} may be by year of birth. {question}")
    if first < 1950 and entries.years.max() > 2030:
        text = f"{frame.name}: its years {spans(entries.years)} were read as calendar years, not of birth."
        findings.append(warning("file_identity", f"{text} {question}"))
    return False


def _measure_of(entries: Entries, findings: list[Finding]) -> str:
    """What a column's name says, or else the title, or else the values themselves."""
    frame = entries.frame
    titled = "mx" if says(frame.title, "mx") and not says(frame.title, "qx") else None
    if entries.measure == "qx" and titled and not frame.hints.columns and not frame.is_published:
        text = f"{frame.name}: its title says central rates, but its column says q. It was read as q."
        findings.append(warning("file_identity", text))
    # A hint may call any column qx, and a published table does not say what it holds.
    unsure = frame.is_published or (entries.measure == "qx" and "qx" in (frame.hints.columns or {}))
    if (unsure or not entries.measure) and _are_survivors(entries):
        return "lx"
    return (titled if frame.is_published else entries.measure or titled) or "qx"


def _are_survivors(entries: Entries) -> bool:
    """Whether the values fall with age from a radix, or from anything if the title says so."""
    order, values = np.lexsort((entries.ages, entries.years)), entries.values
    steps = np.diff(values[order])[np.diff(entries.years[order]) == 0]
    radix = values.max() * (entries.frame.hints.per or 1)
    falling = len(steps) > 3 and (steps <= 0).mean() > 0.9 and values.min() < 0.9 * values.max()
    return bool(falling and (radix >= 100 or values[order[0]] == 1 or says(entries.frame.title, "lx")))


def _as_probabilities(entries: Entries, sex: str, ragged: bool, findings: list[Finding]) -> Grid:
    measure, name = _measure_of(entries, findings), entries.frame.name
    grid = entries.as_grid(sex, ragged)
    values = grid.values
    if measure in _READ_AS and measure != entries.measure:
        findings.append(info("reading", f"{name}: its numbers were read as {_READ_AS[measure]}."))
    if measure != "lx":
        with np.errstate(over="ignore"):
            return replace(grid, values={"mx": -np.expm1(-values), "px": 1 - values}.get(measure, values))
    if len(values) < 2 or (values < 0).any() or (rising := (values[1:] > values[:-1]).any(axis=1)).any():
        where = f" at age {spans(grid.ages[1:][rising])}" if len(values) > 1 and (values >= 0).all() else ""
        raise DataError(
            f"{name}: the survivors must be positive and fall with age, but do not{where}. Correct them."
        )
    # A cohort's column stops when hardly anybody is left.
    values = np.where(np.isnan(values) & (np.fmin.accumulate(values) < 1e-3 * np.nanmax(values)), 0, values)
    values = np.vstack([values, 0 * values[-1]]) if grid.ages[-1] >= LAST_AGE else values
    with np.errstate(invalid="ignore", divide="ignore"):
        qx = np.where(values[:-1] == 0, 1, 1 - values[1:] / values[:-1])
    return Grid(grid.ages[: len(qx)], grid.years, qx)


def _filled(name: str, table: Grid) -> Grid:
    """A table by year of birth has no rates for ages that had passed when it was made, or that none reach."""
    assert table.years is not None
    values = table.values.copy()
    values[np.maximum.accumulate(values == 1, axis=0) & np.isnan(values)] = 1
    lacking = np.isnan(values)
    # Only younger cohorts can have lived an age later, so the gaps must be a triangle at the start.
    odd = lacking & (np.maximum.accumulate(~lacking, axis=0) | np.maximum.accumulate(~lacking, axis=1))
    if (odd := odd | lacking[:, -1:]).any():
        ages, years = np.nonzero(odd)
        raise DataError(
            f"{name} has no value at age {spans(table.ages[ages])} for those born in "
            f"{spans(table.years[years])}. Give exactly one for each."
        )
    first = values[np.arange(len(values)), lacking.argmin(axis=1)]
    return replace(table, values=np.where(lacking, first[:, None], values))


def _to_its_end(name: str, table: Grid, findings: list[Finding]) -> Grid:
    """Cut off what pads a table after its last age, and close one that stops short of the end of life."""
    values = table.values.copy()
    padding = np.minimum.accumulate(np.isin(values, (0, 1))[::-1], axis=0)[::-1]
    values[np.maximum.accumulate(padding & (values == 1), axis=0)] = 1
    count = min(int(np.nonzero(values < 1)[0].max(initial=-1)) + 2, len(values))
    if 0 < (rated := int(np.nonzero(values > 0)[0].max(initial=-1)) + 1) < count:
        text = f"{name}: q is 0 from age {table.ages[rated]} on. The table was taken to end before that."
        findings.append(warning("table_padded", text))
        count = rated
    table = Grid(table.ages[:count], table.years, values[:count])
    top = table.values[-FITTED_AGES:]
    if table.is_complete or table.ages[-1] < _CLOSABLE_FROM or len(top) < FITTED_AGES or not (top > 0).all():
        return table
    text = (
        f"{name} ends at age {table.ages[-1]}, with q below 1. It was closed to {LAST_AGE} by Kannisto's "
        "curve through its last ages."
    )
    findings.append(warning("table_closed", text))
    return table.closed()


def read_scale(file: OpenFile, sex: str | None, findings: list[Finding]) -> dict[str, Grid]:
    frame, scales = file.frames[0], {}
    titled = says(frame.title, "probabilities") and not says(frame.title, "improving")
    if frame.select_rows or ("improvement" not in frame and ("qx" in frame or titled)):
        raise DataError(f"{frame.name} is a table of death probabilities. Give an improvement scale.")
    found = read_entries(file, ("improvement", "value"), sex, lambda _, largest: largest <= 0.1, findings)
    for whose, entries in found.items():
        findings += check_scale(entries.frame.name, entries.values, entries.frame.hints.per)
        grid = entries.as_grid(whose)
        scales[whose] = by_calendar_year(grid) if _said_by_birth(entries) else grid
    return scales


def read_excess(file: OpenFile, findings: list[Finding]) -> dict[str, Floats]:
    """In log rates. A column `size` is a share, like the study key."""
    name, share, by_sex = file.frames[0].name, "size" in file.frames[0], {}
    found = read_entries(
        file, ("excess", "size", "value"), None, lambda _, largest: largest <= 0.25, findings
    )
    for sex, entries in found.items():
        ages, values = entries.ages, entries.values
        if (
            len(np.unique(ages)) < len(ages)
            or (values <= -1).any()
            or (values > 2).any()
            or np.ptp(entries.years)
        ):
            raise DataError(f"{name} must give one excess for each sex and age, of which 0.05 is about 5%.")
        order, values = np.argsort(ages), np.log1p(values) if share else values
        by_sex[sex] = np.interp(np.arange(LAST_AGE + 1), ages[order], values[order], left=0)
    how = "a share of the rate" if share else "added to the log rate"
    text = (
        f"{name}: the excess is {how}. It is 0 below the file's ages, linear between them, and constant "
        "above."
    )
    findings.append(info("reading", text))
    return by_sex
