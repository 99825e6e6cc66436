"""Project one population and sex: best estimate, simulation, and their tables."""

import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.outputs import verdict
from qxflow.data_contracts.outputs.coherence import check_band
from qxflow.data_contracts.outputs.tables import build, join
from qxflow.models.arrays import Floats
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection import outcomes
from qxflow.models.projection.best_estimate import BestEstimate
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.period_lives import period_life_expectancies
from qxflow.models.projection.quantiles import quantiles
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.simulate import Simulation
from qxflow.planning.plan import Plan
from qxflow.stages.manifest import fingerprint
from qxflow.stages.outcome import Outcome
from qxflow.stages.projection_tables import best_estimate_tables, index_table, path_table
from qxflow.store import cache

log = logging.getLogger("qxflow")


def simulate(plan: Plan, fit: Fit, dynamics: Dynamics, cached: bool = False) -> Outcome:
    """Give one population and sex its tables. With `cached`, they are first looked up by content."""
    key = cached and fingerprint(plan, "simulate", fit.population, fit.sex)
    if key and (content := cache.recall(key)):
        log.info("Reusing the cached simulation of %s", fit.subject)
        return Outcome.from_bytes(content)
    outcome = _projected(plan, fit, dynamics)
    if key:
        cache.remember(key, outcome.to_bytes())
    return outcome


def project_best(plan: Plan, fit: Fit, dynamics: Dynamics, year: int | None = None) -> BestEstimate:
    """Make the best estimate far enough for cohort values in `year`, by default the last projected one."""
    return plan.family.project(plan, fit, dynamics, plan.lifetime_end(year or plan.projected_years[-1]))


def project_paths(
    plan: Plan,
    fit: Fit,
    dynamics: Dynamics,
    best: BestEstimate,
    sampling: Sampling,
    last_year: int | None = None,
) -> Simulation:
    """Simulate paths up to a year, by default as far as the study's outputs need."""
    ends = [plan.projected_years[-1], *map(plan.lifetime_end, plan.study.outputs.cohort_years)]
    return plan.family.simulate(plan, fit, dynamics, best, sampling, last_year or max(ends))


def _projected(plan: Plan, fit: Fit, dynamics: Dynamics) -> Outcome:
    best = project_best(plan, fit, dynamics)
    tables = best_estimate_tables(plan, fit, best) | {"indexes": index_table(plan, fit, dynamics, best)}
    sampling, checks = plan.sampling, []
    if sampling.paths:
        simulation = project_paths(plan, fit, dynamics, best, sampling)
        tables["quantiles"], lives = _quantile_table("quantiles", plan, fit, simulation.rates)
        tables["paths"] = path_table(plan, fit, dynamics, best, simulation)
        checks = [check for key, lived in lives.items() for check in check_band(fit, best.rates, *key, lived)]
        tables["verdict"] = verdict.as_table(checks)
        if sampling.uncertainty == "full":
            simulation = project_paths(plan, fit, dynamics, best, replace(sampling, uncertainty="process"))
            tables["process_quantiles"], _ = _quantile_table("process_quantiles", plan, fit, simulation.rates)
    return Outcome(tables, (*best.remarks, *verdict.warnings_of(checks)))


def _quantile_table(
    name: str, plan: Plan, fit: Fit, rates: RatePaths
) -> tuple[pa.Table, dict[tuple[int, int], Floats]]:
    """Give the quantiles, and each path's cohort life expectancy by age in the first year that has them."""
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
        lives = lives or {(age, year): by_path for age, by_path in zip(ages, lived, strict=True)}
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
