"""What each choice of a sweep does to its figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd


def effects_of(rows: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield each choice's effect against its key's first usable one, by least squares on a sum of effects.

    On a whole grid that is the mean difference. An effect that the usable members cannot tell has no value.
    """
    valued = rows.measure == "liabilities"
    if valued.any():  # it is one portfolio, whichever population it follows
        rows = rows.assign(population=rows.population.mask(valued, rows.population[valued].iloc[0]))
    for (population, sex, measure, age), figures in rows.reindex(
        columns=["population", "sex", "measure", "age", "by", "value"]
    ).groupby(["population", "sex", "measure", "age"], sort=False, dropna=False):
        chosen = pd.DataFrame(list(figures.by))
        levels = [(key, choice) for key in chosen for choice in chosen[key].unique()]
        later = [(key, choice) for key, choice in levels if choice != chosen[key][0]]
        design = np.column_stack([np.ones(len(figures)), *(chosen[key] == choice for key, choice in later)])
        inverse = np.linalg.pinv(design)
        found = np.where(
            np.isclose((inverse @ design).diagonal(), 1), inverse @ figures.value.to_numpy(), np.nan
        )
        effects, who = (
            dict(zip(later, found[1:], strict=True)),
            {
                "population": population,
                "sex": sex,
                "measure": measure,
                "age": None if pd.isna(age) else int(age),
            },
        )
        for key, choice in levels:
            first, others = chosen[key][0], [other for other in chosen if other != key]
            pairs = figures.value.groupby(
                [
                    *(chosen[other].to_numpy() for other in others),
                    np.zeros(len(figures)),
                    chosen[key].to_numpy(),
                ]
            )
            values = pairs.mean().unstack()
            gaps, alone = values[choice] - values[first], chosen[key].nunique() == 1
            effect = np.nan if alone else effects.get((key, choice), 0.0)
            yield who | {
                "key": key,
                "choice": choice,
                "effect": effect,
                "least": gaps.min(),
                "most": gaps.max(),
            }
