"""Run tasks from a flow, each joined to the tasks that made its arguments."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from prefect import Task
from prefect.runtime import flow_run
from prefect.task_runners import ThreadPoolTaskRunner
from prefect.utilities.annotations import quote

from qxflow._errors import QxflowError
from qxflow.data_contracts.study.file import parse_overrides
from qxflow.flows.lineage import Lineage, completed
from qxflow.flows.runtime.recording import recorded
from qxflow.flows.runtime.watch import ENDED, Progress, stop_if_cancelled
from qxflow.planning.study import Study, changed
from qxflow.stages.jobs import Job, Mapper, Result, cores, single_blas_thread
from qxflow.store.attempt import Attempt
from qxflow.store.runs import Store
from qxflow.store.ssh import load_key, passphrase_from_environment
from qxflow.tasks import artifacts, compute

log = logging.getLogger("qxflow")
_running: ContextVar[tuple[Lineage, Progress]] = ContextVar("running")


class _Quoted(quote):
    """An argument whose elements Prefect does not walk through."""

    def __getnewargs__(self) -> tuple[Any]:
        return (self.value,)  # Prefect's own class reaches a Dask worker wrapped in a second tuple


def threads() -> Any:
    """Make the default task runner."""
    return ThreadPoolTaskRunner(max_workers=cores())


@contextmanager
def study_run(
    study: str | dict[str, Any], settings: Sequence[str] | None, store: str, kind: str, key: str | None = None
) -> Iterator[tuple[Study, Attempt]]:
    """Load a study, from its file's path or its keys, and open its attempt in the store's ledger."""
    try:
        loaded = Study.from_toml(study) if isinstance(study, str) else Study.model_validate(study)
        loaded = changed(loaded, parse_overrides(settings or ()))
    except QxflowError:
        with recorded(Store(store), Path(study).stem if isinstance(study, str) else "unreadable study", kind):
            raise
    with recorded(Store(store), loaded.name, kind) as attempt, single_blas_thread(), graph():
        if key:
            attempt.key = load_key(Path(key), passphrase_from_environment)
        yield loaded, attempt


@contextmanager
def graph() -> Iterator[None]:
    """Join the tasks that `call` and `each` run in this block, and show their progress."""
    token = _running.set((Lineage(), progress := Progress()))
    try:
        yield
        progress.show(100)
    finally:
        _running.reset(token)


def call(task: Task, *arguments: Any, label: str = "", after: object = None) -> Any:
    """Run a task in the flow's own process, and give its result.

    `after` is another task's result on which it depends, where its arguments do not show that.
    """
    if task is not artifacts.show:  # by then the run is stored
        stop_if_cancelled()
    lineage, progress = _running.get()
    progress.advance(task.name, 0)
    parents = lineage.parents_of(*arguments, after)
    try:
        state = _named(task, label)(*map(_Quoted, arguments), wait_for=completed(parents), return_state=True)
        result = state.result()
    finally:
        ENDED[flow_run.name] += 1
    lineage.record(state.state_details.task_run_id, parents, result)
    return result


def each(task: Task, jobs: Sequence[Job[Result]], after: object = None) -> dict[str, Result]:
    """Submit a task for each job to the flow's task runner, and give the results by the jobs' labels."""
    if not jobs:
        return {}
    stop_if_cancelled()
    (lineage, progress), looked_at, submitted, results = _running.get(), time.monotonic(), [], {}
    for job in jobs:
        parents = lineage.parents_of(*job.arguments, after)
        future = _named(task, job.title).submit(*map(_Quoted, job.arguments), wait_for=completed(parents))
        submitted.append((job, parents, future))
    for number, (job, parents, future) in enumerate(submitted, start=1):
        try:
            results[job.label] = future.result()
        finally:
            ENDED[flow_run.name] += 1
        lineage.record(future.task_run_id, parents, results[job.label])
        counts = number, len(jobs)
        log.info("%s: %d of %d (%s)", task.name.capitalize(), *counts, job.title, extra={"progress": counts})
        progress.advance(task.name, number / len(jobs))
        if time.monotonic() > looked_at + 1:
            stop_if_cancelled()
            looked_at = time.monotonic()
    return results


def as_tasks(after: object) -> Mapper:
    """Make a mapper that runs the jobs of any stage as that stage's tasks."""
    return lambda jobs: each(compute.task_for(jobs[0]), jobs, after) if jobs else {}


def _named(task: Task, label: str) -> Task:
    return task.with_options(task_run_name=_literal(f"{task.name}: {label}")) if label else task


def _literal(name: str) -> Callable[[], str]:
    """Prefect would fill in any braces in a name given as text."""
    return lambda: name
