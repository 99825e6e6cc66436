"""The weekly monitor."""

from typing import Any

from prefect import flow
from prefect.runtime import deployment

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.flows.notify import tell_of_alarm, tell_of_crash, telling
from qxflow.flows.parameters import StudyFile
from qxflow.flows.runtime.blocks import load_secret
from qxflow.flows.steps import shown, stored
from qxflow.flows.wiring import call, study_run, threads
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study
from qxflow.stages.analyses.monitor import require_weekly_deaths
from qxflow.stages.manifest import describe
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import Manifest
from qxflow.store.record import StoredRun
from qxflow.tasks import compute, data


@flow(name="qxflow-monitor", task_runner=threads(), persist_result=False, on_crashed=[tell_of_crash])
def monitor(
    study: StudyFile, store: str, week: str | None = None, settings: list[str] | None = None
) -> dict[str, Any]:
    """Set the running year's deaths against the approved run's, and say where the next update is heading.

    Args:
        study: The absolute path of the study file, which lists the weekly deaths.
        store: The absolute path of the store, or its bucket's URL.
        week: The last week to count, such as 2022-W26. None takes the newest but two.
        settings: Changes to the study, each as section.key=value.
    """
    with (
        telling(bool(deployment.id), study, settings, store),
        study_run(study, settings, store, "monitor") as (loaded, attempt),
    ):
        require_weekly_deaths(loaded)
        if not (approved := attempt.store.last_approved(loaded.name)):
            raise StudyError(
                f'The study "{loaded.name}" has no approved run to set the deaths against. Run it, and '
                "approve that run first."
            )
        dataset = call(data.ingest, loaded, attempt, load_secret)
        run = stored(attempt, *run_monitor(loaded, dataset, approved, week))
        result = shown(run)
        return result | {"warnings": [*tell_of_alarm(run), *result["warnings"]]}


def run_monitor(
    study: Study, dataset: Dataset, approved: StoredRun, week: str | None
) -> tuple[Manifest, Plan, Outcome]:
    """Check the data, follow the year, and look ahead to the next update."""
    dataset = call(data.nowcast, study, dataset)
    plan = call(data.validate, make_plan(study, dataset, with_challenger=False), dataset)
    tracks = call(compute.follow, study, dataset, approved, week, after=plan)
    outlook = call(compute.look_ahead, study, plan, dataset, approved, tracks, week)
    outcome, alarms = call(compute.raise_alarms, [tracks, outlook])
    manifest = describe("monitor", study, plan, dataset.inputs, outcome)
    return manifest | {"compared_with": approved.id, "review": alarms, "week": week}, plan, outcome
