"""Tasks that compute. They write nothing to the store, so a cluster may run any of them twice."""

from collections.abc import Callable, Mapping
from typing import Any

from prefect import Task

from qxflow._errors import QxflowError
from qxflow.planning.plan import Plan
from qxflow.stages import cached, capital, dynamics, fit, judge, pipeline, remedy, simulate
from qxflow.stages.analyses import backtest, bridge, stability
from qxflow.stages.outcome import Outcome
from qxflow.stages.portfolio.stage import value_portfolio
from qxflow.tasks.base import stage

Tasks = Mapping[Callable[..., Any], Task]


def sweep_member(plan: Plan, fresh: bool) -> Outcome:
    tasks = FRESH if fresh else CACHED
    return pipeline.compute(plan, lambda jobs: [tasks[one.stage].fn(*one.arguments) for one in jobs])


def tried_member(plan: Plan, fresh: bool) -> Outcome | str:
    """Or why it cannot run."""
    try:
        return sweep_member(plan, fresh)
    except QxflowError as error:
        return str(error)


FRESH: dict[Callable[..., Any], Task] = {
    fit.fit_common: stage("fit common trend")(fit.fit_common),
    fit.fit: stage("fit")(fit.fit),
    dynamics.estimate: stage("estimate dynamics")(dynamics.estimate),
    simulate.project_member: stage("simulate")(simulate.project_member),
    value_portfolio: stage("value")(value_portfolio),
    judge.judge: stage("judge")(judge.judge),
    capital.value_at_risk: stage("value-at-risk")(capital.value_at_risk),
    pipeline.best_estimates: stage("challenger")(pipeline.best_estimates),
    pipeline.past_forecasts: stage("stack")(pipeline.past_forecasts),
    stability.run_update: stage("replay update")(stability.run_update),
    backtest.run_fold: stage("backtest fold")(backtest.run_fold),
    sweep_member: stage("sweep member")(sweep_member),
    tried_member: stage("sweep member")(tried_member),
}
_FROM_CACHE: dict[Callable[..., Any], Callable[..., Any]] = {
    fit.fit: cached.fit,
    simulate.project_member: cached.project_member,
}
CACHED = FRESH | {plain: stage(FRESH[plain].name)(function) for plain, function in _FROM_CACHE.items()}

score_backtest = stage("score")(backtest.assemble_backtest)
compare = stage("analyse change")(bridge.compare)
advise = stage("find a remedy")(remedy.with_remedy)
