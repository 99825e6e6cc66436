"""Make a stored run again, from the store alone and without the cache."""

from functools import partial
from typing import Any

from prefect import flow

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.study import Study
from qxflow.flows.annual_update import compared
from qxflow.flows.backtest import run_backtest
from qxflow.flows.lookback_sweep import run_sweep
from qxflow.flows.recording import result_of
from qxflow.flows.variations import run_variations
from qxflow.flows.wiring import call, finish, mapper, study_run, threads
from qxflow.planning.make import make_plan
from qxflow.stages import pipeline
from qxflow.stages.analyses.reproduction import reproduction
from qxflow.store.record import StoredRun
from qxflow.store.runs import Store
from qxflow.tasks import compute, data


@flow(name="qxflow-rerun", task_runner=threads(), persist_result=False)
def rerun(run: str, store: str) -> dict[str, Any]:
    """Repeat a run from its snapshots, and record whether the tables came out identical.

    Args:
        run: The run's id.
        store: The absolute path of the store.
    """
    original = Store(store).open(run)
    before = original.manifest
    with study_run(before["study_as_given"], None, store, before["kind"]) as (given, attempt):
        dataset = call(data.ingest_snapshots, given, original)
        if "vary" in before:
            manifest, tables = run_variations(
                given,
                dataset,
                attempt,
                before["vary"],
                partial(_member_data, attempt.store, original),
                fresh=True,
            )
        elif before["kind"] == "sweep":
            manifest, tables = run_sweep(
                given, dataset, attempt, [int(n) for n in before["members"]], before["over"], fresh=True
            )
        elif before["kind"] == "backtest":
            manifest, tables = run_backtest(given, dataset)
        else:
            plan = call(data.validate, make_plan(given, dataset), dataset)
            approved = attempt.store.open(before["compared_with"]) if "compared_with" in before else None
            manifest, outcome = compared(
                given, plan, dataset, pipeline.compute(plan, mapper(compute.FRESH)), approved
            )
            tables = outcome.tables
        return result_of(
            finish(attempt, manifest | reproduction(attempt.store, original, manifest, tables), tables)
        )


def _member_data(store: Store, sweep: StoredRun, label: str, study: Study) -> Dataset:
    """A member that could not run left no snapshots, and keeps its reason."""
    if label not in sweep.manifest["members"]:
        raise StudyError(sweep.frame("sweep").set_index("choices").problem[label])
    return call(data.ingest_snapshots, study, store.open(sweep.manifest["members"][label]))
