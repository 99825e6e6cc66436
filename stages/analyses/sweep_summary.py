"""The table and the remarks that set a sweep's runs side by side."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.data_contracts.outputs.verdict import FAILS
from qxflow.families.registry import idle_keys
from qxflow.models.remarks import Remark
from qxflow.planning.sweep import Sweep
from qxflow.reports.analyses.choices import member_title
from qxflow.stages.analyses.effects import effects_of
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import fails_verdict, valuation_year
from qxflow.store.record import Record, StoredRun

_COMPARED = ("cohort_life_expectancy", "annuity", "liabilities")
Row = dict[str, Any]


def summarise(sweep: Sweep, runs: Mapping[str, StoredRun | str]) -> Outcome:
    """Give the sweep's tables and remarks, from each variant's run or the reason why it has none."""
    stored = {label: run for label in sweep.variants if not isinstance(run := runs[label], str)}
    figures = {label: figures_of(run) for label, run in stored.items()}
    projected = [{row["population"] for row in rows} for rows in figures.values()]
    shared = set.intersection(*projected) or set.union(*projected)
    rows: list[Row] = []
    for label in sweep.variants:
        if label not in stored:
            rows.append({"choices": label, "problem": runs[label], "stable": False})
            continue
        keys = _keys_of(sweep, label, stored[label])
        rows += [
            row | keys
            for row in figures[label]
            if row["population"] in shared or row["measure"] == "liabilities"
        ]
    tables = {"sweep": from_rows("sweep", rows)}
    if sweep.of_lookbacks:
        remarks = sorted(_remarks_by_lookback(rows, stored), key=lambda remark: FAILS not in remark.text)
        return Outcome(
            tables, tuple(remarks), any(run.manifest["status"] == "partial" for run in stored.values())
        )
    failed = {(row["choices"], row["population"]) for row in rows if row.get("verdict") == "fail"}
    usable = [
        row
        for row in rows
        if row.get("measure") in _COMPARED and (row["choices"], row["population"]) not in failed
    ]
    tables["effects"] = from_rows("effects", effects_of(pd.DataFrame(usable)) if usable else [])
    return Outcome(tables, tuple(_remarks_by_choice(sweep, runs, len({label for label, _ in failed}))))


def _keys_of(sweep: Sweep, label: str, run: StoredRun) -> Row:
    if sweep.of_lookbacks:
        return {"run_id": run.id, "lookback": int(label)}
    study, first = run.manifest["study"], next(iter(sweep.variants.values()))
    # A model that ignores a key tells nothing of its effect.
    idle, choices = idle_keys(study["model"].get("name")), sweep.variants[label].choices
    by = {key: first.choices[key] if key in idle else choice for key, choice in choices.items()}
    return {"run_id": run.id, "lookback": study["data"].get("lookback"), "choices": label, "by": by}


def _remarks_by_lookback(rows: list[Row], runs: Mapping[str, StoredRun]) -> Iterator[Remark]:
    for row in rows:
        if row["unsettled"]:
            yield Remark(f"with a lookback of {row['lookback']}, {row['unsettled']}.", row["population"])
    for lookback, run in runs.items():
        for text in run.manifest["warnings"]:
            if not re.search("is explosive|not projected", text):  # the lines above say those
                yield Remark(text, f"lookback {lookback}")


def _remarks_by_choice(sweep: Sweep, runs: Mapping[str, StoredRun | str], failing: int) -> Iterator[Remark]:
    if failing:
        yield Remark(
            f"{failing} of {len(runs)} members fail the verdict. They are marked, and left out of the "
            "effects."
        )
    warned: dict[str, dict[str, str]] = {}
    for label, variant in sweep.variants.items():
        if isinstance(run := runs[label], str):
            yield Remark(f"cannot run. {run}", member_title(variant))
            continue
        for text in () if fails_verdict(run.manifest) else run.manifest["warnings"]:
            # Runs word one warning with their own years and figures, which come after its first sentence.
            warned.setdefault(text.partition(". ")[0], {}).setdefault(member_title(variant), text)
    count = sum(not isinstance(run, str) for run in runs.values())
    for by_title in sorted(warned.values(), key=len, reverse=True):
        title, text = next(iter(by_title.items()))
        whose = title if len(by_title) == 1 else f"{len(by_title)} members, such as {title}"
        yield Remark(text if list(by_title.values()) == [text] * count else f"With {whose}. {text}")


def figures_of(run: Record) -> list[Row]:
    """Give a run's rows of the sweep's table. `unsettled` says if a fit did not converge, or is explosive."""
    year, found, rows = valuation_year(run.manifest), [], []
    for row in run.arrow("dynamics").to_pylist() if "dynamics" in run.names else ():
        if row["coefficient"] == "drift":
            found.append(row | {"measure": "drift", "value": row["estimate"]})
        if row["largest_root"] is not None and row["coefficient"].startswith("ar1"):
            found.append(row | {"measure": "largest_root", "value": row["largest_root"]})
    for table in {"life_expectancy", "annuities"} & set(run.names):
        for row in run.arrow(table).to_pylist():
            if row["year"] == year:
                measure = f"{row['basis']}_life_expectancy" if "basis" in row else "annuity"
                found.append(row | {"measure": measure, "value": row["best_estimate"]})
    found = list(
        {(r["population"], r["sex"], r["measure"], r.get("series"), r.get("age")): r for r in found}.values()
    )
    judged = run.arrow("verdict").to_pylist() if "verdict" in run.names else []

    def verdict_of(population: str, sex: str | None) -> dict[str, Any]:
        checks = [
            row
            for row in judged
            if row["population"] == population and (not sex or row["sex"] in (sex, None))
        ]
        worst: dict = max(checks, key=lambda row: ("pass", "warn", "fail").index(row["outcome"]), default={})
        return {
            "verdict": worst.get("outcome"),
            "problem": worst.get("message"),
            "stable": worst.get("outcome") != "fail",
        }

    for fit in run.arrow("fit").to_pylist() if "fit" in run.names else ():
        of_fit = [row for row in found if (row["population"], row["sex"]) == (fit["population"], fit["sex"])]
        explosive = [
            row["series"] for row in of_fit if row["measure"] == "largest_root" and row["value"] >= 1
        ]
        cause = (
            f"{', '.join(explosive)} is explosive"
            if explosive
            else None
            if fit["converged"]
            else "the fit did not converge"
        )
        about = (
            verdict_of(fit["population"], fit["sex"])
            | {"unsettled": cause}
            | ({"stable": False} if cause else {})
        )
        of_fit = [
            fit | {"measure": "deviance", "value": fit["deviance"]},
            *sorted(of_fit, key=lambda row: row["measure"]),
        ]
        rows += [row | about for row in of_fit]
    if "liabilities" in run.names:
        bands = run.frame("liabilities")
        total = {"population": bands.population[0], "sex": "total", "measure": "liabilities", "year": year}
        rows.append(
            total | {"value": bands.value.sum(), "unsettled": None} | verdict_of(bands.population[0], None)
        )
    return rows
