"""The headline figures and the table of the basis that a portfolio is valued on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from qxflow.models.arrays import Floats
from qxflow.models.projection import life_table
from qxflow.reports.document import Section, Table, Tiles, measure_title, number
from qxflow.store.manifest import valuation_year
from qxflow.store.record import Record

_SHOWN_AGES = (45, 55, 65, 75, 85, 95)
_HEADLINE_AGE = 65
# A table that ends before this age gives no life expectancy.
_LEAST_LAST_AGE = 100
_NO_CLASSES = ("", "spouse", "widow")


def interest_of(record: Record) -> float | None:
    """Return the rate at which the portfolio is valued, or None for a yield curve."""
    study = record.manifest["study"]
    interest = study.get("valuation", {}).get("interest", study["outputs"]["interest"])
    return None if isinstance(interest, dict) else interest


def _cohort_forces(rates: pd.DataFrame, age: int, year: int) -> Floats | None:
    born = rates[(rates.year - rates.age == year - age) & (rates.age >= age)]
    if born.empty or born.age.iloc[0] != age or born.age.iloc[-1] < _LEAST_LAST_AGE:
        return None
    with np.errstate(divide="ignore"):  # a q of 1
        return -np.log1p(-born.qx.clip(lower=1e-300).to_numpy())


def _life_expectancy(rates: pd.DataFrame, age: int, year: int) -> float | None:
    forces = _cohort_forces(rates, age, year)
    return None if forces is None else float(life_table.life_expectancy(forces))


def _tiles(record: Record) -> Iterator[tuple[str, str, str, str]]:
    year, interest = valuation_year(record.manifest), interest_of(record)
    for sex, rates in record.frame("basis").groupby("sex", sort=False):
        if (average := rates[rates.group == ""]).empty:
            continue
        age = int(np.clip(_HEADLINE_AGE, average.age.min(), average.age.max()))
        if (forces := _cohort_forces(average, age, year)) is None:
            (qx,) = average.qx[(average.age == age) & (average.year == year)]
            yield f"q at {age}, {sex}", number(qx, ".5f"), f"the table ends at {average.age.max()}", ""
            continue
        classes = rates[~rates.group.isin(_NO_CLASSES)].groupby("group")
        lives = [life for _, table in classes if (life := _life_expectancy(table, age, year))]
        yield (
            f"{measure_title('cohort_life_expectancy', age)}, {sex}",
            number(life_table.life_expectancy(forces)),
            f"years; {min(lives):.2f} to {max(lives):.2f} by class" if len(lives) > 1 else "years",
            "",
        )
        if interest is not None:
            yield (
                f"{measure_title('annuity', age)}, {sex}",
                number(life_table.annuity(forces, interest)),
                f"1 a year in advance, at {interest:z.2%}",
                "",
            )


def basis_card(record: Record) -> Iterator[Section]:
    if "basis" in record.names:
        yield Section(_title(record), [Tiles(list(_tiles(record)))], "wide")


def _title(record: Record) -> str:
    return f"The portfolio's basis in {valuation_year(record.manifest)}"


def basis_table(record: Record) -> Iterator[Table]:
    if "basis" not in record.names:
        return
    year, rows = valuation_year(record.manifest), []
    for (sex, group), rates in record.frame("basis").groupby(["sex", "group"], sort=False):
        now = rates[rates.year == year].set_index("age").qx
        probabilities = (number(now.get(age), ".5f") for age in _SHOWN_AGES)
        rows.append(
            [sex, group or "all", *probabilities, number(_life_expectancy(rates, _HEADLINE_AGE, year))]
        )
    columns = ["Sex", "Class", *(f"q{age}" for age in _SHOWN_AGES), f"Cohort e{_HEADLINE_AGE}"]
    yield Table(_title(record), columns, rows, 2)
