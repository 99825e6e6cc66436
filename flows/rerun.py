"""Make a stored run again, from the store alone and without the cache."""

from functools import partial
from typing import Any

from prefect import flow

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.flows.backtest import run_backtest
from qxflow.flows.lookback_sweep import run_sweep
from qxflow.flows.monitor import run_monitor
from qxflow.flows.steps import reviewed, shown, stored, with_nowcast
from qxflow.flows.wiring import as_tasks, call, study_run, threads
from qxflow.planning.make import make_plan
from qxflow.planning.study import Study
from qxflow.planning.sweep import Sweep
from qxflow.stages import pipeline
from qxflow.stages.analyses.reproduction import reproduction
from qxflow.store.record import StoredRun
from qxflow.store.runs import Store
from qxflow.tasks import data


@flow(name="qxflow-rerun", task_runner=threads(), persist_result=False)
def rerun(run: str, store: str) -> dict[str, Any]:
    """Repeat a run from its snapshots, and record whether the tables came out identical.

    Args:
        run: The run's id.
        store: The absolute path of the store, or its bucket's URL.
    """
    original = Store(store).open(run)
    before = original.manifest
    with study_run(before["study_as_given"], None, store, before["kind"]) as (study, attempt):
        dataset = call(data.ingest_snapshots, study, original)
        approved = attempt.store.open(before["compared_with"]) if "compared_with" in before else None
        if before["kind"] == "monitor" and approved:
            manifest, plan, outcome = run_monitor(study, dataset, approved, before["week"])
        elif before["kind"] == "sweep":
            sweep, read = Sweep.from_record(before), partial(_data_of_member, attempt.store, original)
            dataset = with_nowcast(study, dataset)
            manifest, plan, outcome = run_sweep(study, sweep, dataset, read, attempt, cached=False)
        elif before["kind"] == "backtest":
            manifest, plan, outcome = run_backtest(study, dataset)
        else:
            dataset = with_nowcast(study, dataset)
            plan = call(data.validate, make_plan(study, dataset), dataset)
            outcome = pipeline.compute(plan, as_tasks(after=plan))
            manifest, outcome = reviewed(study, plan, dataset, outcome, approved)
        manifest = manifest | reproduction(attempt.store, original, manifest, outcome.tables)
        return shown(stored(attempt, manifest, plan, outcome))


def _data_of_member(store: Store, sweep: StoredRun, label: str, study: Study) -> Dataset:
    """Read a member's snapshots. One that could not run left none, and keeps its reason."""
    if label not in sweep.manifest["members"]:
        raise StudyError(sweep.frame("sweep").set_index("choices").problem[label])
    member = store.open(sweep.manifest["members"][label])
    return with_nowcast(study, call(data.ingest_snapshots, study, member, label=label), label)
