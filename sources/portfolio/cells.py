"""Experience as cells of deaths and exposure: their classes, their table, and a file that has them ready."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
import pyarrow as pa

from qxflow._errors import DataError, StudyError
from qxflow.data_contracts.inputs.findings import Finding, info
from qxflow.data_contracts.inputs.portfolio import POLICY_YEARS
from qxflow.data_contracts.study.portfolio import ExperienceSection
from qxflow.models.arrays import Ints
from qxflow.models.columns import distinct_rows
from qxflow.models.portfolio.exposure import Cells
from qxflow.models.portfolio.points import SEXES
from qxflow.sources.portfolio.codes import combined, read_levels, read_sexes
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.rows import keep_members_rows, repeated_rows, tick
from qxflow.sources.portfolio.words import meaning_in

Period = tuple[date, date]
_MOST_CLASSES = 100
_issue_role = meaning_in("issue_roles")


def read_classes(
    frame: Frame, factors: Sequence[str], findings: list[Finding], stored: bool = True
) -> tuple[list[tuple[str, ...]], Ints]:
    """Give the combinations of the factors' levels, and each row's place among them."""
    levels = {factor: read_levels(frame, factor, findings, stored=stored) for factor in factors}
    classes, numbers = combined(levels, len(frame))
    if len(classes) > _MOST_CLASSES:
        raise StudyError(
            f"experience.factors make {len(classes)} classes, above the limit of {_MOST_CLASSES}. Use fewer."
        )
    return classes, numbers


def as_table(cells: Cells, classes: Sequence[Sequence[str]], factors: Sequence[str]) -> pa.Table:
    """Lay out cells, with their group as a sex and a level of each factor."""
    number, sex = np.divmod(cells.pop("group"), len(SEXES))
    keys = {"sex": np.array(SEXES)[sex]} | {
        factor: np.array([levels[place] for levels in classes])[number]
        for place, factor in enumerate(factors)
    }
    order: Mapping[str, object] = {"year": pa.nulls(len(sex), pa.int64()), "age": None, "deaths": None}
    return pa.table({**keys, **order, **cells})


def read_cells(
    frame: Frame, settings: ExperienceSection, findings: list[Finding], select_period: int = 0
) -> tuple[pa.Table, Period]:
    """Read a file of ready-made cells. Rows for the same cell are added up."""
    if settings.amounts_at:
        raise StudyError("experience.amounts_at needs records with dates, not cells. Remove it.")
    total = keep_members_rows(frame)
    classes, numbers = read_classes(frame, settings.factors, findings)
    keys = {"group": read_sexes(frame) + len(SEXES) * numbers}
    for role, limit in (("year", 2200), ("age", 130)):
        if role in frame or role == "age":
            values = frame.numbers(role)
            frame.refuse(
                (values % 1 > 0) | (values < 1800 * (role == "year")) | (values > limit),
                role,
                f"it is no whole {role}. Correct it.",
            )
            keys[role] = values.astype(np.int64)
    keys |= _durations_of_cells(frame, settings, select_period)
    if not (settings.period or "year" in keys):
        raise StudyError(f"{frame.name} has no years. Say when it was observed, with experience.period.")
    period = settings.period or (date(keys["year"].min(), 1, 1), date(keys["year"].max(), 12, 31))
    amounts = ["amount_deaths", "amount_exposure", "amount2_exposure"]
    roles = [
        "deaths",
        "exposure",
        *(amounts if settings.weight == "amounts" or all(role in frame for role in amounts) else []),
    ]
    cells = {role: frame.numbers(role) for role in roles}
    for prefix in ("", "amount_")[: 1 + (len(roles) > 2)]:
        role = f"{prefix}initial_exposure"
        cells[role] = (
            frame.numbers(role)
            if role in frame
            else cells[f"{prefix}exposure"] + cells[f"{prefix}deaths"] / 2
        )
        if role not in frame and settings.fit == "brass":
            findings.append(
                info("reading", f"{frame.name}: initial exposure was taken as exposure plus half the deaths.")
            )
    for role, values in cells.items():
        frame.refuse(values < 0, role, "it is negative. Correct it.")
    frame.refuse(
        (cells["deaths"] > 0) & (cells["exposure"] == 0),
        "exposure",
        "there are deaths but no exposure. Correct it.",
    )
    for role in ("deaths", "exposure"):
        findings += tick(frame, role, cells[role], total)
    findings += [*repeated_rows(frame), *frame.account()]
    years = keys.get("year", np.full(len(frame), period[0].year))
    if (outside := (years < period[0].year) | (years > period[1].year)).any():
        findings.append(
            info(
                "reading",
                f"{frame.name}: {outside.sum():,} rows lie outside experience.period, and were left out.",
            )
        )
    kept = ~outside & (cells["exposure"] > 0)
    frame.body.leave_out(outside, "outside the period")
    frame.body.leave_out(~kept[~outside], "without exposure")
    frame.sums = {role: float(cells[role][kept].sum()) for role in roles if role != "amount2_exposure"}
    if not kept.any():
        raise DataError(f"{frame.name} has no exposure in experience.period. Check its years.")
    first, places = distinct_rows([values[kept] for values in keys.values()])
    if len(first) < kept.sum():
        findings.append(
            info("reading", f"{frame.name}: its {kept.sum():,} rows were added up to {len(first):,} cells.")
        )
    summed = {role: values[kept][first] for role, values in keys.items()} | {
        role: np.bincount(places, values[kept]) for role, values in cells.items()
    }
    return as_table(summed, classes, settings.factors), period


def _durations_of_cells(frame: Frame, settings: ExperienceSection, select_period: int) -> dict[str, Ints]:
    """Give the whole years since issue, if a column has them. Later ones are the same to a table."""
    meanings = {place: _issue_role(name) for place, name in enumerate(frame.names) if not frame.roles[place]}
    for place, role in meanings.items():
        is_whole = all(cell.removesuffix(".0").isdigit() for cell in frame.sample(place))
        if role in ("duration", "policy_year") and role not in frame and (select_period or is_whole):
            frame.roles[place] = role
    for role in {"duration", "policy_year"} & set(frame.roles) - set(settings.factors):
        years = frame.numbers(role) - (role == "policy_year")
        frame.refuse((years % 1 > 0) | (years < 0), role, "it is no whole number of years. Correct it.")
        return {"duration": np.minimum(years, select_period or POLICY_YEARS).astype(np.int64)}
    return {}
