"""A study at several lookbacks, or under a grid of other choices."""

from typing import Any

from prefect import flow

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.outputs.tables import Tables
from qxflow.data_contracts.study import Study, with_lookback
from qxflow.flows.annual_update import advised
from qxflow.flows.recording import result_of
from qxflow.flows.variations import run_variations
from qxflow.flows.wiring import call, finish, spread, study_run, threads
from qxflow.stages.analyses import sweep
from qxflow.stages.jobs import job
from qxflow.stages.manifest import describe
from qxflow.stages.validate import inherit_checks
from qxflow.store.attempt import Attempt, attempt
from qxflow.store.manifest import Manifest
from qxflow.tasks import compute, data


@flow(name="qxflow-lookback-sweep", task_runner=threads(), persist_result=False)
def lookback_sweep(
    study: str | dict[str, Any],
    store: str,
    lookbacks: list[int] | None = None,
    over: str = "data",
    settings: list[str] | None = None,
    vary: list[str] | None = None,
) -> dict[str, Any]:
    """Store a run per lookback or choice, and a run that sets them side by side.

    Args:
        study: The absolute path of the study file.
        store: The absolute path of the store.
        lookbacks: Numbers of years.
        over: "data" shortens the whole fit, "dynamics" only the time-series window.
        settings: Changes to the study, each as section.key=value.
        vary: Keys to vary, each as section.key=a,b,c. With the lookbacks they span a grid.
    """
    with study_run(study, settings, store, "sweep") as (given, parent):
        if not (lookbacks or vary):
            raise StudyError("A sweep needs lookbacks, or keys to vary.")
        dataset = call(data.ingest, given, parent)
        if vary:
            vary = [*vary, f"{over}.lookback={','.join(map(str, lookbacks))}"] if lookbacks else vary
            found = run_variations(
                given, dataset, parent, vary, lambda _, own: call(data.ingest, own, parent)
            )
            return result_of(finish(parent, *found))
        return result_of(finish(parent, *run_sweep(given, dataset, parent, lookbacks or [], over)))


def run_sweep(
    given: Study, dataset: Dataset, parent: Attempt, lookbacks: list[int], over: str, fresh: bool = False
) -> tuple[Manifest, Tables]:
    plans = sweep.member_plans(given, dataset, lookbacks, over)
    widest = call(data.validate, plans[max(plans)], dataset)
    plans = {lookback: inherit_checks(plan, widest, dataset) for lookback, plan in plans.items()}
    outcomes = spread(
        [job(f"lookback {lookback}", compute.sweep_member, plan, fresh) for lookback, plan in plans.items()]
    )
    members = {}
    for (lookback, plan), outcome in zip(plans.items(), outcomes, strict=True):
        with attempt(parent.store, given.name, "projection") as member:
            own = with_lookback(given, lookback, over)
            manifest = describe("projection", own, plan, dataset.inputs, advised(own, plan, dataset, outcome))
            members[lookback] = finish(member, manifest | {"parent": parent.id, "review": []}, outcome.tables)
    outcome = sweep.summarise(members)
    manifest = describe("sweep", given, widest, dataset.inputs, outcome)
    ids = {str(lookback): run.id for lookback, run in members.items()}
    return manifest | {"over": over, "members": ids}, outcome.tables
