"""Turn a contract's rules, held against measures of an input, into findings."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from qxflow._errors import DataError
from qxflow.data_contracts.expectations import Rule, failures
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.models.arrays import Ints

Measures = Mapping[str, np.ndarray]


def judge(
    rules: Sequence[Rule], measures: Measures, describe: Callable[[Rule, Ints], str], quickly: bool = True
) -> list[Finding]:
    """A finding for each rule that has its measure. A broken rule of severity "error" raises.

    `describe` words a failure from its rows. `quickly` applies the rules without loading Great Expectations.
    """
    rules = [rule for rule in rules if rule.column in measures]
    if quickly:
        broken = {rule: _outside(measures[rule.column], rule) for rule in rules}
    else:
        frame = pd.DataFrame({name: values.astype(float) for name, values in measures.items()})
        broken = {rule: np.array(rows, dtype=np.int64) for rule, rows in failures(frame, rules).items()}
    findings = [
        Finding(
            rule.check,
            rule.severity,
            not len(rows),
            describe(rule, rows) if len(rows) else rule.expectation,
            n_cells=len(rows),
        )
        for rule, rows in broken.items()
    ]
    if errors := [found.message for found in findings if found.severity == "error" and not found.passed]:
        raise DataError("\n".join(errors))
    return findings


def _outside(values: np.ndarray, rule: Rule) -> Ints:
    assert rule.bounds
    return np.flatnonzero((values < rule.bounds[0]) | (values > rule.bounds[1]))
