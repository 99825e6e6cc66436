"""Select tables, whose rates depend on the years since a life was selected.

A row by issue age holds q[x], q[x]+1, and so on. A row by attained age holds q[x], q[x-1]+1, and so on. Files
seldom say which they have.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qxflow._errors import DataError, listing, spans
from qxflow.data_contracts.inputs.findings import Finding, info
from qxflow.data_contracts.inputs.tables import check_probabilities, check_select
from qxflow.data_contracts.limits import OLDEST_AGE
from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.basis import AGES, Grid
from qxflow.models.portfolio.points import SEXES
from qxflow.sources import labels
from qxflow.sources.hints import written
from qxflow.sources.portfolio.by_age import Entries, SelectRates, sexes_of
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.rows import keep_keyed_rows
from qxflow.sources.portfolio.select_columns import columns_across, duration_column, duration_in, is_ultimate
from qxflow.sources.portfolio.units import read_rates
from qxflow.sources.portfolio.words import meaning_in

# The ages at which rates rise steadily enough to show a layout.
_TELLING = (35, 70)
_ULTIMATE = -1
# An age, a duration and a rate.
_PUBLISHED = re.compile(r"\d{1,9} \d{1,9} [-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_issue_role = meaning_in("issue_roles")


@dataclass(frozen=True)
class _Cells:
    """An entry per rate."""

    rows: Ints
    durations: Ints
    values: Floats


def spreadsheet_entries(
    frame: Frame, sex: str | None, are_fractions: Callable[[Ints, float], bool], findings: list[Finding]
) -> dict[str, Entries]:
    """Read a select table, with durations across or in a column, and each sex's ultimate rates."""
    by_issue, second = _claim_ages(frame)
    keep_keyed_rows(frame, "attained age" if second else "age", labels.is_number)
    ages, attained = (frame.numbers(role, np.nan) for role in ("age", "attained age" if second else "age"))
    for role, values in {"age": ages, "attained age": attained}.items():
        frame.refuse(
            (values % 1 > 0) | (values < 0) | (values > OLDEST_AGE), role, "it is no whole age. Correct it."
        )
    cells = _cells(frame, lambda largest: are_fractions(np.nan_to_num(ages).astype(np.int64), largest))
    # A column headed qx holds the rate of the row's own age.
    is_dated = second or ("ultimate" in frame and not is_ultimate(frame.names[frame.find("ultimate")]))
    is_last = cells.durations == _ULTIMATE
    if not is_last.any():
        raise DataError(
            f"{frame.name} is a select table without ultimate rates. Add them, under the name ultimate."
        )
    at = np.where(is_last, attained[cells.rows], ages[cells.rows])
    frame.refuse(np.isin(np.arange(len(frame)), cells.rows[np.isnan(at)]), "age", "it is empty. Fill it in.")
    sexes, found = sexes_of(frame, sex, findings)[cells.rows], {}
    findings += frame.account()
    for code in np.unique(sexes):
        last, select = (sexes == code) & is_last, (sexes == code) & ~is_last
        rates = _select_rates(
            frame.name, at[select].astype(np.int64), cells.durations[select], cells.values[select]
        )
        entries = Entries(frame, "qx", at[last].astype(np.int64), np.full(last.sum(), -1), cells.values[last])
        layout = frame.hints.select_by or ("issue_age" if by_issue or second else None)
        found[SEXES[code]] = _beside_select(entries, replace(rates, layout=layout), is_dated, findings)
    return found


def _claim_ages(frame: Frame) -> tuple[bool, bool]:
    """Say whether the rows are named for the issue age, and whether a second column has attained ages."""
    places = [
        place for place, name in enumerate(frame.names) if _issue_role(name) == "issue_age" or name == "[x]"
    ]
    first = frame.find("age") if "age" in (frame.hints.columns or {}) else places[0] if places else None
    aged = [
        place
        for place, name in enumerate(frame.names)
        if frame.roles[place] == "age"
        or labels.fold(name).startswith("attained")
        or name.replace(" ", "").startswith("x+")
    ]
    if first is None:
        # An age after the rates is the ultimate rate's, if the first column can be the row's.
        rates_start = min(columns_across(frame), default=len(frame.names))
        leading = [place for place in aged if place < rates_start or frame.roles[0]]
        first = next(iter(leading), 0)
    others = [place for place in aged if place != first]
    for place in others:
        frame.roles[place] = "attained age"
    frame.roles[first] = "age"
    names = [name.replace(" ", "") for name in frame.names]
    return first in places or any("[x]+" in name for name in names), bool(others)


def _cells(frame: Frame, are_fractions: Callable[[float], bool]) -> _Cells:
    if (place := duration_column(frame)) is not None:
        frame.roles[place] = "duration"
        texts, codes = frame.distinct("duration")
        numbers = [_ULTIMATE if not text or is_ultimate(text) else duration_in(text) for text in texts]
        problem = 'it is no duration. Write a whole number, or "ultimate".'
        frame.refuse(np.array([number is None for number in numbers])[codes], "duration", problem)
        role = next((role for role in ("qx", "mx", "value") if role in frame), "qx")
        roles, durations = [role], [np.array(numbers)[codes]]
    else:
        across = columns_across(frame)
        others = [
            place
            for place in range(len(frame.names))
            if place not in across and "age" not in str(frame.roles[place])
        ]
        last = [place for place in others if is_ultimate(frame.names[place])]
        across |= dict.fromkeys(last or [place for place in others if frame.roles[place] == "qx"], _ULTIMATE)
        roles = [f"duration {number}" if number >= 0 else "ultimate" for number in across.values()]
        for place, role in zip(across, roles, strict=True):
            frame.roles[place] = role
        durations = [np.full(len(frame), number) for number in across.values()]
    values = np.concatenate(read_rates(frame, roles, are_fractions))
    stated = ~np.isnan(values)
    return _Cells(
        np.tile(np.arange(len(frame)), len(roles))[stated], np.concatenate(durations)[stated], values[stated]
    )


def _select_rates(name: str, ages: Ints, durations: Ints, values: Floats) -> SelectRates:
    """Durations count from 0 or from 1, and the first is the year of issue."""
    if not len(ages) or durations.min() > 1 or len(np.unique(durations)) != np.ptp(durations) + 1:
        raise DataError(
            f"{name} has select rates for the durations {spans(durations) or 'none'}. Give all, from the "
            "first year."
        )
    durations, counts = durations - durations.min(), np.zeros((len(AGES), np.ptp(durations) + 1))
    np.add.at(counts, (ages, durations), 1)
    inside = np.maximum.accumulate(counts > 0) & np.maximum.accumulate(counts[::-1] > 0)[::-1]
    for wrong, problem in ((counts > 1, "several select rates"), (inside & (counts == 0), "no select rate")):
        if wrong.any():
            raise DataError(
                f"{name} has {problem} at age {spans(np.nonzero(wrong)[0])}. Give exactly one for each age "
                "and duration."
            )
    rates = np.full(counts.shape, np.nan)
    rates[ages, durations] = values
    return SelectRates(rates)


def _beside_select(entries: Entries, rates: SelectRates, is_dated: bool, findings: list[Finding]) -> Entries:
    """In a row by issue age, the ultimate rate is as a rule that of the age after the select period."""
    period, by_row = rates.values.shape[1], np.full(len(AGES), np.nan)
    by_row[entries.ages] = entries.values
    shares = _telling(rates.values[:, -1] / np.where(by_row > 0, by_row, np.nan))
    if is_dated or not len(shares) or rates.layout == "attained_age" or np.median(shares) > 1:
        return replace(entries, select=rates)
    if rates.layout is None and np.median(shares) >= 0.94:
        return replace(entries, select=replace(rates, layout="attained_age"))
    names = " ".join(entries.frame.names).replace(" ", "").lower()
    if rates.layout is None and ("[x-" in names or "attained" in names):
        return replace(entries, select=replace(rates, layout="attained_age"))
    if rates.layout is None:
        raise _unclear(entries.frame.name, "attained_age" if period < 5 else "issue_age")
    text = (
        f"{entries.frame.name}: the ultimate rate in a row was taken as that of the age {period} years after "
        "issue. If it is that of the row's own age, head its column qx."
    )
    findings.append(info("reading", text))
    return replace(entries, ages=entries.ages + period, select=replace(rates, layout="issue_age"))


def published_rates(frame: Frame) -> SelectRates:
    """Read the select part of an XTbML file, or of the SOA site's CSV."""
    rows = [row for row in frame.select_rows if row[2]]
    if wrong := [
        row[0] for row in rows if not _PUBLISHED.fullmatch(" ".join(part.strip() for part in row[:3]))
    ]:
        raise DataError(
            f"{frame.name}: a select rate at age {listing(wrong)} is no number. Download it again."
        )
    ages, durations = (np.array([int(row[place]) for row in rows], dtype=np.int64) for place in (0, 1))
    if len(rows) and max(ages.max(), durations.max()) > OLDEST_AGE:
        raise DataError(f"{frame.name}: a select age or duration is above {OLDEST_AGE}. Download it again.")
    values = np.array([float(row[2].replace(",", ".")) for row in rows]) / (frame.hints.per or 1)
    return replace(_select_rates(frame.name, ages, durations, values), layout=frame.hints.select_by)


def with_select(name: str, table: Grid, rates: SelectRates, findings: list[Finding]) -> Grid:
    """Add to an ultimate table its select rates, as shares of it at the same attained age."""
    values, period = rates.values, rates.values.shape[1]
    stated = ~np.isnan(values)
    findings += check_probabilities(name, np.nonzero(stated)[0], values[stated], None)
    ultimate = table.at(AGES, 0 * AGES)
    layout = "attained_age" if period == 1 else rates.layout or _layout(name, table, values)
    if layout == "issue_age":
        issued = AGES[:, None] - np.arange(period)
        values = np.where(issued >= 0, values[issued, np.arange(period)], np.nan)
    shares = np.where(values > 0, values, np.nan) / np.where(ultimate > 0, ultimate, np.nan)[:, None]
    findings += check_select(name, _telling(shares[:, -1]), shares)
    text = f"{name} has a select period of {period} years, with a row for each {layout.replace('_', ' ')}."
    findings.append(info("reading", text))
    return replace(table, select=shares)


def _telling(by_age: Floats) -> Floats:
    found = by_age[_TELLING[0] : _TELLING[1] + 1]
    return found[~np.isnan(found)]


def _layout(name: str, table: Grid, values: Floats) -> str:
    """The last select rate lies just under the ultimate rate of its attained age, and so shows that age."""
    period, stated = values.shape[1], ~np.isnan(values)
    ultimate = np.where(np.isin(AGES, table.ages), table.at(AGES, 0 * AGES), np.nan)
    with np.errstate(all="ignore"):
        same, later = (_telling(values[:, -1] / np.roll(ultimate, -ahead)) for ahead in (0, period - 1))
    ends_later = np.flatnonzero(stated[:, -1])[-1] == np.flatnonzero(stated[:, 0])[-1] + period - 1
    if not (len(same) and len(later)):
        raise _unclear(name, "issue_age")
    if ends_later:
        return "attained_age"
    if (same > 1.001).mean() >= 0.2:
        return "issue_age"
    if same.max() <= 1.001 and np.median(same) >= (0.85 if np.median(later) < 0.75 else 0.95):
        return "attained_age"
    raise _unclear(
        name, "issue_age" if table.ages[0] == stated.any(axis=1).argmax() + period else "attained_age"
    )


def _unclear(name: str, likely: str) -> DataError:
    other = "attained_age" if likely == "issue_age" else "issue_age"
    return DataError(
        f"{name} is a select table, and its rates do not show whether a row is for one issue age (q[x], "
        f"q[x]+1) or one attained age (q[x], q[x-1]+1). Check its source, and give the hint "
        f"{written(select_by=likely)} or {written(select_by=other)}. For the ultimate rates alone, give "
        f"{written(part='ultimate')}."
    )
