"""The rules of a data contract. Each is declared once, and holds both with and without Great Expectations.

That library's import would take most of a draft's time, so each test can also find its own breaches.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from qxflow.models.arrays import Flags, Ints
from qxflow.models.columns import distinct_rows

Columns = Mapping[str, Any]
# An expectation's type and its arguments, as a suite's JSON has them.
Expectation = tuple[str, dict[str, Any]]


class Test(Protocol):
    """What must hold of a column."""

    def breaches(self, columns: Columns, column: str) -> Flags:
        """Flag the rows that break it."""
        ...

    def expectation(self, column: str) -> Expectation:
        """Give the expectation that flags the same rows."""
        ...


def _only_where(column: str | None, operator: str) -> dict[str, Any]:
    condition = {"type": "comparison", "column": {"name": column}, "operator": operator, "parameter": 0}
    return {"row_condition": condition} if column else {}


@dataclass(frozen=True)
class Between:
    """Each value lies within the bounds, in all rows or in those where another column is 0."""

    low: float
    high: float
    where_zero: str | None = None

    def breaches(self, columns: Columns, column: str) -> Flags:
        outside = (columns[column] < self.low) | (columns[column] > self.high)
        return outside & (columns[self.where_zero] == 0) if self.where_zero else outside

    def expectation(self, column: str) -> Expectation:
        arguments = {"column": column, "min_value": float(self.low), "max_value": float(self.high)}
        return "expect_column_values_to_be_between", arguments | _only_where(self.where_zero, "==")


@dataclass(frozen=True)
class Present:
    """No value is missing, unless another column is 0 in that row."""

    unless_zero: str | None = None

    def breaches(self, columns: Columns, column: str) -> Flags:
        missing = np.isnan(columns[column])
        return missing & (columns[self.unless_zero] != 0) if self.unless_zero else missing

    def expectation(self, column: str) -> Expectation:
        return "expect_column_values_to_not_be_null", {"column": column} | _only_where(self.unless_zero, "!=")


@dataclass(frozen=True)
class Never:
    """A column of flags has none set."""

    def breaches(self, columns: Columns, column: str) -> Flags:
        return np.asarray(columns[column], dtype=bool)

    def expectation(self, column: str) -> Expectation:
        return "expect_column_values_to_be_in_set", {"column": column, "value_set": [False]}


@dataclass(frozen=True)
class AtLeast:
    """No value is below that of another column, where both are there."""

    other: str

    def breaches(self, columns: Columns, column: str) -> Flags:
        return columns[column] < columns[self.other]

    def expectation(self, column: str) -> Expectation:
        pair = {"column_A": column, "column_B": self.other}
        options = {"or_equal": True, "ignore_row_if": "either_value_is_missing"}
        return "expect_column_pair_values_a_to_be_greater_than_b", pair | options


@dataclass(frozen=True)
class UniqueWith:
    """No two rows agree in this column and the others."""

    others: tuple[str, ...]

    def breaches(self, columns: Columns, column: str) -> Flags:
        codes = [pd.factorize(columns[name], use_na_sentinel=False)[0] for name in (column, *self.others)]
        _, numbers = distinct_rows(codes)
        return np.bincount(numbers)[numbers] > 1

    def expectation(self, column: str) -> Expectation:
        return "expect_compound_columns_to_be_unique", {"column_list": [column, *self.others]}


@dataclass(frozen=True)
class Rule:
    """A test of one column, with the name of its check and the words for when it holds and when it fails."""

    check: str
    column: str
    test: Test
    expectation: str
    failure: str = ""
    severity: Literal["error", "warning"] = "error"


def never(flag: str, expectation: str, failure: str, severity: Literal["error", "warning"] = "error") -> Rule:
    """Make the rule that a column of flags has none set."""
    return Rule(flag.replace(":", "_"), flag, Never(), expectation, failure, severity)


@dataclass(frozen=True)
class Contract:
    """Rules with the columns that they are held against, which may differ in length.

    No value of a `personal` contract may be recorded.
    """

    rules: Sequence[Rule]
    columns: Columns
    personal: bool = False

    def breaches(self) -> dict[Rule, Ints]:
        """Find the rows that break each rule, without Great Expectations."""
        return {rule: np.flatnonzero(rule.test.breaches(self.columns, rule.column)) for rule in self.rules}
