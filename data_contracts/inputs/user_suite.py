"""A user's own suite of Great Expectations, held against the window's cells."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qxflow._errors import StudyError
from qxflow.data_contracts.checkpoint import Evidence, Failure, expectation_of, run_suite
from qxflow.data_contracts.inputs.findings import Finding, warning
from qxflow.data_contracts.inputs.suite import cell_columns, flagged
from qxflow.data_contracts.inputs.user_expectations import (
    KEY,
    checked_expectation,
    description_of,
    entries_of,
)
from qxflow.data_contracts.inputs.window import Window


def check_user_suite(
    name: str, text: str, window: Window, quality: dict[str, Evidence] | None
) -> list[Finding]:
    """Give a finding for each expectation of the file, and add the evidence to `quality` if that is kept."""
    entries, places = dict(enumerate(entries_of(name, text), 1)), np.flatnonzero(window.kept)
    cells = pd.DataFrame(cell_columns(window, places)).astype({"population": "str", "sex": "str"})
    expectations = {
        number: checked_expectation(f"{name}, expectation {number}", entry, cells)
        for number, entry in entries.items()
    }
    idle, failures = _selecting_no_cell(entries, cells), dict[int, Failure]()
    if active := [number for number in entries if number not in idle]:
        evidence, failed = run_suite(KEY, [expectations[number] for number in active], cells)
        failures = {active[place]: failure for place, failure in failed.items()}
        if quality is not None:
            quality[KEY] = evidence
    findings = []
    for number, entry in entries.items():
        words = f"{name}, expectation {number} ({description_of(entry)})"
        stops = str(expectations[number].severity.value) == "critical"
        finding = Finding("expectations", "error" if stops else "warning", True, f"{words} holds.")
        if not (failure := failures.get(number)):
            unheld = f"{words} was held against no cell, as its row_condition selects none. Correct that."
            findings.append(warning("expectations", unheld) if number in idle else finding)
            continue
        if failure.error:
            raise StudyError(
                f"{words} cannot run: {failure.error.splitlines()[0].removeprefix('Error: ')} The cells have "
                f"the columns {', '.join(cells.columns)}."
            )
        observed = "" if failure.observed is None else f" It found {failure.observed!s:.200}."
        advice = ' Correct the data, or give it "severity": "warning".' if stops else ""
        finding = replace(finding, passed=False, message=f"{words} fails.{observed}{advice}")
        findings += window.findings_for(flagged(window, places[failure.rows]), finding) or [finding]
    return findings


def _selecting_no_cell(entries: Mapping[int, dict[str, Any]], cells: pd.DataFrame) -> set[int]:
    """Find the entries whose condition selects nothing. A sum or a maximum would hold or fail on that."""
    probes = {}
    for number, entry in entries.items():
        if (arguments := entry.get("kwargs") or {}).get("row_condition"):
            condition = {
                key: arguments[key] for key in ("row_condition", "condition_parser") if key in arguments
            }
            # Every cell has an age, so this holds only of no cells.
            probe = {"type": "expect_column_values_to_be_null", "kwargs": {"column": "age"} | condition}
            probes[number] = expectation_of(probe)
    failures = run_suite(KEY, list(probes.values()), cells)[1] if probes else {}
    return {number for place, number in enumerate(probes) if place not in failures}
