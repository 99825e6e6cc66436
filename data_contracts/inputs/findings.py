"""The outcome of one check on the data."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from qxflow._errors import DataError
from qxflow.models.remarks import Remark

Severity = Literal["error", "warning", "info"]


@dataclass(frozen=True)
class Finding:
    """`cells` names those at fault. An "info" finding records what was done, and always passes."""

    check: str
    severity: Severity
    passed: bool
    message: str
    population: str | None = None
    sex: str | None = None
    cells: str = ""
    n_cells: int = 0

    def remark(self) -> Remark:
        subject = " ".join(part for part in (self.population, self.sex) if part)
        text = f"{self.message} Cells:" if self.cells else self.message
        return Remark(text, subject, warning=not self.passed, detail=self.cells)


def info(check: str, message: str, population: str | None = None) -> Finding:
    return Finding(check, "info", True, message, population)


def warning(check: str, message: str, population: str | None = None) -> Finding:
    return Finding(check, "warning", False, message, population)


def raise_errors(findings: Iterable[Finding]) -> None:
    remarks = [f.remark() for f in findings if f.severity == "error" and not f.passed]
    if remarks:
        lines = [f"  {remark}" for remark in remarks]
        more = [f"  ... and {len(lines) - 12} more."] if len(lines) > 12 else []
        raise DataError("\n".join(["The data break their contract:", *lines[:12], *more]))
