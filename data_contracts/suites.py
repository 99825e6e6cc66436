"""The Great Expectations suites: what input cells and output tables must satisfy."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qxflow._errors import QxflowError
from qxflow.data_contracts.findings import Finding, Severity
from qxflow.data_contracts.window import Window

_HUGE = 1e12
_EXCLUDE = "Correct the data, narrow data.ages or data.years, or list the cells in data.exclude."


@dataclass(frozen=True)
class Rule:
    """One expectation on one column. `bounds` of None means "is not null"."""

    check: str
    column: str
    bounds: tuple[float, float] | None
    expectation: str
    failure: str = ""


INPUT_SUITE = (
    Rule(
        "duplicates",
        "copies",
        (1, 1),
        "Each cell appears once.",
        "The data give these cells more than once. Remove the repeated rows, or check for a column that "
        "tells them apart.",
    ),
    Rule(
        "gaps",
        "complete",
        None,
        "Each cell of the window has its values.",
        f"These cells are missing. {_EXCLUDE}",
    ),
    *(
        Rule(
            f"negative_{column}",
            column,
            (0, _HUGE),
            f"No value of {column} is negative or infinite.",
            f"These cells have a negative or infinite value of {column}. {_EXCLUDE}",
        )
        for column in ("deaths", "exposure", "mx", "lx", "weight")
    ),
    Rule(
        "deaths_without_exposure",
        "unexposed_deaths",
        (0, 0),
        "Cells without exposure have no deaths.",
        f"These cells have deaths without exposure. {_EXCLUDE}",
    ),
    Rule(
        "probability_range",
        "qx",
        (0, 1),
        "qx lies between 0 and 1.",
        "qx is outside 0 to 1 in these cells. If it is per thousand, give the source the hint per = 1000; "
        "if it is a death rate, name the column mx.",
    ),
    Rule(
        "deaths_above_lives",
        "deaths_per_life",
        (0, 1),
        "Deaths do not exceed the lives at the start of the year.",
        "These cells have more deaths than lives, which the logit link cannot fit. Lower data.ages, or use "
        'model.link = "log".',
    ),
)

OUTPUT_SUITE = (
    Rule("rates", "mx", (0, np.finfo(float).max), "Every mx is finite and not negative."),
    Rule("rates", "qx", (0, 1), "Every qx lies between 0 and 1."),
    Rule("life_expectancy", "best_estimate", (0, 121.000001), "Every life expectancy fits within the table."),
    Rule("quantiles", "value", (0, np.finfo(float).max), "Every quantile is finite and not negative."),
    Rule("quantiles", "rise", (0, np.finfo(float).max), "Quantiles rise with their probability."),
)


def _failures(frame: pd.DataFrame, rules: Sequence[Rule]) -> dict[Rule, list[int]]:
    """Per rule, the index labels of the rows that break it."""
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


def check_inputs(window: Window, logit: bool, gaps_allowed: bool) -> list[Finding]:
    columns: dict[str, Any] = {
        "copies": 1 + window.repeated,
        "complete": np.where(window.missing(), np.nan, 1.0),
    }
    columns |= {name: np.where(window.kept, values, np.nan) for name, values in window.values.items()}
    if window.basis == "counts":
        deaths, exposure = columns["deaths"], columns["exposure"]
        columns["unexposed_deaths"] = np.where((exposure == 0) & (deaths > 0), deaths, 0)
        if logit:
            exposed = (exposure > 0) & (deaths >= 0) & (window.widths == 1)[:, None]
            with np.errstate(all="ignore"):
                columns["deaths_per_life"] = np.where(exposed, deaths / (exposure + deaths / 2), 0)
    rules = [rule for rule in INPUT_SUITE if rule.column in columns]
    frame = pd.DataFrame({rule.column: columns[rule.column].ravel() for rule in rules})
    findings = []
    for rule, labels in _failures(frame, rules).items():
        cells = np.zeros(window.kept.shape, dtype=bool)
        cells.flat[labels] = True
        lenient = gaps_allowed and rule.check == "gaps"
        severity: Severity = "warning" if lenient else "error"
        failure = Finding(
            rule.check,
            severity,
            False,
            "These cells are missing, and were left out." if lenient else rule.failure,
        )
        findings += window.findings_for(cells, failure) or [
            Finding(rule.check, severity, True, rule.expectation)
        ]
    return findings


def check_outputs(tables: Mapping[str, pa.Table]) -> None:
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
    for rule, labels in _failures(pd.DataFrame(columns), OUTPUT_SUITE).items():
        if labels:
            row = tables[rule.check].slice(labels[0], 1).to_pylist()[0]
            raise QxflowError(
                f"The results break their contract, so they were not stored. {rule.expectation} "
                f"{len(labels)} rows of {rule.check} do not; the first is {row}. Look for an explosive "
                "process or for wrong units in the data."
            )
