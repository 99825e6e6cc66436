"""A second model's best estimate, beside the study's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from qxflow._errors import QxflowError
from qxflow.data_contracts.outputs.tables import SCHEMAS, Tables, gather
from qxflow.models.remarks import Remark
from qxflow.planning.plan import Plan
from qxflow.stages.outcome import Outcome

_KEYS = ["population", "sex", "measure", "year", "age"]


@contextmanager
def blamed_on_challenger() -> Iterator[None]:
    try:
        yield
    except QxflowError as error:
        raise type(error)(f"review.challenger cannot run, so change or remove it. {error}") from None


def _figures(tables: Tables, rate_ages: tuple[int, ...]) -> pd.DataFrame:
    rates, lives = (tables[name].to_pandas() for name in ("rates", "life_expectancy"))
    parts = [rates.assign(measure="mx", best_estimate=rates.mx)[rates.age.isin(rate_ages)]]
    if "annuities" in tables:
        parts += [
            lives.assign(measure=lives.basis + "_life_expectancy"),
            tables["annuities"].to_pandas().assign(measure="annuity"),
        ]
    return pd.concat(parts)[[*_KEYS, "best_estimate"]]


def with_challenger(outcome: Outcome, plan: Plan, theirs: Outcome) -> Outcome:
    """`theirs` holds the challenger's best estimates and its verdict."""
    assert plan.challenger
    name, ages = plan.challenger.model.name, plan.study.outputs.rate_ages
    both = _figures(theirs.tables, ages).merge(
        _figures(outcome.tables, ages), on=_KEYS, suffixes=("", "_own"), validate="one_to_one"
    )
    both = both[both.year > both.population.map({one: plan.last_data_year(one) for one in plan.targets})]
    both = both.assign(model=name, gap=both.best_estimate - both.best_estimate_own)
    table = pa.Table.from_pandas(both, SCHEMAS["challenger"], preserve_index=False).replace_schema_metadata(
        None
    )
    text = f"the challenger, {name}, fails the verdict or has no projection, so its gap says little."
    failing = [
        Remark(text, f"{row['population']} {row['sex']}")
        for row in theirs.tables["verdict"].to_pylist()
        if row["outcome"] == "fail" and row["population"] in plan.targets
    ]
    tables = gather([outcome.tables, {"challenger": table}])
    return replace(outcome, tables=tables, remarks=(*outcome.remarks, *failing))
