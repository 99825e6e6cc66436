"""What input cells must satisfy."""

from typing import Any

import numpy as np
import pandas as pd

from qxflow.data_contracts.expectations import Rule, failures
from qxflow.data_contracts.inputs.findings import Finding, Severity
from qxflow.data_contracts.inputs.window import Window

_HUGE = 1e12
_EXCLUDE = "Correct the data, narrow data.ages or data.years, or list the cells in data.exclude."


INPUT_SUITE = (
    Rule(
        "duplicates",
        "copies",
        (1, 1),
        "Each cell appears once.",
        "The data give these cells more than once. Remove the repeated rows, or check for a column that "
        "tells them apart.",
    ),
    Rule(
        "gaps",
        "complete",
        None,
        "Each cell of the window has its values.",
        f"These cells are missing. {_EXCLUDE}",
    ),
    *(
        Rule(
            f"negative_{column}",
            column,
            (0, _HUGE),
            f"No value of {column} is negative or infinite.",
            f"These cells have a negative or infinite value of {column}. {_EXCLUDE}",
        )
        for column in ("deaths", "exposure", "mx", "lx", "weight")
    ),
    Rule(
        "deaths_without_exposure",
        "unexposed_deaths",
        (0, 0),
        "Cells without exposure have no deaths.",
        f"These cells have deaths without exposure. {_EXCLUDE}",
    ),
    Rule(
        "probability_range",
        "qx",
        (0, 1),
        "qx lies between 0 and 1.",
        "qx is outside 0 to 1 in these cells. If it is per thousand, give the source the hint per = 1000; "
        "if it is a death rate, name the column mx.",
    ),
    Rule(
        "deaths_above_lives",
        "deaths_per_life",
        (0, 1),
        "Deaths do not exceed the lives at the start of the year.",
        "These cells have more deaths than lives, which the logit link cannot fit. Lower data.ages, or use "
        'model.link = "log".',
    ),
)


def check_inputs(window: Window, logit: bool, gaps_allowed: bool, plainly: bool = False) -> list[Finding]:
    columns: dict[str, Any] = {
        "copies": 1 + window.repeated,
        "complete": np.where(window.missing(), np.nan, 1.0),
    }
    columns |= {name: np.where(window.kept, values, np.nan) for name, values in window.values.items()}
    if window.basis == "counts":
        deaths, exposure = columns["deaths"], columns["exposure"]
        columns["unexposed_deaths"] = np.where((exposure == 0) & (deaths > 0), deaths, 0)
        if logit:
            exposed = (exposure > 0) & (deaths >= 0) & (window.widths == 1)[:, None]
            with np.errstate(all="ignore"):
                columns["deaths_per_life"] = np.where(exposed, deaths / (exposure + deaths / 2), 0)
    rules = [rule for rule in INPUT_SUITE if rule.column in columns]
    frame = pd.DataFrame({rule.column: columns[rule.column].ravel() for rule in rules})
    findings = []
    for rule, labels in failures(frame, rules, plainly).items():
        cells = np.zeros(window.kept.shape, dtype=bool)
        cells.flat[labels] = True
        lenient = gaps_allowed and rule.check == "gaps"
        severity: Severity = "warning" if lenient else "error"
        failure = Finding(
            rule.check,
            severity,
            False,
            "These cells are missing, and were left out." if lenient else rule.failure,
        )
        findings += window.findings_for(cells, failure) or [
            Finding(rule.check, severity, True, rule.expectation)
        ]
    return findings
