"""A backtest, stored as a run."""

from typing import Any

from prefect import flow

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.flows.parameters import StudyFile
from qxflow.flows.runtime.blocks import load_secret
from qxflow.flows.steps import shown, stored
from qxflow.flows.wiring import call, each, study_run, threads
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study
from qxflow.stages.analyses.backtest import run_fold
from qxflow.stages.analyses.folds import make_folds, make_updates, whole_window
from qxflow.stages.analyses.stability import run_update
from qxflow.stages.jobs import job
from qxflow.stages.manifest import describe
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import Manifest
from qxflow.tasks import compute, data


@flow(name="qxflow-backtest", task_runner=threads(), persist_result=False)
def backtest(study: StudyFile, store: str, settings: list[str] | None = None) -> dict[str, Any]:
    """Refit at past origins and score the forecasts, as the study's [backtest] section says.

    Args:
        study: The absolute path of the study file.
        store: The absolute path of the store, or its bucket's URL.
        settings: Changes to the study, each as section.key=value, such as backtest.horizon=5.
    """
    with study_run(study, settings, store, "backtest") as (loaded, attempt):
        dataset = call(data.ingest, loaded, attempt, load_secret)
        return shown(stored(attempt, *run_backtest(loaded, dataset)))


def run_backtest(study: Study, dataset: Dataset) -> tuple[Manifest, Plan, Outcome]:
    """Validate the whole window, forecast from each origin, and score the forecasts on observed years."""
    dataset = dataset.observed()
    uncut = whole_window(study, dataset)
    whole = call(data.validate, make_plan(uncut, dataset), dataset)
    folds = [job(str(fold), run_fold, fold, whole.targets) for fold in make_folds(uncut, whole, dataset)]
    years = [job(str(fold), run_update, fold, whole.targets) for fold in make_updates(uncut, whole, dataset)]
    forecasts = each(compute.backtest_fold, folds, after=whole)
    updates = each(compute.replay_update, years, after=whole)
    outcome = call(compute.score_backtest, whole, list(forecasts.values()), list(updates.values()))
    return describe("backtest", study, whole, dataset.inputs, outcome), whole, outcome
