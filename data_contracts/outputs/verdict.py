"""The verdict on a projection: what an actuary would accept, beside what cannot be (see the suite)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.models.remarks import Remark

Outcome = Literal["pass", "warn", "fail"]
FAILS = "fails the verdict."
# How the advice to a failing run opens, if a remedy was found and if none was.
REMEDIES = ("To pass the verdict,", "None of the usual remedies makes this study pass the verdict.")
# Rounding alone must not put a value outside a bound of 0.
_ROUNDING = 1e-6
_MOST_SYMPTOMS = 2


@dataclass(frozen=True)
class Check:
    """One figure held against its bounds. `breach` is the outcome if it lies outside them.

    `problem` says what is wrong then, and may end in a colon that `detail` completes.
    """

    population: str
    sex: str | None
    name: str
    value: float
    bounds: tuple[float, float]
    breach: Outcome
    problem: str
    detail: str = ""

    @property
    def outcome(self) -> Outcome:
        inside = self.bounds[0] - _ROUNDING <= self.value <= self.bounds[1] + _ROUNDING
        return "pass" if inside else self.breach

    @property
    def subject(self) -> str:
        return f"{self.population} {self.sex}" if self.sex else self.population

    def row(self) -> dict[str, Any]:
        low, high = self.bounds
        bounds = f"{low:.3g} to {high:.3g}"
        if np.isinf(low) or np.isinf(high):
            bounds = f"at most {high:.3g}" if np.isinf(low) else f"at least {low:.3g}"
        message = None if self.outcome == "pass" else str(Remark(self.problem, detail=self.detail))
        who = {"population": self.population, "sex": self.sex, "check": self.name}
        return who | {"value": self.value, "bounds": bounds, "outcome": self.outcome, "message": message}


def as_table(checks: Iterable[Check]) -> pa.Table:
    return from_rows("verdict", [check.row() for check in checks])


def warnings_of(checks: Iterable[Check]) -> list[Remark]:
    warned = (check for check in checks if check.outcome == "warn")
    return [Remark(check.problem, check.subject, detail=check.detail) for check in warned]


def overall(table: pa.Table) -> Outcome:
    found = set(table["outcome"].to_pylist())
    return "fail" if "fail" in found else "warn" if "warn" in found else "pass"


def failures(rows: Iterable[Mapping[str, Any]]) -> list[Remark]:
    """A sentence per failing population and sex, with its first symptoms."""
    symptoms: dict[str, list[str]] = {}
    for row in rows:
        if row["outcome"] == "fail":
            symptoms.setdefault(f"{row['population']} {row['sex']}", []).append(row["message"])
    remarks = []
    for subject, found in symptoms.items():
        more = len(found) - _MOST_SYMPTOMS
        rest = [f"The verdict table has {more} more."] if more > 0 else []
        remarks.append(Remark(" ".join([FAILS, *found[:_MOST_SYMPTOMS], *rest]), subject))
    return remarks
