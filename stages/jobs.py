"""A stage's call as a value, and the ways to run many of them."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Generic, Protocol, TypeVar, TypeVarTuple

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


@dataclass(frozen=True)
class Job(Generic[Result]):
    """One call of a stage. Make it with `job`, which holds the arguments to the stage's signature.

    `label` says what it is for. `model` names the model, where a run fits several.
    """

    label: str
    stage: Callable[..., Result]
    arguments: tuple[object, ...]
    model: str = ""

    @property
    def title(self) -> str:
        return f"{self.label} ({self.model})" if self.model else self.label

    def run(self) -> Result:
        return self.stage(*self.arguments)


def job(label: str, stage: Callable[[*Arguments], Result], *arguments: *Arguments) -> Job[Result]:
    return Job(label, stage, arguments)


class Mapper(Protocol):
    """A way to run jobs, which gives their results by label and in order."""

    def __call__(self, jobs: Sequence[Job[Result]], /) -> dict[str, Result]: ...


def one_by_one(jobs: Sequence[Job[Result]]) -> dict[str, Result]:
    return {work.label: work.run() for work in jobs}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(jobs: Sequence[Job[Result]]) -> dict[str, Result]:
    pool = ThreadPoolExecutor(cores())
    try:
        return dict(zip((work.label for work in jobs), pool.map(Job.run, jobs), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Jobs already fill the cores. It also keeps the last bits of a result the same on any number of them."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
