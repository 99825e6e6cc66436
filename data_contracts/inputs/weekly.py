"""What weekly deaths, and the years that a nowcast makes of them, must satisfy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qxflow.data_contracts.expectations import Between, Rule, never
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.rules import judge
from qxflow.models.arrays import Flags, Floats, Ints

_ROW_RULES = (
    Rule(
        "weekly_deaths",
        "deaths",
        Between(0, 1e9),
        "No count of weekly deaths is negative or infinite.",
        "the deaths are negative or infinite. Correct them.",
    ),
    never(
        "weekly_repeats",
        "Each week and age group appears once.",
        "this week and age group came before. Remove the repeated rows, or keep one area or kind of count.",
    ),
)
_YEAR_RULES = (
    Rule(
        "weekly_coverage",
        "coverage",
        Between(0.95, 1.05),
        "Annual and weekly deaths agree within 5% in the years that both have.",
        "Annual and weekly deaths differ by over 5% in the years that both have. The nowcast takes that gap "
        "to last, so check that they are of one territory. Annual over weekly:",
        "warning",
    ),
    Rule(
        "weekly_groups",
        "age_groups",
        Between(4, 200),
        "The weekly deaths have four or more age groups.",
        "The weekly deaths have under four age groups, so the nowcast keeps much of the old shape by age. "
        "Their number, by year:",
        "warning",
    ),
    Rule(
        "nowcast_level",
        "level",
        Between(0.6, 1.8),
        "A nowcast year has between 0.6 and 1.8 times the deaths that recent rates give.",
        "A nowcast year has far more or fewer deaths than recent rates give. Check the weekly files for a "
        "change of territory or unit. Actual over expected:",
    ),
)


@dataclass(frozen=True)
class NowcastYear:
    """A year that was added to the annual data up to `base_year`.

    One that has observed figures was a trial, which shows how well the nowcast does for that population.
    `level` is its deaths over those that the rates of the last five annual years give.
    """

    population: str
    sex: str
    base_year: int
    year: int
    coverage: float
    age_groups: int
    deaths: float
    level: float
    age: int
    life_expectancy: float
    observed_deaths: float | None = None
    observed_life_expectancy: float | None = None


def check_rows(deaths: Floats, repeated: Flags, where: Callable[[Ints], str]) -> list[Finding]:
    """Hold a file's values against their contract. `where` names the lines of some of them."""
    measures = {"deaths": deaths, "weekly_repeats": repeated}
    return judge(_ROW_RULES, measures, lambda rule, rows: f"{where(rows)}: {rule.failure}")


def check_added_years(added: Sequence[NowcastYear]) -> list[Finding]:
    """Hold the added years against their contract."""

    def describe(rule: Rule, rows: Ints) -> str:
        named = (
            f"{added[row].population} {added[row].sex} {added[row].year} "
            f"{getattr(added[row], rule.column):.3g}"
            for row in rows
        )
        return f"{rule.failure} {'; '.join(named)}."

    measures = {rule.column: np.array([getattr(year, rule.column) for year in added]) for rule in _YEAR_RULES}
    return judge(_YEAR_RULES, measures, describe)
