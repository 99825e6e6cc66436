"""What all tasks have in common."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE

# In a terminal Prefect notes its usage in the user's own Prefect home, whatever DO_NOT_TRACK says.
for _name in ("emit", "milestones"):
    with suppress(ImportError):
        vars(import_module(f"prefect._internal.analytics.{_name}"))["_is_interactive_terminal"] = lambda: (
            False
        )


def stage(name: str) -> Callable[[Callable[..., Any]], Task]:
    """Prefect would hash every array passed in and could pickle the result. Our own cache does neither."""
    return task(name=name, cache_policy=NO_CACHE, persist_result=False)
