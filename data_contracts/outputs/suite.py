"""What output tables must satisfy."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from qxflow._errors import QxflowError
from qxflow.data_contracts.expectations import Rule, failures

OUTPUT_SUITE = (
    Rule("rates", "mx", (0, np.finfo(float).max), "Every mx is finite and not negative."),
    Rule("rates", "qx", (0, 1), "Every qx lies between 0 and 1."),
    Rule("life_expectancy", "best_estimate", (0, 121.000001), "Every life expectancy fits within the table."),
    Rule("quantiles", "value", (0, np.finfo(float).max), "Every quantile is finite and not negative."),
    Rule("quantiles", "rise", (0, np.finfo(float).max), "Quantiles rise with their probability."),
)


def check_outputs(tables: Mapping[str, pa.Table], plainly: bool = False) -> None:
    """Refuse to hand over numbers that cannot be right."""
    columns = {}
    for rule in OUTPUT_SUITE:
        table = tables[rule.check]
        if rule.column == "rise":
            probability, value = (table[name].to_numpy() for name in ("probability", "value"))
            values = np.where(np.diff(probability, prepend=1) > 0, np.diff(value, prepend=0), 0)
        else:
            values = table[rule.column].to_numpy()
        # A range expectation passes over missing values, so they are moved out of range.
        columns[rule.column] = pd.Series(np.where(np.isnan(values), -1, values))
    for rule, labels in failures(pd.DataFrame(columns), OUTPUT_SUITE, plainly).items():
        if labels:
            row = tables[rule.check].slice(labels[0], 1).to_pylist()[0]
            raise QxflowError(
                f"The results break their contract, so they were not stored. {rule.expectation} "
                f"{len(labels)} rows of {rule.check} do not; the first is {row}. Look for an explosive "
                "process or for wrong units in the data."
            )
