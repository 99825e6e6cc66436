"""What all tasks have in common."""

from collections.abc import Callable
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE


def stage(name: str) -> Callable[[Callable[..., Any]], Task]:
    """Prefect would hash every array passed in and could pickle the result. Our own cache does neither."""
    return task(name=name, cache_policy=NO_CACHE, persist_result=False)
