"""How much each annual update would have moved the headline figures."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.models.projection.headline import headline_values
from qxflow.stages.analyses.folds import Fold
from qxflow.stages.fit import projectable
from qxflow.stages.pipeline import fit_all
from qxflow.stages.simulate import project_best

# By population, sex, measure and age.
Values = dict[tuple[str, str, str, int], float]


@dataclass(frozen=True)
class Update:
    """A fit to `year`: its figures for the year after, and those that the next update is held against."""

    model: str
    lookback: int | None
    year: int
    now: Values
    next_year: Values


def run_update(fold: Fold, scored: Sequence[str]) -> Update:
    plan, update = fold.plan, Update(fold.plan.model.name, fold.lookback, fold.origin, {}, {})
    for fit, dynamics in projectable(*fit_all(plan)):
        if fit.population in scored and plan.last_data_year(fit.population) == fold.origin:
            rates = project_best(plan, fit, dynamics, fold.origin + 2).rates
            for ahead, values in enumerate((update.now, update.next_year), start=1):
                found = headline_values(
                    rates, fold.origin + ahead, plan.study.outputs.ages, plan.study.outputs.interest
                )
                values |= {(fit.population, fit.sex, *key): value for key, value in found.items()}
    return update


def stability_table(updates: Sequence[Update]) -> pa.Table:
    """Each year's figures against those that the year before gave for the same valuation year."""
    earlier, rows = (
        {(update.model, update.lookback, update.year + 1): update.next_year for update in updates},
        [],
    )
    for update in updates:
        before = earlier.get((update.model, update.lookback, update.year), {})
        for key, after in update.now.items():
            if key in before:
                who = dict(zip(("population", "sex", "measure", "age"), key, strict=True))
                trial = {"model": update.model, "lookback": update.lookback, "year": update.year}
                rows.append(
                    who | trial | {"before": before[key], "after": after, "change": after - before[key]}
                )
    return from_rows("stability", rows)
