"""The annual update.

`call` runs one task. `each` submits one for every population, or population and sex, to the task runner.
Both make a task wait for those that made its arguments, which gives the graph its edges.
"""

from typing import Any

from prefect import flow
from prefect.runtime import deployment

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.flows.notify import tell_of_crash, telling
from qxflow.flows.parameters import StudyFile
from qxflow.flows.runtime.blocks import load_secret
from qxflow.flows.runtime.recording import result_of
from qxflow.flows.steps import reviewed, with_nowcast
from qxflow.flows.wiring import as_tasks, call, each, study_run, threads
from qxflow.models.remarks import sentences
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import with_lookback
from qxflow.stages import pipeline
from qxflow.stages.manifest import fingerprint
from qxflow.store.attempt import Attempt
from qxflow.store.record import StoredRun
from qxflow.tasks import artifacts, compute, data, record


@flow(name="qxflow-annual-update", task_runner=threads(), persist_result=False, on_crashed=[tell_of_crash])
def annual_update(
    study: StudyFile,
    store: str,
    lookback: int | None = None,
    settings: list[str] | None = None,
    skip_unchanged: bool = True,
    key: str | None = None,
) -> dict[str, Any]:
    """Project a study on the newest data, compare it with its last approved run, and store it.

    Args:
        study: The absolute path of the study file.
        store: The absolute path of the store, or its bucket's URL.
        lookback: Fit the last so many years only. None keeps the study's own window.
        settings: Changes to the study, each as section.key=value, such as projection.paths=5000.
        skip_unchanged: Make no new tables if data, study and software are those of the study's last run.
        key: The absolute path of a private key on the worker's machine, which signs the run as its maker's.
    """
    with (
        telling(skip_unchanged or bool(deployment.id), study, settings, store) as tell,
        study_run(study, settings, store, "projection", key) as (loaded, attempt),
    ):
        loaded = with_lookback(loaded, lookback)

        dataset = call(data.ingest, loaded, attempt, load_secret)
        dataset = with_nowcast(loaded, dataset)
        plan = call(data.validate, make_plan(loaded, dataset), dataset)
        if skip_unchanged and (last := attempt.store.last_like(loaded.name, fingerprint(plan, "projection"))):
            return tell(_unchanged(attempt, last, plan, dataset))

        averaged = pipeline.fit_components(plan, as_tasks(after=plan), cached=True)  # none for a single model
        trends = each(compute.fit_trend, pipeline.trend_jobs(plan))
        fits = pipeline.in_order(
            plan, each(compute.fit, pipeline.fit_jobs(plan, trends, averaged, cached=True))
        )
        dynamics = each(compute.estimate, pipeline.dynamics_jobs(plan, fits))

        simulated = each(compute.simulate, pipeline.simulation_jobs(plan, fits, dynamics, cached=True))
        valued = each(compute.value, pipeline.valuation_jobs(plan, fits, dynamics))
        judged = each(compute.judge, pipeline.verdict_jobs(plan, fits, dynamics))
        challenged = each(compute.challenge, pipeline.challenger_jobs(plan, fits, dynamics), after=plan)
        stressed = each(compute.measure_capital, pipeline.capital_jobs(plan, fits, dynamics))
        outcome = call(compute.gather, plan, fits, dynamics, judged, simulated, valued, challenged, stressed)

        manifest, outcome = reviewed(loaded, plan, dataset, outcome, attempt.store.last_approved(loaded.name))
        quality = call(record.check, plan, outcome)
        manifest = call(record.write, attempt, manifest, outcome, quality)
        page = call(record.report, manifest, outcome)
        run = call(record.commit, attempt, manifest, page)

        call(artifacts.show, run, False, ())
        return tell(result_of(run))


def _unchanged(attempt: Attempt, last: StoredRun, plan: Plan, dataset: Dataset) -> dict[str, Any]:
    """Record that the study's last run still stands."""
    # A download that has stalled shows as just this.
    downloads = (finding.remark() for finding in dataset.findings if finding.check == "download")
    doubts = sentences(downloads, warning=True)
    attempt.record_unchanged(last.id, doubts)
    call(artifacts.show, last, True, doubts, after=plan)
    warnings = list(dict.fromkeys([*doubts, *last.manifest["warnings"]]))
    return result_of(last) | {"status": "unchanged", "warnings": warnings}
