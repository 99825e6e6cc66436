"""One study at several lookbacks."""

import re
from collections.abc import Sequence
from typing import Any

from qxflow._errors import QxflowError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.data_contracts.outputs.verdict import FAILS
from qxflow.data_contracts.study import Study, with_lookback
from qxflow.models.remarks import Remark
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import valuation_year
from qxflow.store.record import Record, StoredRun


def member_plans(study: Study, dataset: Dataset, lookbacks: Sequence[int], over: str) -> dict[int, Plan]:
    """Shortest first. All are made before any is run, so one that cannot work stops the sweep at once."""
    plans = {}
    for lookback in sorted(set(lookbacks)):
        try:
            plans[lookback] = make_plan(with_lookback(study, lookback, over), dataset)
        except QxflowError as error:
            raise type(error)(f"Lookback {lookback}: {error}") from None
    return plans


def figures_of(run: Record) -> list[dict[str, Any]]:
    """Its rows of the sweep's table. `unsettled` says if a fit did not converge, or is explosive."""
    year, found, rows = valuation_year(run.manifest), [], []
    for row in run.arrow("dynamics").to_pylist():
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
        own = [
            row
            for row in judged
            if row["population"] == population and (not sex or row["sex"] in (sex, None))
        ]
        worst: dict = max(own, key=lambda row: ("pass", "warn", "fail").index(row["outcome"]), default={})
        return {
            "verdict": worst.get("outcome"),
            "problem": worst.get("message"),
            "stable": worst.get("outcome") != "fail",
        }

    for fit in run.arrow("fit").to_pylist():
        own = [row for row in found if (row["population"], row["sex"]) == (fit["population"], fit["sex"])]
        explosive = [row["series"] for row in own if row["measure"] == "largest_root" and row["value"] >= 1]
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
        own = [
            fit | {"measure": "deviance", "value": fit["deviance"]},
            *sorted(own, key=lambda row: row["measure"]),
        ]
        rows += [row | about for row in own]
    if "liabilities" in run.names:
        bands = run.frame("liabilities")
        total = {"population": bands.population[0], "sex": "total", "measure": "liabilities", "year": year}
        rows.append(
            total | {"value": bands.value.sum(), "unsettled": None} | verdict_of(bands.population[0], None)
        )
    return rows


def summarise(members: dict[int, StoredRun]) -> Outcome:
    rows, remarks = [], []
    inherited: list[Remark] = []
    for lookback, run in members.items():
        own = figures_of(run)
        rows += [row | {"lookback": lookback, "run_id": run.id} for row in own]
        remarks += [
            Remark(f"with a lookback of {lookback}, {row['unsettled']}.", row["population"])
            for row in own
            if row["unsettled"]
        ]
        # What the lines above do not already say.
        others = [
            text for text in run.manifest["warnings"] if not re.search("is explosive|not projected", text)
        ]
        inherited += [Remark(text, f"lookback {lookback}") for text in others]
    partial = any(run.manifest["status"] == "partial" for run in members.values())
    ordered = sorted([*remarks, *inherited], key=lambda remark: FAILS not in remark.text)
    return Outcome({"sweep": from_rows("sweep", rows)}, tuple(ordered), partial)
