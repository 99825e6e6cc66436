"""Project one population and sex: best estimate, simulation, and their tables."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.outputs import verdict
from qxflow.data_contracts.outputs.coherence import check_band
from qxflow.data_contracts.outputs.tables import build, join
from qxflow.models.arrays import Floats
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.information import chance_of_last
from qxflow.models.projection import outcomes
from qxflow.models.projection.average import MixedPaths, mean_estimate, owners_of
from qxflow.models.projection.best_estimate import BestEstimate, best_estimate
from qxflow.models.projection.closing import LAST_AGE
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.forecasters import forecaster_of
from qxflow.models.projection.period_lives import period_life_expectancies
from qxflow.models.projection.quantiles import quantiles
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.simulate import Simulation, simulate
from qxflow.planning.plan import Plan
from qxflow.stages.outcome import Outcome
from qxflow.stages.projection_tables import best_estimate_tables, index_table, path_table


@dataclass(frozen=True)
class Member:
    """One model of an average, for one population and sex. One that is `left_out` says why, and has weight
    0.
    """

    plan: Plan
    fit: Fit
    dynamics: Dynamics | None
    weight: float
    left_out: str | None


@dataclass(frozen=True)
class AverageFit(Fit):
    members: tuple[Member, ...] = ()

    def used(self) -> tuple[list[tuple[Plan, Fit, Dynamics]], Floats]:
        found = [(own.plan, own.fit, own.dynamics) for own in self.members if own.weight and own.dynamics]
        return found, np.array([own.weight for own in self.members if own.weight])


def lifetime_end(plan: Plan, year: int) -> int:
    """The last year that the life tables of `year` reach."""
    return year + LAST_AGE - min(plan.study.outputs.ages) if plan.has_life_tables else year


def project_best(plan: Plan, fit: Fit, dynamics: Dynamics, year: int | None = None) -> BestEstimate:
    """Far enough for cohort values in `year`, by default the last projected one."""
    return project_until(plan, fit, dynamics, lifetime_end(plan, year or plan.projected_years[-1]))


def project_until(plan: Plan, fit: Fit, dynamics: Dynamics, last_year: int) -> BestEstimate:
    if isinstance(fit, AverageFit):
        members, weights = fit.used()
        found = {own[0].model.name: project_until(*own, last_year) for own in members}
        return mean_estimate(found, weights, fit.jump_off_year)
    return best_estimate(forecaster_of(fit, dynamics), plan.assumptions(fit.population, fit.sex), last_year)


def project_paths(
    plan: Plan,
    fit: Fit,
    dynamics: Dynamics,
    best: BestEstimate,
    sampling: Sampling,
    last_year: int | None = None,
) -> Simulation:
    ends = [plan.projected_years[-1], *(lifetime_end(plan, year) for year in plan.study.outputs.cohort_years)]
    if isinstance(fit, AverageFit):
        return _mixture(fit, best, sampling, last_year or max(ends))
    jump_off = plan.assumptions(fit.population, fit.sex).jump_off
    sampling = replace(sampling, deaths=_deaths_from_65(plan, fit))
    return simulate(forecaster_of(fit, dynamics), best, jump_off, sampling, last_year or max(ends))


def _mixture(fit: AverageFit, best: BestEstimate, sampling: Sampling, last_year: int) -> Simulation:
    (members, weights), paths = fit.used(), {}
    owners = owners_of(weights, sampling.paths)
    for number, member in enumerate(members):
        if count := int((owners == number).sum()):
            own = replace(sampling, paths=count)
            if sampling_of(member[0]).uncertainty == "historical":  # it may have no other
                own = replace(own, uncertainty="historical")
            paths[number] = project_paths(*member, project_until(*member, last_year), own, last_year).rates
    return Simulation({}, MixedPaths(best.rates.between(fit.jump_off_year + 1, last_year), paths, owners))


def _deaths_from_65(plan: Plan, fit: Fit) -> float:
    """In the last year that counts, and at 16 ages at least. Rates alone tell no deaths."""
    window = plan.window
    if window.basis != "counts":
        return np.inf
    deaths = window.values["deaths"][window.sexes.index(fit.sex), window.populations.index(fit.population)]
    last = np.nan_to_num(deaths[:, fit.surface.years - window.years[0]]) * chance_of_last(
        fit.information.cells
    )
    return max(float(last[fit.ages >= min(65, fit.ages[-1] - 15)].sum()), 1)


def sampling_of(plan: Plan) -> Sampling:
    projection = plan.study.projection
    return Sampling(projection.paths, projection.seed, projection.uncertainty)


def project_member(plan: Plan, fit: Fit, dynamics: Dynamics) -> Outcome:
    best = project_best(plan, fit, dynamics)
    tables = best_estimate_tables(plan, fit, best) | {"indexes": index_table(plan, fit, dynamics, best)}
    sampling, checks = sampling_of(plan), []
    if sampling.paths:
        simulation = project_paths(plan, fit, dynamics, best, sampling)
        tables["quantiles"], lives = _quantile_table("quantiles", plan, fit, simulation.rates)
        tables["paths"] = path_table(plan, fit, dynamics, best, simulation)
        checks = [check for key, own in lives.items() for check in check_band(fit, best.rates, *key, own)]
        tables["verdict"] = verdict.as_table(checks)
        if sampling.uncertainty == "full":
            simulation = project_paths(plan, fit, dynamics, best, replace(sampling, uncertainty="process"))
            tables["process_quantiles"], _ = _quantile_table("process_quantiles", plan, fit, simulation.rates)
    return Outcome(tables, (*best.remarks, *verdict.warnings_of(checks)))


def _quantile_table(
    name: str, plan: Plan, fit: Fit, rates: RatePaths
) -> tuple[pa.Table, dict[tuple[int, int], Floats]]:
    """Also every path's cohort life expectancy by age, in the first year that has them."""
    outputs, single = plan.study.outputs, rates.single()
    closing = single.best.closing
    ages, rate_ages = list(outputs.ages), list(outputs.rate_ages)
    found: dict[str, dict[int, Floats]] = {}
    lives: dict[tuple[int, int], Floats] = {}

    def keep(measure: str, year: int, values: Floats) -> None:
        found.setdefault(measure, {})[year] = quantiles(values, outputs.probabilities)

    for year in plan.years_projected_for(fit.population):
        if rate_ages:
            keep("mx", year, outcomes.forces_at(rates, plan.closing, year, rate_ages))
        if closing:
            keep("period_life_expectancy", year, period_life_expectancies(single, closing, year, ages))
    for year in (outputs.cohort_years) if closing else ():
        assert closing
        lived, paid = outcomes.cohort_values(single, closing, year, ages, outputs.interest)
        keep("cohort_life_expectancy", year, lived)
        keep("annuity", year, paid)
        lives = lives or {(age, year): own for age, own in zip(ages, lived, strict=True)}
    parts = [
        build(
            name,
            population=fit.population,
            sex=fit.sex,
            measure=measure,
            year=np.array(list(by_year))[:, None, None],
            age=np.array(rate_ages if measure == "mx" else ages)[:, None],
            probability=np.array(outputs.probabilities),
            value=np.array(list(by_year.values())),
        )
        for measure, by_year in found.items()
    ]
    return join(name, parts), lives
