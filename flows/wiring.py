"""Call tasks from a flow, with progress, and finish a run."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from prefect import Task
from prefect.client.orchestration import SyncPrefectClient
from prefect.context import FlowRunContext, SettingsContext, get_settings_context
from prefect.runtime import flow_run
from prefect.task_runners import ThreadPoolTaskRunner
from prefect.utilities.annotations import quote

from qxflow._errors import QxflowError
from qxflow.data_contracts.outputs.tables import Tables
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.file import parse_overrides
from qxflow.flows.recording import recorded
from qxflow.stages.jobs import Job, Mapper, Result, cores, single_blas_thread
from qxflow.store.attempt import Attempt, CancelledError
from qxflow.store.manifest import Manifest
from qxflow.store.record import StoredRun
from qxflow.store.runs import Store
from qxflow.tasks import record
from qxflow.tasks.compute import FRESH, Tasks

log = logging.getLogger("qxflow")
# Task runs that ended, by the name of their flow run. A private server is kept up until it holds them all.
ENDED: Counter[str | None] = Counter()


class _Quoted(quote):
    """Keeps Prefect from walking through every element of an argument."""

    def __getnewargs__(self) -> tuple[Any]:
        return (self.value,)  # Prefect's own class reaches a Dask worker wrapped in a second tuple


def threads() -> Any:
    return ThreadPoolTaskRunner(max_workers=cores())


@contextmanager
def study_run(
    study: str | dict[str, Any], settings: Sequence[str] | None, store: str, kind: str
) -> Iterator[tuple[Study, Attempt]]:
    """`study` is the path of a study file, or its settings."""
    try:
        given = Study.from_toml(study) if isinstance(study, str) else Study.model_validate(study)
        given = changed(given, parse_overrides(settings or ()))
    except QxflowError:
        with recorded(Store(store), Path(study).stem if isinstance(study, str) else "unreadable study", kind):
            raise
    with recorded(Store(store), given.name, kind) as attempt, single_blas_thread():
        yield given, attempt


def _without_retries() -> SettingsContext:
    """Prefect's settings with no retries. `temporary_settings` would read them all anew before each task."""
    current = get_settings_context()
    client = current.settings.client.model_copy(update={"max_retries": 0})
    return SettingsContext(
        profile=current.profile, settings=current.settings.model_copy(update={"client": client})
    )


def _stop_if_cancelled() -> None:
    """Prefect stops only the runs that its workers started. Others would go on, and be stored."""
    context, cancelled = FlowRunContext.get(), False
    with suppress(Exception), _without_retries():  # a server that is gone is dealt with elsewhere
        assert context and context.flow_run and isinstance(context.client, SyncPrefectClient)
        state = context.client.read_flow_run(context.flow_run.id).state
        cancelled = bool(state and (state.is_cancelling() or state.is_cancelled()))
    if cancelled:
        raise CancelledError("The run was cancelled in Prefect, and nothing was stored.")


def call(task: Task, *arguments: Any) -> Any:
    if task is not record.publish:  # by then the run is stored
        _stop_if_cancelled()
    try:
        return task(*map(_Quoted, arguments))
    finally:
        ENDED[flow_run.name] += 1


def spread(jobs: Sequence[Job[Result]], tasks: Tasks = FRESH) -> Iterator[Result]:
    """Run each job's task on the flow's task runner, and yield the results in order."""
    _stop_if_cancelled()
    looked = time.monotonic()
    named = [(tasks[one.stage], one) for one in jobs]
    futures = [
        task.with_options(task_run_name=_literal(f"{task.name}: {one.label}")).submit(
            *map(_Quoted, one.arguments)
        )
        for task, one in named
    ]
    for number, (future, (task, one)) in enumerate(zip(futures, named, strict=True), start=1):
        try:
            result = future.result()
        finally:
            ENDED[flow_run.name] += 1
        log.info(
            "%s: %d of %d (%s)",
            task.name.capitalize(),
            number,
            len(jobs),
            one.label,
            extra={"progress": (number, len(jobs))},
        )
        if time.monotonic() > looked + 1:
            _stop_if_cancelled()
            looked = time.monotonic()
        yield result


def _literal(name: str) -> Callable[[], str]:
    """Prefect would fill in any braces in a name given as text."""
    return lambda: name


def mapper(tasks: Tasks) -> Mapper:
    return lambda jobs: list(spread(jobs, tasks))


def finish(attempt: Attempt, manifest: Manifest, tables: Tables) -> StoredRun:
    if manifest["kind"] == "projection":
        call(record.check, tables)
    manifest = {
        "run_id": attempt.id,
        "started": attempt.started,
        "prefect_flow_run_id": flow_run.id,
        **manifest,
    }
    manifest["tables"] = call(record.write_tables, attempt, tables)
    return call(record.commit, attempt, manifest, call(record.report, manifest, tables))
