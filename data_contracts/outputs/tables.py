"""The Arrow schema of every stored table. docs/tables.md says what each column means."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Tables = dict[str, pa.Table]

_TYPES = {"text": pa.string(), "whole": pa.int64(), "number": pa.float64(), "flag": pa.bool_()}
_WHO = "population:text sex:text"
_CELL = f"{_WHO} year:whole age:whole"
_QUANTILES = f"{_WHO} measure:text year:whole age:whole probability value"
_TRIAL = "model:text lookback:whole"

# A column is a number unless it says otherwise. One marked ? is there only when some row has it.
_COLUMNS = {
    "data": f"{_CELL} age_width:whole deaths? exposure? mx? qx? lx? ex? population_size? weight?",
    "checks": f"{_WHO} check:text severity:text passed:flag n_cells:whole cells:text message:text",
    "nowcast": f"{_WHO} base_year:whole year:whole coverage age_groups:whole deaths age:whole "
    "life_expectancy "
    "observed_deaths observed_life_expectancy",
    "fit": f"{_WHO} deviance loglik n_parameters:whole n_cells:whole aic bic dispersion steps:whole "
    "converged:flag problem:text",
    "parameters": f"{_WHO} term:text axis:text label:whole value",
    "residuals": f"{_CELL} weight observed fitted pearson standardised",
    "dynamics": f"{_WHO} series:text role:text process:text coefficient:text estimate standard_error "
    "largest_root loglik first_label:whole last_label:whole",
    "covariance": f"{_WHO} series:text other_series:text estimate correlation",
    "indexes": f"{_WHO} series:text label:whole projected:flag value lower_95 lower_80 upper_80 upper_95",
    "rates": f"{_CELL} mx qx projected:flag mx_raw?",
    "single_age_rates": f"{_CELL} mx qx projected:flag",
    "jump_off": f"{_CELL} mx qx",
    "improvements": f"{_CELL} improvement projected:flag",
    "life_expectancy": f"{_WHO} basis:text year:whole age:whole best_estimate",
    "observed_life_expectancy": f"{_CELL} value",
    "annuities": f"{_CELL} best_estimate",
    "quantiles": _QUANTILES,
    "process_quantiles": _QUANTILES,
    "paths": f"{_WHO} series:text path:whole year:whole value",
    "capital": f"{_CELL} annuity standard_shock value_at_risk refits:whole",
    "verdict": f"{_WHO} check:text value bounds:text outcome:text message:text",
    "challenger": f"{_WHO} model:text measure:text year:whole age:whole best_estimate gap",
    "weights": f"{_WHO} model:text weight left_out:text year:whole age:whole cohort_life_expectancy annuity",
    "posterior": f"{_WHO} term:text label:whole mean mcse sd q025 q500 q975 ess_bulk ess_tail r_hat",
    "draws": f"{_WHO} term:text label:whole chain:whole draw:whole value",
    "validation": f"{_CELL} observed log_score",
    "basis": f"{_WHO} group:text year:whole age:whole qx improvement",
    "liabilities": f"{_WHO} age_band:text members amount value duration shocked_value segment:text",
    "cash_flows": f"{_WHO} year:whole amount present_value segment:text",
    "select_factors": f"{_WHO} group:text age:whole duration:whole factor",
    "stresses": "stress:text segment:text value change",
    "segment_quantiles": "segment:text probability value",
    "overlays": "name:text reason:text share sex:text ages:text years:text review_by:text segment:text cost",
    "roll_forward": "step:text segment:text change",
    "member_deaths": "segment:text actual expected actual_amount expected_amount released expected_release",
    "segment_bridge": "step:text segment:text change",
    "portfolio_exposure": f"{_WHO} group:text year:whole age:whole deaths exposure initial_exposure "
    "amount_deaths? amount_exposure? amount2_exposure? expected used:flag duration:whole?",
    "actual_expected": f"{_WHO} weight:text by:text level:text actual expected ratio lower upper",
    "graduation": f"{_WHO} kind:text name:text value standard_error p_value message:text",
    "base_table": f"{_WHO} group:text date age:whole qx lower upper standard_qx",
    "bridge": f"{_WHO} measure:text age:whole step:text change",
    "changes": f"{_WHO} measure:text year:whole age:whole before after change",
    "revisions": f"{_CELL} measure:text before after",
    "experience": f"{_WHO} year:whole actual expected ratio",
    "sweep": f"{_WHO} lookback:whole run_id:text stable:flag measure:text series:text year:whole "
    "age:whole value choices:text verdict:text problem:text",
    "effects": f"{_WHO} measure:text age:whole key:text choice:text effect least most",
    "forecasts": f"{_WHO} {_TRIAL} origin:whole horizon:whole measure:text year:whole age:whole "
    "observed forecast lower upper observable_lower observable_upper",
    "scores": f"{_TRIAL} measure:text by:text {_WHO} age:whole horizon:whole origin:whole n_cells:whole "
    "sse mse mae mape n_zero:whole bias coverage interval_score observable_coverage "
    "observable_interval_score",
    "stability": f"{_WHO} {_TRIAL} measure:text year:whole age:whole before after change",
    "monitor": f"{_WHO} year:whole week:whole actual expected lower upper z",
    "outlook": f"{_WHO} measure:text year:whole age:whole before after change",
    "rate_paths": f"{_WHO} path:whole year:whole age:whole mx qx",
}
# In a run with a nowcast, these tables mark the rows of its years.
WITH_PROVISIONAL = (
    "data", "residuals", "rates", "single_age_rates", "jump_off", "improvements", "life_expectancy",
    "observed_life_expectancy", "annuities", "experience",
)  # fmt: skip
_COLUMNS |= {name: f"{_COLUMNS[name]} provisional:flag?" for name in WITH_PROVISIONAL}


def _field(column: str) -> pa.Field:
    name, _, kind = column.removesuffix("?").partition(":")
    return pa.field(name, _TYPES[kind or "number"])


SCHEMAS = {
    name: pa.schema([_field(column) for column in columns.split()]) for name, columns in _COLUMNS.items()
}
_OPTIONAL = {
    name: {column[:-1].partition(":")[0] for column in columns.split() if column[-1] == "?"}
    for name, columns in _COLUMNS.items()
}
# A run has these even when they are empty.
ALWAYS = (
    "data", "checks", "fit", "parameters", "dynamics", "covariance", "rates", "life_expectancy", "quantiles",
    "paths", "verdict",
)  # fmt: skip


def build(table: str, /, **columns: Any) -> pa.Table:
    """Rows from arrays that broadcast together, and single values that fill a column. NaN becomes null."""
    if unknown := set(columns) - set(SCHEMAS[table].names):
        raise KeyError(f"{table} has no column {unknown}")
    shapes = {name: () if isinstance(values, str) else np.shape(values) for name, values in columns.items()}
    shape = np.broadcast_shapes(*shapes.values())
    size, arrays = math.prod(shape), {}
    for field in SCHEMAS[table]:
        values: Any = columns.get(field.name)
        if values is None and field.name in _OPTIONAL[table]:
            continue
        if not shapes.get(field.name):
            value = values.item() if isinstance(values, np.generic) else values
            arrays[field.name] = pa.repeat(pa.scalar(value, field.type, from_pandas=True), size)
        else:
            flat = values if shapes[field.name] == (size,) else np.broadcast_to(values, shape).ravel()
            arrays[field.name] = pa.array(flat, field.type, from_pandas=True)
    return pa.table(arrays)


def from_rows(table: str, rows: Iterable[Mapping[str, Any]]) -> pa.Table:
    rows = list(rows)
    fields = [
        f for f in SCHEMAS[table] if f.name not in _OPTIONAL[table] or any(f.name in row for row in rows)
    ]
    columns = [pa.array([row.get(f.name) for row in rows], f.type, from_pandas=True) for f in fields]
    return pa.table(columns, schema=pa.schema(fields))


def with_provisional(tables: Tables, years: Mapping[str, Sequence[int]]) -> Tables:
    """Mark the rows of each population's provisional years, in the tables that have that column."""

    def marked(table: pa.Table) -> pa.Table:
        flags = np.zeros(len(table), dtype=bool)
        for population, made in years.items():
            of_population = pc.equal(table["population"], population).to_numpy(zero_copy_only=False)
            flags |= of_population & np.isin(table["year"].to_numpy(), made)
        return table.append_column("provisional", pa.array(flags))

    return {name: marked(table) if name in WITH_PROVISIONAL else table for name, table in tables.items()}


@cache
def _empty(table: str) -> pa.Table:
    return build(table, **{SCHEMAS[table].names[0]: []})


def join(table: str, parts: Sequence[pa.Table]) -> pa.Table:
    joined = pa.concat_tables([_empty(table), *parts], promote_options="default")
    present = joined.schema.names
    return joined.select([name for name in SCHEMAS[table].names if name in present])


def gather(parts: Iterable[Mapping[str, pa.Table]], always: Sequence[str] = ()) -> Tables:
    """Join the parts of each table, in the order of the schemas."""
    parts = list(parts)
    found = {name: [part[name] for part in parts if name in part] for name in SCHEMAS}
    return {name: join(name, pieces) for name, pieces in found.items() if pieces or name in always}
