"""The stages from a plan to its tables, in order. How each is mapped over its jobs is the caller's choice."""

from collections.abc import Sequence

from qxflow.data_contracts.outputs.tables import gather
from qxflow.families.average import Fitted, Forecasts, average_fits
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.planning.plan import Plan
from qxflow.stages.assemble import assemble
from qxflow.stages.capital import add_value_at_risk, value_at_risk
from qxflow.stages.challenger import blamed_on_challenger, with_challenger
from qxflow.stages.dynamics import by_population, estimate, projectable
from qxflow.stages.fit import common_sexes, fit, fit_common, fit_jobs
from qxflow.stages.jobs import Job, Mapper, Result, job, on_threads, one_by_one
from qxflow.stages.judge import judge, not_projected, with_failures_first
from qxflow.stages.outcome import Outcome
from qxflow.stages.portfolio.stage import value_portfolio
from qxflow.stages.projection_tables import best_estimate_tables
from qxflow.stages.simulate import project_best, project_member, project_until


def in_memory(jobs: Sequence[Job[Result]]) -> list[Result]:
    """Only simulation and the bootstrap have arrays large enough to free the interpreter for threads."""

    def small(one: Job[Result]) -> bool:
        plan = one.arguments[0]
        if one.stage in (fit_common, fit) and isinstance(plan, Plan):
            return plan.study.projection.uncertainty != "full"
        return one.stage in (estimate, judge)

    return one_by_one(jobs) if any(map(small, jobs)) else on_threads(jobs)


def fit_all(plan: Plan, mapper: Mapper = one_by_one) -> tuple[list[Fit], dict[str, Dynamics]]:
    fits = _fit_average(plan, mapper) if plan.members else _fit_model(plan, mapper)
    usable = by_population(plan, fits)
    dynamics = mapper([job(population, estimate, plan, own) for population, own in usable.items()])
    return fits, dict(zip(usable, dynamics, strict=True))


def _fit_model(plan: Plan, mapper: Mapper) -> list[Fit]:
    sexes = common_sexes(plan)
    common = dict(zip(sexes, mapper([job(sex, fit_common, plan, sex) for sex in sexes]), strict=True))
    fitted = mapper([job(str(who), fit, plan, who, common.get(who.sex)) for who in fit_jobs(plan)])
    return sorted(
        (one for some in fitted for one in some), key=lambda one: plan.targets.index(one.population)
    )


def _fit_average(plan: Plan, mapper: Mapper) -> list[Fit]:
    past, members = mapper([job(own[0].model.name, past_forecasts, own) for own in plan.folds]), []
    for number, member in enumerate(plan.members):
        fits, dynamics = fit_all(member, mapper)
        members.append(
            Fitted(
                member,
                fits,
                dynamics,
                judge_all(member, fits, dynamics, mapper),
                past[number] if past else {},
            )
        )
    return average_fits(plan, members)


def past_forecasts(folds: Sequence[Plan]) -> Forecasts:
    return {
        (fold.fitted_years[1], one.population, one.sex): project_until(
            fold, one, own, fold.projected_years[-1]
        ).rates
        for fold in folds
        for one, own in projectable(*fit_all(fold))
    }


def judge_all(
    plan: Plan, fits: Sequence[Fit], dynamics: dict[str, Dynamics], mapper: Mapper = one_by_one
) -> list[Outcome]:
    usable = by_population(plan, [one for one, _ in projectable(fits, dynamics)])
    judged = mapper([job(name, judge, plan, own, dynamics[name]) for name, own in usable.items()])
    projected = {one.subject for own in usable.values() for one in own}
    return [not_projected([one for one in fits if one.subject not in projected]), *judged]


def best_estimates(plan: Plan) -> Outcome:
    """The best estimates and the verdict on them, without paths or the tables of the fit."""
    fits, dynamics = fit_all(plan)
    parts = [
        best_estimate_tables(plan, one, project_best(plan, one, own))
        for one, own in projectable(fits, dynamics)
    ]
    parts += [judged.tables for judged in judge_all(plan, fits, dynamics)]
    return Outcome(gather(parts, ("rates", "life_expectancy")))


def compute(plan: Plan, mapper: Mapper = one_by_one) -> Outcome:
    fits, dynamics = fit_all(plan, mapper)
    members = projectable(fits, dynamics)
    projected = mapper([job(one.subject, project_member, plan, one, own) for one, own in members])
    judged = judge_all(plan, fits, dynamics, mapper)
    valued = mapper([job("portfolio", value_portfolio, plan, members)] if plan.portfolio else [])
    outcome = with_failures_first(assemble(plan, fits, dynamics, [*judged, *projected, *valued]))
    if plan.challenger and members:
        with blamed_on_challenger():
            (theirs,) = mapper([job(plan.challenger.model.name, best_estimates, plan.challenger)])
        outcome = with_challenger(outcome, plan, theirs)
    if not plan.study.outputs.capital_refits or not members:
        return outcome
    usable = by_population(plan, [one for one, _ in members])
    jobs = [job(name, value_at_risk, plan, own, dynamics[name]) for name, own in usable.items()]
    return add_value_at_risk(outcome, mapper(jobs))
