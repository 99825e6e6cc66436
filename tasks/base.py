"""What all tasks have in common."""

import errno
import logging
from collections.abc import Callable
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE

from qxflow._errors import PassingError

log = logging.getLogger("qxflow")
RETRY_SECONDS = (10, 30)
# What a network drive says while it is away or busy.
_PASSING_ERRNOS = {
    getattr(errno, name)
    for name in ("EIO", "EAGAIN", "EBUSY", "ESTALE", "ETIMEDOUT", "ECONNRESET", "ENETDOWN", "EHOSTDOWN")
}


def is_passing(error: BaseException | None) -> bool:
    """Say whether an error, or one behind it, may be gone at another try. Bad input never is."""
    if error is None or isinstance(error, PassingError):
        return error is not None
    return (isinstance(error, OSError) and error.errno in _PASSING_ERRNOS) or is_passing(error.__context__)


def _should_retry(task: Task, task_run: Any, state: Any) -> bool:
    error = state.result(raise_on_failure=False)
    if again := is_passing(error) and task_run.run_count <= task.retries:
        log.warning("%s Trying again: %d of %d.", error, task_run.run_count, task.retries)
    return again


def stage(name: str, retried: bool = False) -> Callable[[Callable[..., Any]], Task]:
    """Make a task of a stage. One that reads or writes can be `retried` after a passing fault.

    Prefect's cache is off: it would hash every array and could pickle the result. Our own does neither.
    """
    retries: dict[str, Any] = {
        "retries": len(RETRY_SECONDS),
        "retry_delay_seconds": list(RETRY_SECONDS),
        "retry_condition_fn": _should_retry,
    }
    options = retries if retried else {"retries": 0}
    return task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False, **options)
