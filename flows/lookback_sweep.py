"""A study at several lookbacks, or under a grid of other choices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from prefect import flow

from qxflow._errors import QxflowError, StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.flows.parameters import Over, StudyFile
from qxflow.flows.runtime.blocks import load_secret
from qxflow.flows.steps import advised, shown, stored, with_nowcast
from qxflow.flows.wiring import call, each, study_run, threads
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study
from qxflow.planning.sweep import Prepared, Reader, Sweep, prepare_all
from qxflow.stages.jobs import Result, job
from qxflow.stages.manifest import describe
from qxflow.stages.outcome import Outcome
from qxflow.store.attempt import Attempt, CancelledError, attempt
from qxflow.store.files import StoreError
from qxflow.store.manifest import Manifest
from qxflow.store.record import StoredRun
from qxflow.tasks import compute, data


@flow(name="qxflow-lookback-sweep", task_runner=threads(), persist_result=False)
def lookback_sweep(
    study: StudyFile,
    store: str,
    lookbacks: list[int] | None = None,
    over: Over = "data",
    settings: list[str] | None = None,
    vary: list[str] | None = None,
    key: str | None = None,
) -> dict[str, Any]:
    """Store a run per lookback or choice, and a run that sets them side by side.

    Args:
        study: The absolute path of the study file.
        store: The absolute path of the store, or its bucket's URL.
        lookbacks: The numbers of years to try, such as 20, 30 and 40.
        over: What a lookback shortens: "data" the whole fit, "dynamics" only the time series.
        settings: Changes to the study, each as section.key=value, such as projection.paths=5000.
        vary: Keys to vary, each as section.key=a,b,c. With the lookbacks they span a grid.
        key: The absolute path of a private key on the worker's machine, which signs the run as its maker's.
    """
    with study_run(study, settings, store, "sweep", key) as (loaded, parent):
        sweep = Sweep.of(lookbacks or (), over, vary or ())
        dataset = with_nowcast(loaded, call(data.ingest, loaded, parent, load_secret))

        def read(label: str, variant: Study) -> Dataset:
            return with_nowcast(variant, call(data.ingest, variant, parent, load_secret, label=label), label)

        return shown(stored(parent, *run_sweep(loaded, sweep, dataset, read, parent, cached=True)))


def run_sweep(
    study: Study, sweep: Sweep, dataset: Dataset, read: Reader, parent: Attempt, cached: bool
) -> tuple[Manifest, Plan, Outcome]:
    """Validate, project and store each variant, and summarise them. One that cannot run keeps its reason."""
    runs: dict[str, StoredRun | str] = {}

    def tried(label: str, step: Callable[[], Result]) -> Result | None:
        try:
            return step()
        except QxflowError as error:
            if sweep.of_lookbacks or isinstance(error, CancelledError | StoreError):
                raise
            runs[label] = str(error)
            return None

    ready = {}
    for label, variant in prepare_all(study, sweep, dataset, read, tried).items():
        if plan := tried(label, partial(call, data.validate, variant.plan, variant.dataset, label=label)):
            ready[label] = replace(variant, plan=plan)
    jobs = [
        job(label, compute.project_variant.fn, variant.plan, cached, sweep.of_lookbacks)
        for label, variant in ready.items()
    ]
    outcomes, members = each(compute.project_variant, jobs), {}
    for label, outcome in outcomes.items():
        if isinstance(outcome, str):
            runs[label] = outcome
        elif run := tried(label, partial(_store_variant, sweep, label, ready[label], outcome, parent)):
            runs[label] = members[label] = run
    if not members:
        first = next(iter(sweep.variants))
        raise StudyError(f"No member of the sweep can run. {first}: {runs[first]}")
    summary = call(compute.summarise_sweep, sweep, runs, after=outcomes)
    # The sweep's own manifest describes its longest lookback, or its first choice.
    plan = ready[list(members)[-1 if sweep.of_lookbacks else 0]].plan
    manifest = describe("sweep", study, plan, dataset.inputs, summary)
    for run in members.values():
        manifest["packages"] |= run.manifest["packages"]
    return manifest | sweep.as_recorded({label: run.id for label, run in members.items()}), plan, summary


def _store_variant(
    sweep: Sweep, label: str, variant: Prepared, outcome: Outcome, parent: Attempt
) -> StoredRun:
    with attempt(parent.store, variant.study.name, "projection", parent.key) as member:
        if sweep.of_lookbacks:  # in a grid, failures are expected, and a remedy for each would be slow
            outcome = advised(variant.study, variant.plan, variant.dataset, outcome)
        manifest = describe("projection", variant.study, variant.plan, variant.dataset.inputs, outcome)
        return stored(member, manifest | {"parent": parent.id, "review": []}, variant.plan, outcome, label)
