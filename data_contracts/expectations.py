"""Hold the columns of a table against Great Expectations."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from qxflow._errors import QxflowError


@dataclass(frozen=True)
class Rule:
    """One expectation on one column. `bounds` of None means "is not null"."""

    check: str
    column: str
    bounds: tuple[float, float] | None
    expectation: str
    failure: str = ""
    severity: Literal["error", "warning"] = "error"


def never(flag: str, expectation: str, failure: str, severity: Literal["error", "warning"] = "error") -> Rule:
    """The rule that a measure of flags has none set."""
    return Rule(flag.replace(":", "_"), flag, (0, 0), expectation, failure, severity)


def _broken(values: pd.Series, rule: Rule) -> pd.Series:
    return values.notna() & ~values.between(*rule.bounds) if rule.bounds else values.isna()


def failures(frame: pd.DataFrame, rules: Sequence[Rule], plainly: bool = False) -> dict[Rule, list[int]]:
    """Per rule, the index labels of the rows that break it.

    `plainly` finds the same rows without the library, whose import would take most of a draft's time.
    """
    if plainly:
        return {rule: frame.index[_broken(frame[rule.column], rule)].tolist() for rule in rules}
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations as gx
    from great_expectations.data_context.types import base

    # A context of its own for each call: a shared batch definition can validate another thread's frame.
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("qxflow").add_dataframe_asset("cells")
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})

    def expectation(number: int) -> Any:
        rule, meta = rules[number], {"rule": number}
        if rule.bounds is None:
            return gx.expectations.ExpectColumnValuesToNotBeNull(column=rule.column, meta=meta)
        low, high = rule.bounds
        return gx.expectations.ExpectColumnValuesToBeBetween(
            column=rule.column, min_value=low, max_value=high, meta=meta
        )

    def results(numbers: Sequence[int], detail: str) -> dict[int, Any]:
        suite = gx.ExpectationSuite("contract", expectations=[expectation(number) for number in numbers])
        found = batch.validate(suite, result_format=detail).results
        return {result.expectation_config.meta["rule"]: result for result in found if not result.success}

    failed = results(range(len(rules)), "BOOLEAN_ONLY")
    labels: dict[Rule, list[int]] = {rule: [] for rule in rules}
    for number, result in (results(list(failed), "COMPLETE") if failed else {}).items():
        if not result.result.get("unexpected_index_list"):
            raise QxflowError(f"The check {rules[number].check} could not run: {result.exception_info}")
        labels[rules[number]] = result.result["unexpected_index_list"]
    return labels
