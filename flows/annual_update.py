"""The annual update."""

from typing import Any

from prefect import flow
from prefect.runtime import deployment

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.study import Study, with_lookback
from qxflow.flows.notify import notifier_name, tell_of_failure, tell_of_result
from qxflow.flows.recording import result_of
from qxflow.flows.wiring import call, finish, mapper, study_run, threads
from qxflow.models.remarks import sentences
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.stages import pipeline, remedy
from qxflow.stages.analyses import bridge
from qxflow.stages.analyses.bridge_steps import Side
from qxflow.stages.manifest import describe, fingerprint
from qxflow.stages.outcome import Outcome
from qxflow.store.attempt import cause_of
from qxflow.store.manifest import Manifest
from qxflow.store.record import Record, StoredRun
from qxflow.tasks import compute, data, record


def _crashed(flow: object, flow_run: Any, state: Any) -> None:
    """Prefect calls this when a deployed run's process has died."""
    given = flow_run.parameters
    if flow_run.deployment_id and (
        slug := notifier_name(given["study"], given.get("settings"), given["store"])
    ):
        tell_of_failure(slug, given["study"], f"Its process ended early. {state.message} See: qxflow runs")


@flow(name="qxflow-annual-update", task_runner=threads(), persist_result=False, on_crashed=[_crashed])
def annual_update(
    study: str | dict[str, Any],
    store: str,
    lookback: int | None = None,
    settings: list[str] | None = None,
    skip_unchanged: bool = True,
) -> dict[str, Any]:
    """Project a study on the newest data, compare it with its last approved run, and store it.

    Args:
        study: The absolute path of the study file.
        store: The absolute path of the store.
        lookback: Fit the last so many years only. Empty keeps the study's own window.
        settings: Changes to the study, each as section.key=value.
        skip_unchanged: Make no new tables if data, study and software are those of the study's last run.
    """
    scheduled = skip_unchanged or deployment.id
    slug = notifier_name(study, settings, store) if scheduled else None
    try:
        result = _update(study, store, lookback, settings, skip_unchanged)
    except (Exception, KeyboardInterrupt) as error:
        if slug:
            tell_of_failure(slug, study, cause_of(error))
        raise
    return (
        result | {"warnings": [*tell_of_result(slug, store, result), *result["warnings"]]} if slug else result
    )


def _update(
    study: str | dict[str, Any],
    store: str,
    lookback: int | None,
    settings: list[str] | None,
    skip_unchanged: bool,
) -> dict[str, Any]:
    with study_run(study, settings, store, "projection") as (given, attempt):
        given = with_lookback(given, lookback)
        dataset = call(data.ingest, given, attempt)
        plan = call(data.validate, make_plan(given, dataset), dataset)
        if skip_unchanged and (same := attempt.store.last_like(given.name, fingerprint(plan, "projection"))):
            # A download that has stalled shows as just this.
            doubts = sentences((f.remark() for f in dataset.findings if f.check == "download"), warning=True)
            attempt.record_unchanged(same.id, doubts)
            call(record.publish, given.name, same, True, doubts)
            warnings = list(dict.fromkeys([*doubts, *same.manifest["warnings"]]))
            return result_of(same) | {"status": "unchanged", "warnings": warnings}
        outcome = pipeline.compute(plan, mapper(compute.CACHED))
        manifest, outcome = compared(given, plan, dataset, outcome, attempt.store.last_approved(given.name))
        run = finish(attempt, manifest, outcome.tables)
        call(record.publish, given.name, run)
        return result_of(run)


def advised(given: Study, plan: Plan, dataset: Dataset, outcome: Outcome) -> Outcome:
    return call(compute.advise, given, plan, dataset, outcome) if remedy.fails(outcome) else outcome


def compared(
    given: Study, plan: Plan, dataset: Dataset, outcome: Outcome, approved: StoredRun | None
) -> tuple[Manifest, Outcome]:
    """The manifest and the outcome, with the analysis of change if there is an approved run."""
    outcome = advised(given, plan, dataset, outcome)
    manifest = describe("projection", given, plan, dataset.inputs, outcome)
    if approved is None:
        return manifest | {"review": []}, outcome
    comparison = call(compute.compare, approved, Side(Record(manifest, outcome.tables), dataset))
    reasons = bridge.review_reasons(plan.study, comparison)
    outcome = bridge.with_comparison(outcome, comparison, reasons)
    return describe("projection", given, plan, dataset.inputs, outcome) | {
        "compared_with": approved.id,
        "review": reasons,
    }, outcome
