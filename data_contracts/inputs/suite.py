"""What input cells must satisfy."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qxflow.data_contracts.checkpoint import Evidence, breaches_of
from qxflow.data_contracts.expectations import AtLeast, Between, Contract, Present, Rule, UniqueWith
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.window import REQUIRED, Window
from qxflow.models.arrays import Flags, Ints

_HUGE = 1e12
_EXCLUDE = "Correct the data, narrow data.ages or data.years, or list the cells in data.exclude."

_UNIQUE = Rule(
    "duplicates",
    "population",
    UniqueWith(("sex", "year", "age")),
    "Each cell appears once.",
    "The data give these cells more than once. Remove the repeated rows, or check for a column that tells "
    "them apart.",
)
_RANGES = (
    *(
        Rule(
            f"negative_{column}",
            column,
            Between(0, _HUGE),
            f"No value of {column} is negative or infinite.",
            f"These cells have a negative or infinite value of {column}. {_EXCLUDE}",
        )
        for column in ("deaths", "exposure", "mx", "lx", "weight")
    ),
    Rule(
        "deaths_without_exposure",
        "deaths",
        Between(-_HUGE, 0, where_zero="exposure"),
        "Cells without exposure have no deaths.",
        f"These cells have deaths without exposure. {_EXCLUDE}",
    ),
    Rule(
        "probability_range",
        "qx",
        Between(0, 1),
        "qx lies between 0 and 1.",
        "qx is outside 0 to 1 in these cells. If it is per thousand, give the source the hint per = 1000; "
        "if it is a death rate, name the column mx.",
    ),
    Rule(
        "deaths_above_lives",
        "lives",
        AtLeast("deaths"),
        "Deaths do not exceed the lives at the start of the year.",
        "These cells have more deaths than lives, which the logit link cannot fit. Lower data.ages, or use "
        'model.link = "log".',
    ),
)


def cell_columns(window: Window, places: Ints) -> dict[str, Any]:
    """Give the keys and values of the cells at these places of the flattened window."""
    sex, population, age, year = np.unravel_index(places, window.kept.shape)
    keys = {
        "population": pd.Categorical.from_codes(population, window.populations),
        "sex": pd.Categorical.from_codes(sex, window.sexes),
        "year": window.years[year],
        "age": window.ages[age],
        "age_width": window.widths[age],
    }
    return keys | {name: values.ravel()[places] for name, values in window.values.items()}


def flagged(window: Window, places: Ints) -> Flags:
    """Flag the cells at these places of the flattened window."""
    cells = np.zeros(window.kept.shape, dtype=bool)
    cells.flat[places] = True
    return cells


@np.errstate(invalid="ignore")
def cells_contract(window: Window, logit: bool, gaps_allowed: bool) -> tuple[Contract, Ints]:
    """Give the contract of a window's cells, and each of its rows' place. A repeated cell has two rows."""
    places = np.concatenate([np.flatnonzero(window.kept | window.repeated), np.flatnonzero(window.repeated)])
    columns, counted = cell_columns(window, places), window.basis == "counts"
    if counted and logit:
        deaths, exposure = columns["deaths"], columns["exposure"]
        exposed = (exposure > 0) & (deaths >= 0) & (columns["age_width"] == 1)
        columns["lives"] = np.where(exposed, exposure + deaths / 2, np.nan)
    gaps = [
        Rule(
            "gaps",
            column,
            Present(unless_zero="exposure" if column == "deaths" else None),
            "Each cell of the window has its values.",
            "These cells are missing, and were left out."
            if gaps_allowed
            else f"These cells are missing. {_EXCLUDE}",
            "warning" if gaps_allowed else "error",
        )
        for column in REQUIRED[window.basis]
    ]
    ranges = [
        rule
        for rule in _RANGES
        if rule.column in columns and (counted or rule.check != "deaths_without_exposure")
    ]
    return Contract([_UNIQUE, *gaps, *ranges], columns), places


def check_inputs(
    window: Window, logit: bool, gaps_allowed: bool, quality: dict[str, Evidence] | None
) -> list[Finding]:
    """Give each check's findings, and add the evidence to `quality` if that is kept."""
    contract, places = cells_contract(window, logit, gaps_allowed)
    breaches, findings = breaches_of("cells", contract, quality), []
    for check, rule in {rule.check: rule for rule in contract.rules}.items():
        rows = np.concatenate([rows for broken, rows in breaches.items() if broken.check == check])
        passed = Finding(check, rule.severity, True, rule.expectation)
        failure = replace(passed, passed=False, message=rule.failure)
        findings += window.findings_for(flagged(window, places[rows]), failure) if len(rows) else [passed]
    return findings
