"""A sheet of live formulas that values one life on a basis, so that a checker can follow it in Excel."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from openpyxl.utils import get_column_letter

from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.cash_flows import value_points
from qxflow.models.portfolio.lives import NO_TABLE, Choice, LifeTables
from qxflow.models.portfolio.mortality import Mortality
from qxflow.models.portfolio.points import FOR_LIFE, UNSTATED, Points
from qxflow.models.portfolio.terms import Terms
from qxflow.reports.portfolio.basis import interest_of
from qxflow.store.manifest import valuation_time
from qxflow.store.record import Record

_AGE, _AMOUNT, _INCREASE, _YEARS = 65, 1000, 0.02, 115
# Excel limits a formula's length.
_MOST_TABLES = 30


class Formula(str):
    """Text that a spreadsheet is to calculate. No user's text ever becomes one."""


def sample_life(run: Record, sheets: Mapping[str, pd.DataFrame]) -> list[list[Any]]:
    """Give the rows, or none if no table runs from the sample's age to the end of life.

    `sheets` are the workbook's tables of q, by their titles, which hold no apostrophe.
    """
    when, interest = valuation_time(run.manifest), interest_of(run)
    rate = run.manifest["study"]["outputs"]["interest"] if interest is None else interest
    grids = {
        title: Grid(sheet.index.to_numpy(), sheet.columns.to_numpy(), sheet.to_numpy())
        for title, sheet in sheets.items()
    }
    whole = [title for title, grid in grids.items() if grid.is_complete and _AGE in grid.ages][:_MOST_TABLES]
    if not whole:
        return []
    first_table = 17
    first_year = first_table + len(whole) + 2
    last_year = first_year + _YEARS - 1

    def of_table(column: str) -> str:
        return f"INDEX(${column}${first_table}:${column}${first_table + len(whole) - 1},$B$3)"

    ranges = ",".join(
        f"'{title}'!$B$2:${get_column_letter(1 + sheets[title].shape[1])}${1 + len(sheets[title])}"
        for title in whole
    )
    curve = "The run itself uses a yield curve." if interest is None else ""
    rows: list[list[Any]] = [
        ["A sample life"],
        [
            "",
            "A pension, paid yearly in advance, on ultimate rates. Change the first five values, and the "
            "rest follows.",
        ],
        ["Table number", 1, Formula(f"={of_table('A')}")],
        ["Age", _AGE, "In whole years."],
        ["Pension", _AMOUNT],
        ["Yearly increase", _INCREASE],
        ["Discount rate", rate, curve],
        ["Valuation year", int(when)],
        ["Share of that year gone", when % 1],
        [],
        [
            "Value by these formulas",
            Formula(f'=IF(B4<{of_table("C")},"too young for this table",SUM(I{first_year}:I{last_year}))'),
        ],
        [
            "Value by qxflow",
            Formula(
                f'=IF(AND(B4={_AGE},B5={_AMOUNT},B6={_INCREASE},B7={rate!r}),{of_table("F")},"other inputs")'
            ),
        ],
        ["Difference", Formula('=IF(ISNUMBER(B12),B11-B12,"")')],
        [],
        [],
        ["Table", "Number", "First age", "Last age", "First year", "Value by qxflow"],
    ]
    for place, title in enumerate(whole, start=1):
        ages, years = sheets[title].index, sheets[title].columns
        rows.append([title, place, ages[0], ages[-1], years[0], _value(grids[title], when, rate)])
    rows += [
        [],
        [
            "Years from now",
            "Age",
            "q this year",
            "q next year",
            "q",
            "Alive",
            "Payment",
            "Discount",
            "Present value",
        ],
    ]
    for row in range(first_year, last_year + 1):

        def looked_up(later: int, row: int = row) -> str:
            cell = (
                f"INDEX(CHOOSE($B$3,{ranges}),B{row}-{of_table('C')}+1,$B$8+A{row}+{later}-{of_table('E')}+1)"
            )
            return f"=IF(B{row}>={of_table('D')},1,{cell})"

        formulas = [
            f"=$B$4+A{row}",
            looked_up(0),
            looked_up(1),
            f"=IF($B$9=0,C{row},C{row}^(1-$B$9)*D{row}^$B$9)",
            f"=F{row - 1}*(1-E{row - 1})" if row > first_year else "=1",
            f"=$B$5*(1+$B$6)^A{row}",
            f"=(1+$B$7)^-A{row}",
            f"=F{row}*G{row}*H{row}",
        ]
        rows.append([row - first_year, *map(Formula, formulas)])
    return rows


def _value(rates: Grid, when: float, interest: float) -> float:
    """Value the sample as a run values its members."""
    stated = {
        "age": float(_AGE),
        "amount": float(_AMOUNT),
        "term": FOR_LIFE,
        "frequency": 1,
        "indexation": _INCREASE,
    }
    columns = {field.name: 0 for field in fields(Points)} | UNSTATED | stated | {"arrears": False}
    first, none = np.zeros((1, 1), dtype=np.int64), np.full((1, 1), NO_TABLE)
    tables = LifeTables(
        (Mortality.of_rates(rates),), Choice(first[..., None], none, first, first, none), when, _YEARS
    )
    points = Points(**{name: np.array([value]) for name, value in columns.items()})
    return float(value_points(points, tables, Terms(np.ones(1), np.array([interest]))).values[0])
