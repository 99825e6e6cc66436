"""A synthetic fund of a million members, which the last release can value too."""

import numpy as np
import pandas as pd

import qxflow

MILLION = 10**6


def million_members() -> pd.DataFrame:
    """Synthetic, with dates of birth: monthly pensions, a third of them deferred, and 60% with a spouse."""
    random = np.random.default_rng(1)
    born = pd.Timestamp("1925-01-01") + pd.to_timedelta(random.integers(3650, 50 * 365, MILLION), "D")
    male, married = random.random(MILLION) < 0.5, random.random(MILLION) < 0.6
    return pd.DataFrame(
        {
            "sex": np.where(male, "male", "female"),
            "birth_date": born,
            "amount": random.lognormal(9, 0.6, MILLION).round(),
            "start_age": 65,
            "frequency": 12,
            "indexation": random.choice([0, 0.02], MILLION),
            "reversion": 0.6 * married,
            "spouse_sex": np.where(male, "female", "male"),
            "spouse_birth_date": born + pd.to_timedelta(random.normal(0, 4 * 365, MILLION).round(), "D"),
        }
    )


def value_on_tables(points: pd.DataFrame) -> float:
    ages = np.arange(121)
    table = pd.DataFrame({"age": ages, "qx": np.minimum(2e-5 * np.exp(0.1 * ages), 1)})
    tables = {"male": table, "female": table.assign(qx=table.qx**1.1)}
    scale = pd.DataFrame({"age": ages, "improvement": np.interp(ages, [80, 115], [0.015, 0])})
    return float(qxflow.value(points, tables, scale, 2020).value.sum())
