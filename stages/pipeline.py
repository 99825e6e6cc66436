"""The jobs of each stage from a plan to its tables, and their order. The caller chooses how jobs are run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from qxflow.data_contracts.outputs.tables import gather
from qxflow.families.base import FittedComponent, PastForecasts
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.planning.make import CHALLENGER_CANNOT_RUN, blamed
from qxflow.planning.plan import Plan
from qxflow.stages.assemble import assemble
from qxflow.stages.capital import Revaluation, add_value_at_risk, value_at_risk
from qxflow.stages.challenger import with_challenger
from qxflow.stages.fit import Projectable, by_population, estimate, fit, fit_common, projectable
from qxflow.stages.jobs import Job, Mapper, Result, job, on_threads, one_by_one
from qxflow.stages.judge import judge, not_projected, with_failures_first
from qxflow.stages.outcome import Outcome
from qxflow.stages.portfolio.stage import value_portfolio
from qxflow.stages.projection_tables import best_estimate_tables
from qxflow.stages.simulate import project_best, simulate

ByPopulation = Mapping[str, Dynamics]


def compute(plan: Plan, mapper: Mapper = one_by_one, cached: bool = False) -> Outcome:
    """Run every stage, as `flows/annual_update.py` does with a task for each job."""
    fits, dynamics = fit_all(plan, mapper, cached)
    simulated = mapper(simulation_jobs(plan, fits, dynamics, cached))
    valued = mapper(valuation_jobs(plan, fits, dynamics))
    judged = mapper(verdict_jobs(plan, fits, dynamics))
    challenged = mapper(challenger_jobs(plan, fits, dynamics))
    revalued = mapper(capital_jobs(plan, fits, dynamics))
    parts = (plan, fits, dynamics, judged, simulated, valued, challenged, revalued)
    return mapper([job("tables", gather_outcome, *parts)])["tables"]


def fit_all(plan: Plan, mapper: Mapper = one_by_one, cached: bool = False) -> tuple[list[Fit], ByPopulation]:
    """Fit each population, and estimate their dynamics."""
    components = fit_components(plan, mapper, cached)
    trends = mapper(trend_jobs(plan))
    fits = in_order(plan, mapper(fit_jobs(plan, trends, components, cached)))
    return fits, mapper(dynamics_jobs(plan, fits))


def judge_all(plan: Plan, fits: Sequence[Fit], dynamics: ByPopulation) -> list[Outcome]:
    """Give each population its verdict. One that could not be projected fails."""
    return [not_projected(fits, dynamics), *one_by_one(verdict_jobs(plan, fits, dynamics)).values()]


def in_memory(jobs: Sequence[Job[Result]]) -> dict[str, Result]:
    """Run jobs on threads only where arrays are large enough to free the interpreter."""

    def is_small(work: Job[Result]) -> bool:
        plan = work.arguments[0]
        if work.stage in (fit_common, fit) and isinstance(plan, Plan):
            return plan.study.projection.uncertainty != "full"  # which adds a bootstrap
        return work.stage in (estimate, judge, as_component, gather_outcome)

    return one_by_one(jobs) if len(jobs) < 2 or any(map(is_small, jobs)) else on_threads(jobs)


def trend_jobs(plan: Plan) -> list[Job[Fit]]:
    """Make a job for each sex whose populations share a trend."""
    return [job(sex, fit_common, plan, sex) for sex in plan.family.common_sexes(plan)]


def fit_jobs(
    plan: Plan, trends: Mapping[str, Fit], components: Sequence[FittedComponent], cached: bool
) -> list[Job[list[Fit]]]:
    """Make a job for each population and sex, or for as many as the model fits together."""
    return [
        job(str(part), fit, plan, part, trends.get(part.sex or ""), components, cached)
        for part in plan.family.jobs(plan)
    ]


def in_order(plan: Plan, by_job: Mapping[str, list[Fit]]) -> list[Fit]:
    """List the fits of all jobs by population."""
    fits = [fitted for of_job in by_job.values() for fitted in of_job]
    return sorted(fits, key=lambda fitted: plan.targets.index(fitted.population))


def dynamics_jobs(plan: Plan, fits: Sequence[Fit]) -> list[Job[Dynamics]]:
    """Make a job for each population that has a fit."""
    return [job(name, estimate, plan, its_fits) for name, its_fits in by_population(plan, fits).items()]


def simulation_jobs(
    plan: Plan, fits: Sequence[Fit], dynamics: ByPopulation, cached: bool
) -> list[Job[Outcome]]:
    """Make a job for each population and sex that can be projected."""
    return [job(pair[0].subject, simulate, plan, *pair, cached) for pair in projectable(fits, dynamics)]


def valuation_jobs(plan: Plan, fits: Sequence[Fit], dynamics: ByPopulation) -> list[Job[Outcome]]:
    """Make a job for the study's portfolio, if it has one."""
    return [job("portfolio", value, plan, projectable(fits, dynamics))] if plan.portfolio else []


def verdict_jobs(plan: Plan, fits: Sequence[Fit], dynamics: ByPopulation) -> list[Job[Outcome]]:
    """Make a job for each population that can be projected."""
    sound = by_population(plan, [fitted for fitted, _ in projectable(fits, dynamics)])
    return [job(name, judge, plan, its_fits, dynamics[name]) for name, its_fits in sound.items()]


def challenger_jobs(plan: Plan, fits: Sequence[Fit], dynamics: ByPopulation) -> list[Job[Outcome]]:
    """Make a job for the study's challenger, if it names one and there is a projection to set it beside."""
    rival = plan.challenger if projectable(fits, dynamics) else None
    return [job(rival.model.name, challenge, rival)] if rival else []


def capital_jobs(plan: Plan, fits: Sequence[Fit], dynamics: ByPopulation) -> list[Job[Revaluation]]:
    """Make a job for each population's value-at-risk, if the study asks for it."""
    if not plan.study.outputs.capital_refits:
        return []
    sound = by_population(plan, [fitted for fitted, _ in projectable(fits, dynamics)])
    return [job(name, value_at_risk, plan, its_fits, dynamics[name]) for name, its_fits in sound.items()]


def gather_outcome(
    plan: Plan,
    fits: Sequence[Fit],
    dynamics: ByPopulation,
    judged: Mapping[str, Outcome],
    simulated: Mapping[str, Outcome],
    valued: Mapping[str, Outcome],
    challenged: Mapping[str, Outcome],
    revalued: Mapping[str, Revaluation],
) -> Outcome:
    """Join what the stages gave into the tables and remarks of one run."""
    parts = [not_projected(fits, dynamics), *judged.values(), *simulated.values(), *valued.values()]
    outcome = with_failures_first(assemble(plan, fits, dynamics, parts))
    for of_challenger in challenged.values():
        outcome = with_challenger(outcome, plan, of_challenger)
    return add_value_at_risk(outcome, list(revalued.values())) if revalued else outcome


def value(plan: Plan, members: Projectable) -> Outcome:
    """Make a portfolio's basis, and value its members."""
    return value_portfolio(plan, members, lambda other: projectable(*fit_all(other)))


def challenge(plan: Plan, mapper: Mapper = one_by_one) -> Outcome:
    """Give a challenger's best estimates and the verdict on them, without paths or the tables of its fit."""
    with blamed(CHALLENGER_CANNOT_RUN):
        fits, dynamics = fit_all(plan, mapper)
        parts = [
            best_estimate_tables(plan, pair[0], project_best(plan, *pair))
            for pair in projectable(fits, dynamics)
        ]
        parts += [judged.tables for judged in judge_all(plan, fits, dynamics)]
    return Outcome(gather(parts, ("rates", "life_expectancy")))


def fit_components(plan: Plan, mapper: Mapper, cached: bool) -> list[FittedComponent]:
    """Fit and judge each model that the plan's model is made of, as on its own."""
    with_past = [component for component in plan.components if component.past]
    past = mapper([job(part.plan.model.name, past_forecasts, part.past) for part in with_past])
    fitted = []
    for its_plan in (component.plan for component in plan.components):
        name = its_plan.model.name

        def named(jobs: Sequence[Job[Result]], name: str = name) -> dict[str, Result]:
            return mapper([replace(work, model=name) for work in jobs])

        fits, dynamics = fit_all(its_plan, named, cached)
        judged = named(verdict_jobs(its_plan, fits, dynamics))
        arguments = (its_plan, fits, dynamics, judged, past.get(name, {}))
        fitted.append(mapper([job(name, as_component, *arguments)])[name])
    return fitted


def as_component(
    plan: Plan,
    fits: Sequence[Fit],
    dynamics: ByPopulation,
    judged: Mapping[str, Outcome],
    past: PastForecasts,
) -> FittedComponent:
    """Bundle one model's results, with the first failure of each population's verdict."""
    parts = [not_projected(fits, dynamics), *judged.values()]
    checks = [check for part in parts for check in part.tables["verdict"].to_pylist()]
    failures = {check["population"]: check["message"] for check in checks[::-1] if check["outcome"] == "fail"}
    return FittedComponent(plan, plan.family, fits, dynamics, failures, past)


def past_forecasts(plans: Sequence[Plan], mapper: Mapper = one_by_one) -> PastForecasts:
    """Project each population and sex from the last year of each plan."""
    return {
        (plan.fitted_years[1], fitted.population, fitted.sex): plan.family.project(
            plan, fitted, dynamics, plan.projected_years[-1]
        ).rates
        for plan in plans
        for fitted, dynamics in projectable(*fit_all(plan, mapper))
    }
