"""The figures by which projections are compared."""

from collections.abc import Sequence

import numpy as np

from qxflow.models.projection import life_table
from qxflow.models.projection.rates import Rates


def headline_values(
    rates: Rates, year: int, ages: Sequence[int], interest: float
) -> dict[tuple[str, int], float]:
    """Give the cohort life expectancies and annuities of one year, by measure and age."""
    forces, values = rates.between(year).single().forces(), {}
    for age in ages:
        met = life_table.along_cohorts(forces, age - rates.ages[0], np.zeros(1, int))
        values["cohort_life_expectancy", age] = float(life_table.life_expectancy(met)[0])
        values["annuity", age] = float(life_table.annuity(met, interest)[0])
    return values
