"""Short chains of tasks that several flows share."""

from typing import Any

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.flows.runtime.recording import result_of
from qxflow.flows.wiring import call
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study
from qxflow.stages import remedy
from qxflow.stages.manifest import describe
from qxflow.stages.outcome import Outcome
from qxflow.store.attempt import Attempt
from qxflow.store.manifest import Manifest
from qxflow.store.record import StoredRun
from qxflow.tasks import artifacts, compute, data, record


def with_nowcast(study: Study, dataset: Dataset, label: str = "") -> Dataset:
    """Add the nowcast, if the study has one."""
    return call(data.nowcast, study, dataset, label=label) if study.nowcast else dataset


def advised(study: Study, plan: Plan, dataset: Dataset, outcome: Outcome) -> Outcome:
    """Add what to do about the verdict, if it fails."""
    return call(compute.advise, study, plan, dataset, outcome) if remedy.fails(outcome) else outcome


def reviewed(
    study: Study, plan: Plan, dataset: Dataset, outcome: Outcome, approved: StoredRun | None
) -> tuple[Manifest, Outcome]:
    """Describe a projection, with any remedy, and with the analysis of change if a run is approved."""
    outcome = advised(study, plan, dataset, outcome)
    manifest = describe("projection", study, plan, dataset.inputs, outcome)
    if approved is None:
        return manifest | {"review": []}, outcome
    outcome, reasons = call(compute.compare, approved, manifest, outcome, plan, dataset)
    manifest = describe("projection", study, plan, dataset.inputs, outcome)
    return manifest | {"compared_with": approved.id, "review": reasons}, outcome


def stored(attempt: Attempt, manifest: Manifest, plan: Plan, outcome: Outcome, label: str = "") -> StoredRun:
    """Check, report and commit a run, as the annual update does."""
    quality = plan.quality
    if manifest["kind"] == "projection":
        quality = call(record.check, plan, outcome, label=label)
    manifest = call(record.write, attempt, manifest, outcome, quality, label=label)
    page = call(record.report, manifest, outcome, label=label)
    return call(record.commit, attempt, manifest, page, label=label)


def shown(run: StoredRun) -> dict[str, Any]:
    """Attach a stored run's artifacts, and give the flow's result."""
    call(artifacts.show, run, False, ())
    return result_of(run)
