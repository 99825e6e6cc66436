"""What output tables must satisfy."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from qxflow._errors import QxflowError
from qxflow.data_contracts.checkpoint import Evidence, breaches_of
from qxflow.data_contracts.expectations import AtLeast, Between, Contract, Present, Rule

_FINITE = Between(0, float(np.finfo(float).max))


def _in_range(table: str, column: str, bounds: Between, expectation: str) -> tuple[Rule, Rule]:
    """A range passes over missing values, so those have a rule of their own."""
    present = Rule(table, column, Present(), f"No {column} of {table} is missing.")
    return present, Rule(table, column, bounds, expectation)


OUTPUT_RULES = (
    *_in_range("rates", "mx", _FINITE, "Every mx is finite and not negative."),
    *_in_range("rates", "qx", Between(0, 1), "Every qx lies between 0 and 1."),
    *_in_range(
        "life_expectancy",
        "best_estimate",
        Between(0, 121.000001),
        "Every life expectancy fits within the table.",
    ),
    *_in_range(
        "quantiles", "size", _FINITE, "Every quantile is finite, and only one in money may be negative."
    ),
    Rule("quantiles", "value", AtLeast("value_below"), "Quantiles rise with their probability."),
)


def output_contracts(tables: Mapping[str, pa.Table]) -> dict[str, Contract]:
    """Give the contract of each table that has one, and has rows."""
    contracts = {}
    for name in dict.fromkeys(rule.check for rule in OUTPUT_RULES if len(tables[rule.check])):
        rules = [rule for rule in OUTPUT_RULES if rule.check == name]
        columns = {
            rule.column: tables[name][rule.column].to_numpy() for rule in rules if rule.column != "size"
        }
        if name == "quantiles":
            in_money = tables[name]["measure"].to_numpy() == "liabilities"
            columns["size"] = np.where(in_money, np.abs(columns["value"]), columns["value"])
            continues = np.diff(tables[name]["probability"].to_numpy(), prepend=1) > 0
            columns["value_below"] = np.where(continues, np.roll(columns["value"], 1), np.nan)
        contracts[name] = Contract(rules, columns)
    return contracts


def check_outputs(tables: Mapping[str, pa.Table], quality: dict[str, Evidence] | None = None) -> None:
    """Refuse numbers that cannot be right, and add the evidence to `quality` if that is kept."""
    for name, contract in output_contracts(tables).items():
        for rule, rows in breaches_of(name, contract, quality).items():
            if len(rows):
                raise QxflowError(
                    f"The results break their contract, so they were not stored. {rule.expectation} "
                    f"{len(rows)} rows of {name} do not; the first is "
                    f"{tables[name].slice(rows[0], 1).to_pylist()[0]}. Look for an explosive process or for "
                    "wrong units in the data."
                )
