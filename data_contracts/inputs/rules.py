"""Turn a contract's rules, held against measures of an input, into findings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from qxflow._errors import DataError
from qxflow.data_contracts.expectations import Contract, Rule
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.models.arrays import Ints

Measures = Mapping[str, np.ndarray]
_collected: ContextVar[list[Contract] | None] = ContextVar("contracts", default=None)


@contextmanager
def collecting_contracts() -> Iterator[list[Contract]]:
    """Collect the contracts that a reader applies, so that a run can put them through a checkpoint."""
    token = _collected.set(contracts := list[Contract]())
    try:
        yield contracts
    finally:
        _collected.reset(token)


def judge(
    rules: Sequence[Rule], measures: Measures, describe: Callable[[Rule, Ints], str], personal: bool = False
) -> list[Finding]:
    """Give a finding for each rule that has its measure, and raise for the broken ones that are errors.

    `describe` words a failure from its rows. `personal` measures are of single people.
    """
    rules = [rule for rule in rules if rule.column in measures]
    contract = Contract(rules, {rule.column: measures[rule.column] for rule in rules}, personal)
    findings = [
        Finding(
            rule.check,
            rule.severity,
            not len(rows),
            describe(rule, rows) if len(rows) else rule.expectation,
            n_cells=len(rows),
        )
        for rule, rows in contract.breaches().items()
    ]
    if errors := [found.message for found in findings if found.severity == "error" and not found.passed]:
        raise DataError("\n".join(errors))
    if (collected := _collected.get()) is not None:
        collected.append(contract)
    return findings
