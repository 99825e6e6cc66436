"""Tasks that compute. They write nothing to the store, so a cluster may run any of them twice."""

from prefect import Task

from qxflow._errors import QxflowError
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.planning.plan import Plan
from qxflow.stages import capital, pipeline, remedy
from qxflow.stages import fit as fitting
from qxflow.stages import judge as judging
from qxflow.stages import simulate as simulating
from qxflow.stages.analyses import backtest, bridge, monitor, outlook, stability, sweep_summary
from qxflow.stages.analyses.bridge_steps import Side
from qxflow.stages.jobs import Job
from qxflow.stages.outcome import Outcome
from qxflow.store.manifest import Manifest
from qxflow.store.record import Record, StoredRun
from qxflow.tasks.base import stage

fit_trend = stage("fit common trend")(fitting.fit_common)
fit = stage("fit")(fitting.fit)
estimate = stage("estimate dynamics")(fitting.estimate)
simulate = stage("simulate")(simulating.simulate)
value = stage("value")(pipeline.value)
judge = stage("judge")(judging.judge)
challenge = stage("challenge")(pipeline.challenge)
measure_capital = stage("value-at-risk")(capital.value_at_risk)
gather = stage("gather")(pipeline.gather_outcome)
advise = stage("find a remedy")(remedy.with_remedy)

# For each model of an average.
forecast_past = stage("forecast the past")(pipeline.past_forecasts)
collect = stage("collect")(pipeline.as_component)

backtest_fold = stage("backtest fold")(backtest.run_fold)
replay_update = stage("replay update")(stability.run_update)
score_backtest = stage("score")(backtest.assemble_backtest)
follow = stage("follow the year")(monitor.follow)
look_ahead = stage("outlook")(outlook.outlook)
raise_alarms = stage("raise alarms")(monitor.joined)
summarise_sweep = stage("summarise")(sweep_summary.summarise)


@stage("analyse change")
def compare(
    approved: StoredRun, manifest: Manifest, outcome: Outcome, plan: Plan, dataset: Dataset
) -> tuple[Outcome, list[str]]:
    """Add the analysis of change since the approved run, and give the reasons for a review."""
    comparison = bridge.compare(approved, Side(Record(manifest, outcome.tables), dataset))
    reasons = bridge.review_reasons(plan.study, comparison)
    return bridge.with_comparison(outcome, comparison, reasons), reasons


@stage("project")
def project_variant(plan: Plan, cached: bool, must_run: bool) -> Outcome | str:
    """Compute one run of a sweep. One that need not run gives the reason why it cannot."""
    try:
        return pipeline.compute(plan, cached=cached)
    except QxflowError as error:
        if must_run:
            raise
        return str(error)


def task_for(job: Job) -> Task:
    """Find the task here that runs a job's stage."""
    return next(task for task in globals().values() if isinstance(task, Task) and task.fn is job.stage)
