"""A second model's best estimate, beside the study's own."""

from dataclasses import replace

import pandas as pd
import pyarrow as pa

from qxflow.data_contracts.outputs.tables import SCHEMAS, Tables, gather
from qxflow.models.remarks import Remark
from qxflow.planning.plan import Plan
from qxflow.stages.outcome import Outcome

_KEYS = ["population", "sex", "measure", "year", "age"]


def _figures(tables: Tables, rate_ages: tuple[int, ...]) -> pd.DataFrame:
    rates, lives = (tables[name].to_pandas() for name in ("rates", "life_expectancy"))
    parts = [rates.assign(measure="mx", best_estimate=rates.mx)[rates.age.isin(rate_ages)]]
    if "annuities" in tables:
        parts += [
            lives.assign(measure=lives.basis + "_life_expectancy"),
            tables["annuities"].to_pandas().assign(measure="annuity"),
        ]
    return pd.concat(parts)[[*_KEYS, "best_estimate"]]


def with_challenger(outcome: Outcome, plan: Plan, of_challenger: Outcome) -> Outcome:
    """Add the table that sets the challenger's best estimates beside the study's, and its failures."""
    assert plan.challenger
    name, ages = plan.challenger.model.name, plan.study.outputs.rate_ages
    both = _figures(of_challenger.tables, ages).merge(
        _figures(outcome.tables, ages), on=_KEYS, suffixes=("", "_own"), validate="one_to_one"
    )
    both = both[
        both.year > both.population.map({target: plan.last_data_year(target) for target in plan.targets})
    ]
    both = both.assign(model=name, gap=both.best_estimate - both.best_estimate_own)
    table = pa.Table.from_pandas(both, SCHEMAS["challenger"], preserve_index=False).replace_schema_metadata(
        None
    )
    text = f"the challenger, {name}, fails the verdict or has no projection, so its gap says little."
    failing = [
        Remark(text, f"{row['population']} {row['sex']}")
        for row in of_challenger.tables["verdict"].to_pylist()
        if row["outcome"] == "fail" and row["population"] in plan.targets
    ]
    tables = gather([outcome.tables, {"challenger": table}])
    return replace(outcome, tables=tables, remarks=(*outcome.remarks, *failing))
