"""The projection that a portfolio's basis leans on."""

from dataclasses import dataclass

from qxflow._errors import StudyError, listing, suggest
from qxflow.data_contracts.inputs.portfolio import BySex, Portfolio
from qxflow.data_contracts.populations import population_key
from qxflow.models.portfolio.basis import Grid
from qxflow.models.projection.best_estimate import BestEstimate
from qxflow.models.projection.closing import LAST_AGE
from qxflow.models.projection.rates import Rates
from qxflow.planning.plan import Plan
from qxflow.stages.fit import Projectable

# In place of the population, in the tables of a study that has no national data.
WITHOUT_NATION = "portfolio"


@dataclass(frozen=True)
class National:
    """By sex: q, and its yearly improvement."""

    population: str
    rates: BySex
    scale: BySex
    last_data_year: int


def population_of(plan: Plan, portfolio: Portfolio, key: str = "basis.population") -> str:
    name, aliases = portfolio.basis.population, plan.study.data.aliases
    if not plan.study.data.sources:
        return WITHOUT_NATION
    if not plan.has_life_tables:
        raise StudyError(
            "A basis needs rates that are closed to age 120. Check data.ages and projection.closing."
        )
    if name is None and len(plan.targets) > 1:
        raise StudyError(
            f"The study projects {listing(plan.targets)}. Say whose projection the portfolio follows, with "
            f"{key}."
        )
    found = [
        target
        for target in plan.targets
        if name is None or population_key(target, aliases) == population_key(name, aliases)
    ]
    if not found:
        raise StudyError(f"{key}: the study projects no {name!r}. {suggest(str(name), plan.targets)}")
    return found[0]


def national_of(plan: Plan, members: Projectable, year: int) -> National:
    """`members` are one population's."""
    rates, scale = {}, {}
    for fit, dynamics in members:
        best = plan.family.project(plan, fit, dynamics, year + LAST_AGE)
        rates[fit.sex], scale[fit.sex] = _grid(best.rates), _improvements(best, fit.jump_off_year)
    population = members[0][0].population
    return National(population, rates, scale, plan.last_data_year(population))


def _grid(rates: Rates) -> Grid:
    single = rates.single()
    return Grid(single.all_ages, single.years, single.probabilities())


def _improvements(best: BestEstimate, jump_off_year: int) -> Grid:
    """Without the step to the jump-off, which is no improvement. An excess comes in full, and then fades."""
    rates = _grid(best.rates)
    assert rates.years is not None
    before = rates.values[:, :-1].copy()
    start = best.trend if best.trend.years[0] == jump_off_year else best.starts
    column = jump_off_year - rates.years[0]
    before[:, column] = _grid(start.between(jump_off_year, jump_off_year)).values[:, 0]
    # Smoothing over age brings a step of its own, in the first year that it acts on.
    column = best.trend.years[0] - rates.years[0]
    before[:, column] *= rates.values[:, column + 1] / _grid(best.unsmoothed).values[:, column + 1]
    return Grid(rates.ages, rates.years[1:], 1 - rates.values[:, 1:] / before)
