"""A backtest, stored as a run."""

from typing import Any

from prefect import flow

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.outputs.tables import Tables
from qxflow.data_contracts.study import Study
from qxflow.flows.recording import result_of
from qxflow.flows.wiring import call, finish, spread, study_run, threads
from qxflow.planning.make import make_plan
from qxflow.stages.analyses.backtest import run_fold
from qxflow.stages.analyses.folds import make_folds, make_updates, whole_window
from qxflow.stages.analyses.stability import run_update
from qxflow.stages.jobs import job
from qxflow.stages.manifest import describe
from qxflow.store.manifest import Manifest
from qxflow.tasks import compute, data


@flow(name="qxflow-backtest", task_runner=threads(), persist_result=False)
def backtest(study: str | dict[str, Any], store: str, settings: list[str] | None = None) -> dict[str, Any]:
    """Refit at past origins and score the forecasts, as the study's [backtest] section says.

    Args:
        study: The absolute path of the study file.
        store: The absolute path of the store.
        settings: Changes to the study, each as section.key=value.
    """
    with study_run(study, settings, store, "backtest") as (given, attempt):
        return result_of(finish(attempt, *run_backtest(given, call(data.ingest, given, attempt))))


def run_backtest(given: Study, dataset: Dataset) -> tuple[Manifest, Tables]:
    study = whole_window(given)
    whole = call(data.validate, make_plan(study, dataset), dataset)
    jobs = [job(str(fold), run_fold, fold, whole.targets) for fold in make_folds(study, whole, dataset)]
    updates = [
        job(str(fold), run_update, fold, whole.targets) for fold in make_updates(study, whole, dataset)
    ]
    outcome = call(compute.score_backtest, whole, list(spread(jobs)), list(spread(updates)))
    return describe("backtest", given, whole, dataset.inputs, outcome), outcome.tables
