"""Run a suite through a checkpoint of Great Expectations, and keep what that library writes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qxflow._errors import QxflowError
from qxflow.data_contracts.expectations import Contract, Rule
from qxflow.models.arrays import Ints


@dataclass(frozen=True)
class Evidence:
    """A suite and its result, as the JSON that Great Expectations writes. The table had so many `rows`."""

    suite: dict[str, Any]
    result: dict[str, Any]
    rows: int


# By the name of the suite.
Quality = Mapping[str, Evidence]


@dataclass(frozen=True)
class Failure:
    """An expectation that did not hold. `rows` are those at fault, if it is about rows.

    `error` says why it could not be run, if it could not.
    """

    rows: Ints
    observed: object
    error: str | None


def great_expectations() -> Any:
    """Import the library, with its analytics off."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations as gx

    return gx


def new_context() -> Any:
    """Make a context in memory. One that is shared between threads can validate another thread's table."""
    gx = great_expectations()
    from great_expectations.data_context.types import base

    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    return gx.get_context(project_config=config, mode="ephemeral")


def expectation_of(entry: Mapping[str, Any]) -> Any:
    """Make an expectation from its entry in a suite's JSON."""
    great_expectations()
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

    return ExpectationConfiguration(**entry).to_domain_obj()


def run_suite(
    name: str, expectations: Sequence[Any], frame: pd.DataFrame, personal: bool = False
) -> tuple[Evidence, dict[int, Failure]]:
    """Validate a table, and give the evidence and the failures by their expectation's place in the list.

    The result of a `personal` table says only whether each expectation held: any other form quotes values.
    """
    gx, context = great_expectations(), new_context()
    asset = context.data_sources.add_pandas("qxflow").add_dataframe_asset(name)
    batches, batch = asset.add_batch_definition_whole_dataframe("all rows"), {"dataframe": frame}
    for number, expectation in enumerate(expectations):
        expectation.meta = {**(expectation.meta or {}), "number": number}  # results come in another order
    suite = context.suites.add(gx.ExpectationSuite(name, expectations=list(expectations)))
    validation = context.validation_definitions.add(
        gx.ValidationDefinition(name=name, data=batches, suite=suite)
    )
    detail = "BOOLEAN_ONLY" if personal else "BASIC"
    checkpoint = gx.Checkpoint(name=name, validation_definitions=[validation], result_format=detail)
    (result,) = context.checkpoints.add(checkpoint).run(batch_parameters=batch).run_results.values()
    failures = {}
    for failed in (outcome for outcome in result.results if not outcome.success):
        number = failed.expectation_config.meta["number"]
        in_full = batches.get_batch(batch).validate(expectations[number], result_format="COMPLETE")
        rows = np.array(in_full.result.get("unexpected_index_list") or [], dtype=np.int64)
        failures[number] = Failure(
            rows, in_full.result.get("observed_value"), _error_in(in_full.exception_info)
        )
    return Evidence(suite.to_json_dict(), result.to_json_dict(), len(frame)), failures


def _error_in(exception_info: Mapping[str, Any] | None) -> str | None:
    """An exception is reported as a failure, with its message at the top or under each metric."""
    reports = [exception_info or {}, *(exception_info or {}).values()]
    messages = (report.get("exception_message") for report in reports if hasattr(report, "get"))
    return next(filter(None, messages), None)


def run_contract(name: str, contract: Contract) -> tuple[Evidence, dict[Rule, Ints]]:
    """Hold a contract through a checkpoint, and give the evidence and the rows that break each rule."""
    expectations = []
    for rule in contract.rules:
        kind, arguments = rule.test.expectation(rule.column)
        severity = "critical" if rule.severity == "error" else "warning"
        entry = {"type": kind, "kwargs": arguments, "description": rule.expectation, "severity": severity}
        expectations.append(expectation_of(entry | {"meta": {"check": rule.check}}))
    frame = pd.DataFrame(
        {column: pd.Series(values, copy=False) for column, values in contract.columns.items()}
    )
    evidence, failures = run_suite(name, expectations, frame, contract.personal)
    breaches = {rule: np.zeros(0, dtype=np.int64) for rule in contract.rules}
    for number, failure in failures.items():
        if failure.error:
            raise QxflowError(f"The check {contract.rules[number].check} could not run: {failure.error}")
        breaches[contract.rules[number]] = failure.rows
    return evidence, breaches


def breaches_of(name: str, contract: Contract, quality: dict[str, Evidence] | None) -> dict[Rule, Ints]:
    """Find the rows that break each rule: through a checkpoint if `quality` is kept, and add to that."""
    if quality is None:
        return contract.breaches()
    quality[name], breaches = run_contract(name, contract)
    return breaches
