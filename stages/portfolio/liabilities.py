"""Value members on a basis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from qxflow._errors import DataError, listing, spans
from qxflow.data_contracts.inputs.portfolio import Basis, Members
from qxflow.data_contracts.outputs.tables import Tables, build, join
from qxflow.models.arrays import Flags
from qxflow.models.portfolio.along_paths import Sensitivity
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.cash_flows import Terms, Valued, value_points
from qxflow.models.portfolio.legs import years_needed
from qxflow.models.portfolio.lives import Lives
from qxflow.models.portfolio.points import FOR_LIFE, JOINT_ANNUITY, SEXES, Points
from qxflow.models.remarks import Remark
from qxflow.stages.portfolio.basis import ROLES, for_sex

BAND_YEARS = 5
_STANDARD_SHOCK = 0.8


@dataclass(frozen=True)
class Book:
    """Members on a basis, in one year. `keys` are the sex and group of each of the lives' tables."""

    members: Members
    points: Points
    lives: Lives
    terms: Terms
    keys: tuple[tuple[str, str], ...]

    def value(self, chosen: Flags | None = None, sensitivity: Sensitivity | None = None) -> Valued:
        points = self.points if chosen is None else self.points.take(chosen)
        valued = value_points(points, self.lives, self.terms, sensitivity)
        if (unknown := np.isnan(valued.values)).any():
            wrong = np.zeros(len(self.points), dtype=bool)
            wrong[np.flatnonzero(unknown) if chosen is None else np.flatnonzero(chosen)[unknown]] = True
            held = listing(
                [
                    f"{sex} {group} {spans(grid.ages)}".replace("  ", " ")
                    for (sex, group), grid in zip(self.keys, self.lives.tables.values(), strict=True)
                    if group in ROLES
                ]
            )
            raise _refusal(
                self.members,
                wrong,
                (
                    "the basis lacks a sex or an age that the member or the spouse has or will reach. It "
                    f"has {held}. Correct the point, or extend the table."
                ),
            )
        return valued


def _at(members: Members, rows: Flags) -> str:
    lines = "" if members.lines is None else f", line {listing(np.unique(members.lines[rows]).tolist())}"
    return f"{members.name}{lines}"


def _refusal(members: Members, wrong: Flags, problem: str) -> DataError:
    return DataError(f"{_at(members, wrong)}: {problem}")


def _doubts_of_timing(members: Members, points: Points, year: int) -> list[Remark]:
    """Where the file leaves open from when a term or a guarantee counts."""
    stated, dated = members.points, members.has_start_date
    limited = (points.guarantee > 0) | ((points.term > 0) & (points.term < FOR_LIFE))
    doubts = {
        "it is past its start age, so its term or guarantee was counted from today. If it counts from when "
        "payment began, add a column start_date.": limited
        & ~dated
        & (stated.start_age > 0)
        & (points.age - members.older >= stated.start_age + 1),
        f"its term ended before {year}, so it is worth nothing. Remove the row, or correct its start date.": (
            points.amount < stated.amount
        ),
    }
    return [Remark(f"{_at(members, rows)}: {text}") for text, rows in doubts.items() if rows.any()]


def beyond_the_table(book: Book, basis: Basis) -> list[Remark]:
    """Warn of members whose year of birth a table by year of birth does not have."""
    born, rows = book.lives.year - book.points.age, np.zeros(len(book.points), dtype=bool)
    held = set[int]()
    for code, sex in enumerate(SEXES):
        if (table := for_sex(basis.table or {}, sex)) and table.birth_years:
            first, last = table.birth_years
            rows |= (book.points.sex == code) & ((born <= first - 1) | (born > last + 1))
            held |= {*range(first, last + 1)}
    text = (
        f"the table is for those born in {spans(held)}, so this member has the rates of the nearest such "
        "year."
    )
    return [Remark(f"{_at(book.members, rows)}: {text} Extend the table.")] if rows.any() else []


def book_of(
    members: Members, rates: Mapping[tuple[str, str], Grid], terms: Terms, year: int, remarks: list[Remark]
) -> Book:
    points, numbers = (
        members.at(year),
        ROLES | {name: place for place, name in enumerate(members.groups, start=1)},
    )
    if (
        wrong := (points.age < 0) | (points.spouse_age < 0) | (points.age > 130) | (points.spouse_age > 130)
    ).any():
        raise _refusal(
            members,
            wrong,
            (
                f"the member or the spouse is not yet born on 1 January {year}, or is over 130. Correct the "
                "date."
            ),
        )
    remarks += _doubts_of_timing(members, points, year)
    rates = {key: grid for key, grid in rates.items() if key[1] in numbers}
    spoused = (points.reversion > 0) | (points.product == JOINT_ANNUITY)
    valued = {*np.unique(points.sex), *np.unique(points.spouse_sex[spoused])}
    if {0, 1} <= valued and not any((sex, "") in rates for sex in SEXES[:2]):
        remarks.append(
            Remark("The basis does not tell the sexes apart, so men and women are valued on the same rates.")
        )
    for code, sex in enumerate(SEXES[:2]):
        of_sex = points.sex == code
        if (sex, "") in rates and (
            rare := [
                name
                for name in members.groups
                if (sex, name) not in rates and (of_sex & (points.group == numbers[name])).any()
            ]
        ):
            remarks.append(
                Remark(
                    f"The experience has no {sex} lives of {listing(rare)}, so they are valued on the "
                    "portfolio's average table."
                )
            )
    tables = {(sex, numbers[group]): grid for (sex, group), grid in rates.items()}
    return Book(members, points, Lives(tables, year, years_needed(points)), terms, tuple(rates))


def liability_tables(book: Book, population: str, sensitivity: Sensitivity | None = None) -> Tables:
    # Solvency II's stress is on q. An age that ends the table still does.
    lighter = {
        key: replace(grid, values=np.where(grid.values == 1, 1, _STANDARD_SHOCK * grid.values))
        for key, grid in book.lives.tables.items()
    }
    stressed = replace(book, lives=replace(book.lives, tables=lighter))
    by_band, flows = list[pa.Table](), list[pa.Table]()
    for code, sex in enumerate(SEXES):
        if not (of_sex := book.points.sex == code).any():
            continue
        valued, who = book.value(of_sex, sensitivity), {"population": population, "sex": sex}
        bands, places = np.unique(
            (book.points.age - book.members.older)[of_sex] // BAND_YEARS * BAND_YEARS, return_inverse=True
        )
        columns = (
            book.members.counts[of_sex],
            book.points.amount[of_sex],
            valued.values,
            valued.timed,
            stressed.value(of_sex).values,
        )
        counts, amount, value, timed, shocked = (np.bincount(places, column) for column in columns)
        names = [f"{band:.0f}-{band + BAND_YEARS - 1:.0f}" for band in bands]
        figures = {
            "amount": amount,
            "value": value,
            "duration": timed / np.where(value > 0, value, np.nan),
            "shocked_value": shocked,
        }
        by_band.append(
            build("liabilities", **who, age_band=np.array(names), members=counts.round(6), **figures)
        )
        years = np.arange(np.flatnonzero(valued.payments).max(initial=0) + 1)
        flows.append(
            build(
                "cash_flows",
                **who,
                year=book.lives.year + years,
                amount=valued.payments[years],
                present_value=valued.present[years],
            )
        )
    return {"liabilities": join("liabilities", by_band), "cash_flows": join("cash_flows", flows)}
