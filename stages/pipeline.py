"""The stages from a plan to its tables, in order. How each is mapped over its jobs is the caller's choice."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.stages.assemble import assemble
from qxflow.stages.capital import add_value_at_risk, value_at_risk
from qxflow.stages.dynamics import by_population, estimate, projectable
from qxflow.stages.fit import common_sexes, fit, fit_common, fit_jobs
from qxflow.stages.outcome import Outcome
from qxflow.stages.plan import Plan
from qxflow.stages.simulate import project_member

# Call a stage once per job, each a label and its arguments, and return the results in order.
Jobs = Sequence[tuple[str, tuple[Any, ...]]]
Mapper = Callable[[Callable[..., Any], Jobs], list[Any]]


def one_by_one(stage: Callable[..., Any], jobs: Jobs) -> list[Any]:
    return [stage(*arguments) for _, arguments in jobs]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(stage: Callable[..., Any], jobs: Jobs) -> list[Any]:
    """Only simulation works on arrays large enough to leave the interpreter lock to other threads."""
    if stage in (fit_common, fit, estimate):
        return one_by_one(stage, jobs)
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(lambda job: stage(*job[1]), jobs))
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


def fit_all(plan: Plan, mapper: Mapper = one_by_one) -> tuple[list[Fit], dict[str, Dynamics]]:
    sexes = common_sexes(plan)
    common = dict(zip(sexes, mapper(fit_common, [(sex, (plan, sex)) for sex in sexes]), strict=True))
    fitted = mapper(fit, [(str(job), (plan, job, common.get(job.sex))) for job in fit_jobs(plan)])
    fits = sorted(
        (one for some in fitted for one in some), key=lambda one: plan.targets.index(one.population)
    )
    usable = by_population(plan, fits)
    dynamics = mapper(estimate, [(population, (plan, own)) for population, own in usable.items()])
    return fits, dict(zip(usable, dynamics, strict=True))


def compute(plan: Plan, mapper: Mapper = one_by_one) -> Outcome:
    fits, dynamics = fit_all(plan, mapper)
    members = projectable(fits, dynamics)
    projected = mapper(project_member, [(one.subject, (plan, one, own)) for one, own in members])
    outcome = assemble(plan, fits, dynamics, projected)
    if not plan.study.outputs.capital_refits or not members:
        return outcome
    usable = by_population(plan, [one for one, _ in members])
    jobs = [(population, (plan, own, dynamics[population])) for population, own in usable.items()]
    return add_value_at_risk(outcome, mapper(value_at_risk, jobs))
