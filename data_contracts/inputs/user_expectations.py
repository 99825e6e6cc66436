"""Make expectations from a user's file, and refuse those that Great Expectations would misread."""

import ast
import json
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NoReturn

import pandas as pd

from qxflow._errors import StudyError, nearest
from qxflow.data_contracts.checkpoint import expectation_of, great_expectations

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
# The library's own parser stops after this much, and passes over the rest.
_ONE_COMPARISON = re.compile(
    r"""\s*col\("\w+"\)\s*(?:\.notNull\(\)|[<>=!]=?\s*(?:-?\d+\.?\d*|"[^"]*"|'[^']*'))\s*"""
)


def entries_of(name: str, text: str) -> list[dict[str, Any]]:
    """Give the entry of each expectation in the text of a suite."""

    def refuse(constant: str) -> NoReturn:
        raise StudyError(f"{name} holds {constant}, which is no JSON. Write a number, or null for no bound.")

    try:
        suite = json.loads(text, parse_constant=refuse)
    except json.JSONDecodeError as error:
        raise StudyError(f"{name}, line {error.lineno}: it is no JSON ({error.msg}). Correct it.") from None
    except RecursionError:
        suite = None
    entries = suite.get("expectations") if isinstance(suite, dict) else None
    if not (isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries)):
        raise StudyError(f"{name} holds no suite of expectations, as {KEY} needs. One looks like {_EXAMPLE}.")
    # Versions before 1.0 wrote expectation_type.
    return [{"type": entry.get("expectation_type")} | entry for entry in entries]


def checked_expectation(place: str, entry: dict[str, Any], cells: pd.DataFrame) -> Any:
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
    if isinstance(arguments := entry.get("kwargs"), dict):
        for condition in _texts_evaluated(arguments.get("row_condition")):
            _check_condition(place, condition)
        _check_constants(place, arguments, cells)
    if "$PARAMETER" in json.dumps(arguments):
        raise StudyError(f"{place}: qxflow sets no $PARAMETER. Write the value itself.")
    try:
        fields = {field: entry[field] for field in _FIELDS if entry.get(field) is not None}
        return expectation_of(fields | {"description": description_of(entry)})
    except Exception as error:  # the library raises errors of many kinds for wrong arguments
        cause = " ".join(str(error.__cause__ or error).split())[:300]
        raise StudyError(f"{place}: its arguments do not suit {kind}: {cause}. Correct them.") from None


def description_of(entry: dict[str, Any]) -> str:
    """Give an expectation's description, or else its type and arguments."""
    if entry.get("description"):
        return str(entry["description"]).rstrip(".")
    arguments = ", ".join(f"{key} = {value}" for key, value in entry.get("kwargs", {}).items())
    return f"{entry['type']}: {arguments:.200}"


def _texts_evaluated(condition: Any) -> Iterator[str]:
    if isinstance(condition, str):
        yield condition
    elif isinstance(condition, dict):
        for key, part in condition.items():
            yield from () if key in ("type", "operator", "parameter") else _texts_evaluated(part)
    elif isinstance(condition, list):
        for part in condition:
            yield from _texts_evaluated(part)


def _check_condition(place: str, condition: str) -> None:
    if not _CONDITION.fullmatch(condition):
        raise StudyError(
            f"{place}: its row_condition may only compare columns with constants, as in "
            "\"age >= 60 and sex == 'male'\". Simplify it."
        )
    if "col(" in condition and not _ONE_COMPARISON.fullmatch(condition):
        raise StudyError(
            f"{place}: Great Expectations would apply only the first comparison of its row_condition. "
            'Write it as "age < 60 or age > 80", with "condition_parser": "pandas".'
        )


def _check_constants(place: str, arguments: dict[str, Any], cells: pd.DataFrame) -> None:
    """Refuse text that is compared with numbers, and the reverse: the two never match, and raise no error."""
    compared = [(arguments.get("column"), arguments.get("value_set"))]
    for column, constants in (*compared, *_comparisons(arguments.get("row_condition"))):
        if not isinstance(column, str) or column not in cells:
            continue
        holds_numbers = pd.api.types.is_numeric_dtype(cells[column])
        for constant in constants if isinstance(constants, list) else [constants]:
            if isinstance(constant, str if holds_numbers else (int, float)):
                kind, advice = ("numbers", "without") if holds_numbers else ("text", "in")
                raise StudyError(
                    f"{place} compares {column}, which holds {kind}, with {constant!r}. "
                    f"Write {kind} {advice} quotes."
                )


def _comparisons(condition: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each column of a condition with the constant, or the list of them, that it is compared with."""
    if isinstance(condition, str):
        yield from _comparisons_in_text(condition)
    elif isinstance(condition, dict):
        if isinstance(column := condition.get("column"), dict):
            yield column.get("name"), condition.get("parameter")
        for key in ("conditions", "pass_through_filter"):
            yield from _comparisons(condition.get(key))
    elif isinstance(condition, list):
        for part in condition:
            yield from _comparisons(part)


def _comparisons_in_text(condition: str) -> Iterator[tuple[str, list[Any]]]:
    as_python = re.sub(r'col\("(\w+)"\)', r"\1", condition).replace("&", " and ").replace("|", " or ")
    try:
        tree = ast.parse(as_python.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return  # the library says what is wrong with it
    for comparison in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        for sides in pairwise([comparison.left, *comparison.comparators]):
            for column, other in (sides, sides[::-1]):
                if isinstance(column, ast.Name):
                    yield (
                        column.id,
                        [node.value for node in ast.walk(other) if isinstance(node, ast.Constant)],
                    )
