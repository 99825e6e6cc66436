"""A user's own suite of Great Expectations, held against the window's cells."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qxflow._errors import StudyError, nearest
from qxflow.data_contracts.checkpoint import Evidence, expectation_of, great_expectations, run_suite
from qxflow.data_contracts.inputs.findings import Finding, warning
from qxflow.data_contracts.inputs.suite import cell_columns, flagged
from qxflow.data_contracts.inputs.window import Window

KEY = "data.expectations"
_FIELDS = ("type", "kwargs", "meta", "notes", "description", "severity")
_EXAMPLE = (
    '{"expectations": [{"type": "expect_column_values_to_not_be_null", "kwargs": {"column": "deaths"}}]}'
)
# Pandas evaluates a condition as Python, so it may hold only names, constants and comparisons.
_CONDITION = re.compile(
    r"""(?:\s+|col\("\w+"\)|[A-Za-z_]\w*+(?!\s*[(.\['"])|(?:in|and|or|not)\b|\d+\.?\d*+|"[^"\\]*"|'[^'\\]*'"""
    r"|\.notNull\(\)|[<>=!]=?|[-&|~,()\[\]])*+"
)


def check_user_suite(
    name: str, text: str, window: Window, quality: dict[str, Evidence] | None
) -> list[Finding]:
    """Give a finding for each expectation of the file, and add the evidence to `quality` if that is kept."""
    entries, places = _entries(name, text), np.flatnonzero(window.kept)
    frame = pd.DataFrame(cell_columns(window, places)).astype({"population": "str", "sex": "str"})
    expectations = [_made(f"{name}, expectation {number}", entry) for number, entry in enumerate(entries, 1)]
    evidence, failures = run_suite(KEY, expectations, frame)
    if quality is not None:
        quality[KEY] = evidence
    findings, unselective = (
        [],
        {
            line["expectation_config"]["meta"]["number"]
            for line in evidence.result["results"]
            if line["result"].get("element_count") == 0
        },
    )
    for number, (entry, expectation) in enumerate(zip(entries, expectations, strict=True)):
        words = f"{name}, expectation {number + 1} ({_in_words(entry)})"
        stops = str(expectation.severity.value) == "critical"
        finding = Finding("expectations", "error" if stops else "warning", True, f"{words} holds.")
        if not (failure := failures.get(number)):
            idle = f"{words} was held against no cell, as its row_condition selects none. Correct that."
            findings.append(warning("expectations", idle) if number in unselective else finding)
            continue
        if failure.error:
            raise StudyError(
                f"{words} cannot run: {failure.error.splitlines()[0].removeprefix('Error: ')} The cells have "
                f"the columns {', '.join(frame.columns)}."
            )
        observed = "" if failure.observed is None else f" It found {failure.observed!s:.200}."
        advice = ' Correct the data, or give it "severity": "warning".' if stops else ""
        finding = replace(finding, passed=False, message=f"{words} fails.{observed}{advice}")
        findings += window.findings_for(flagged(window, places[failure.rows]), finding) or [finding]
    return findings


def _entries(name: str, text: str) -> list[dict[str, Any]]:
    try:
        suite = json.loads(text)
    except json.JSONDecodeError as error:
        raise StudyError(f"{name}, line {error.lineno}: it is no JSON ({error.msg}). Correct it.") from None
    except RecursionError:
        suite = None
    entries = suite.get("expectations") if isinstance(suite, dict) else None
    if not (isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries)):
        raise StudyError(f"{name} holds no suite of expectations, as {KEY} needs. One looks like {_EXAMPLE}.")
    # Versions before 1.0 wrote expectation_type.
    return [{"type": entry.get("expectation_type")} | entry for entry in entries]


def _made(place: str, entry: dict[str, Any]) -> Any:
    """Make the expectation. Loading a whole suite would pass over an unknown one with only a log line."""
    classes = [name for name in dir(great_expectations().expectations) if re.match("Expect[A-Z]", name)]
    known = [re.sub("(?<=.)([A-Z])", r"_\1", name).lower() for name in classes]
    if (kind := entry["type"]) not in known:
        guess = nearest(str(kind), known)
        advice = f"Did you mean {guess}?" if guess else "See the gallery of Great Expectations."
        raise StudyError(f"{place}: there is no expectation {kind!r}. {advice}")
    if unknown := sorted(entry.keys() - {*_FIELDS, "id", "expectation_type", "rendered_content"}):
        raise StudyError(
            f"{place}: {unknown[0]!r} is no key of an expectation. It takes {', '.join(_FIELDS)}."
        )
    arguments = entry.get("kwargs")
    for condition in _texts_evaluated(
        arguments.get("row_condition") if isinstance(arguments, dict) else None
    ):
        if not _CONDITION.fullmatch(condition):
            raise StudyError(
                f"{place}: its row_condition may only compare columns with constants, as in "
                "\"age >= 60 and sex == 'male'\". Simplify it."
            )
        if condition.count("col(") > 1:
            raise StudyError(
                f"{place}: Great Expectations would apply only the first comparison of its row_condition. "
                'Write it as "age < 60 or age > 80", with "condition_parser": "pandas".'
            )
    if "$PARAMETER" in json.dumps(arguments):
        raise StudyError(f"{place}: qxflow sets no $PARAMETER. Write the value itself.")
    try:
        fields = {field: entry[field] for field in _FIELDS if entry.get(field) is not None}
        return expectation_of(fields | {"description": _in_words(entry)})
    except Exception as error:  # the library raises errors of many kinds for wrong arguments
        cause = " ".join(str(error.__cause__ or error).split())[:300]
        raise StudyError(f"{place}: its arguments do not suit {kind}: {cause}. Correct them.") from None


def _texts_evaluated(condition: Any) -> Iterator[str]:
    if isinstance(condition, str):
        yield condition
    elif isinstance(condition, dict):
        for key, part in condition.items():
            yield from () if key in ("type", "operator", "parameter") else _texts_evaluated(part)
    elif isinstance(condition, list):
        for part in condition:
            yield from _texts_evaluated(part)


def _in_words(entry: dict[str, Any]) -> str:
    if entry.get("description"):
        return str(entry["description"]).rstrip(".")
    arguments = ", ".join(f"{key} = {value}" for key, value in entry.get("kwargs", {}).items())
    return f"{entry['type']}: {arguments:.200}"
