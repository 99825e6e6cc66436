"""The tables of one population and sex that need no quantiles: rates, life tables and indexes."""

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.outputs.tables import Tables, build, join
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection import life_table
from qxflow.models.projection.best_estimate import BestEstimate
from qxflow.models.projection.observed import observed_rates
from qxflow.models.projection.rates import Rates
from qxflow.models.projection.simulate import Simulation
from qxflow.planning.plan import Plan

_BOUNDS = {"lower_95": -1.959963984540054, "lower_80": -1.2815515655446004}
_BOUNDS |= {"upper_80": 1.2815515655446004, "upper_95": 1.959963984540054}
_STANDARD_SHOCK = 0.8


def best_estimate_tables(plan: Plan, fit: Fit, best: BestEstimate) -> Tables:
    tables = _rate_tables(plan, fit, best)
    if plan.has_life_tables:
        tables |= _life_tables(plan, fit, best.rates.single())
        tables["observed_life_expectancy"] = _observed_table(plan, fit, best)
    return tables


def _observed_table(plan: Plan, fit: Fit, best: BestEstimate) -> pa.Table:
    """Give the observed life expectancies of the years whose cells are all there, whatever their weight."""
    window, ages = plan.window, np.array(plan.study.outputs.ages)
    place = window.place_of(fit.population, fit.sex)
    whole = (window.kept[place] & ~window.missing(place)).all(axis=0)[fit.surface.years - window.years[0]]
    rates = observed_rates(fit, best.rates, fit.surface.seen[0]).single().only(whole)
    forces = rates.forces() if whole.any() else np.zeros((len(rates.all_ages), 0))
    lives = np.column_stack([life_table.life_expectancy(forces[row:]) for row in ages - fit.ages[0]])
    keys = {"population": fit.population, "sex": fit.sex, "year": rates.years[:, None], "age": ages}
    return build("observed_life_expectancy", **keys, value=lives)


def _rate_tables(plan: Plan, fit: Fit, best: BestEstimate) -> Tables:
    shown = best.rates.years <= plan.projected_years[-1]
    who = {"population": fit.population, "sex": fit.sex}

    def cells(rates: Rates) -> dict[str, object]:
        keys = {"year": rates.years[:, None], "age": rates.all_ages}
        return {**who, **keys, "mx": rates.forces().T, "qx": rates.probabilities().T}

    years = best.rates.years[shown, None]
    projected = years > plan.last_data_year(fit.population)
    raw = best.unsmoothed.only(shown).forces().T if plan.study.projection.smoothing else None
    tables = {
        "rates": build("rates", **cells(best.rates.only(shown)), projected=projected, mx_raw=raw),
        "jump_off": build("jump_off", **cells(best.starts)),
    }
    if plan.split:
        single = cells(best.rates.only(shown).single())
        tables["single_age_rates"] = build("single_age_rates", **single, projected=projected)
    if best.improvements is not None:
        later = years[:, 0] > plan.fitted_years[0]
        values = {"improvement": best.improvements[:, shown].T[later], "projected": projected[later]}
        tables["improvements"] = build("improvements", **who, year=years[later], age=fit.ages, **values)
    return tables


def _life_tables(plan: Plan, fit: Fit, rates: Rates) -> Tables:
    forces = rates.forces()
    columns = np.flatnonzero(rates.years <= plan.projected_years[-1])
    ages, interest = np.array(plan.study.outputs.ages), plan.study.outputs.interest
    cohorts = [life_table.along_cohorts(forces, row, columns) for row in ages - fit.ages[0]]
    period = np.column_stack(
        [life_table.life_expectancy(forces[row:, columns]) for row in ages - fit.ages[0]]
    )
    cohort = np.column_stack([life_table.life_expectancy(met) for met in cohorts])
    annuities = np.column_stack([life_table.annuity(met, interest) for met in cohorts])
    # The value-at-risk is that of the year after the data, and the standard shock stands beside it.
    stressed = (
        plan.projected_years[0] if plan.study.outputs.capital_refits else plan.study.outputs.valuation_year
    )
    first = stressed - rates.years[0]
    shocked = np.array([life_table.annuity(_STANDARD_SHOCK * met[:, first], interest) for met in cohorts])
    keys = {
        "population": fit.population,
        "sex": fit.sex,
        "year": rates.years[columns, None],
        "age": ages,
    }
    bases = [
        build("life_expectancy", **keys, basis=b, best_estimate=e)
        for b, e in (("period", period), ("cohort", cohort))
    ]
    now = keys | {"year": stressed}
    return {
        "life_expectancy": join("life_expectancy", bases),
        "annuities": build("annuities", **keys, best_estimate=annuities),
        "capital": build(
            "capital", **now, annuity=annuities[first], standard_shock=shocked / annuities[first] - 1
        ),
    }


def _steps_shown(plan: Plan, fit: Fit, role: str, last_label: int) -> int:
    return max(plan.projected_years[-1] - int(fit.ages[0]) * (role == "cohort") - last_label, 0)


def index_table(plan: Plan, fit: Fit, dynamics: Dynamics, best: BestEstimate) -> pa.Table:
    parts = []
    for component, rows, _ in dynamics.places():
        first = component.series[0]
        if first.sex != fit.sex:
            continue
        steps = _steps_shown(plan, fit, first.role, int(first.labels[-1]))
        spread = component.standard_deviation(steps + 1, dynamics.covariance[rows, rows])[:steps]
        spread = plan.family.index_spread(fit, first, spread)
        for place, series in enumerate(component.series):
            keys = {"population": fit.population, "sex": fit.sex, "series": series.name}
            central = best.central[series.name][:steps]
            bounds = {name: central + z * spread[:, place] for name, z in _BOUNDS.items()}
            labels = series.labels[-1] + 1 + np.arange(steps)
            parts.append(build("indexes", **keys, label=series.labels, projected=False, value=series.values))
            parts.append(build("indexes", **keys, label=labels, projected=True, value=central, **bounds))
    return join("indexes", parts)


def path_table(
    plan: Plan, fit: Fit, dynamics: Dynamics, best: BestEstimate, simulation: Simulation
) -> pa.Table:
    count, parts = min(plan.study.outputs.stored_paths, simulation.rates.count), []
    if plan.study.projection.uncertainty == "historical":
        years = np.arange(simulation.rates.first_year, plan.projected_years.stop)
        who = {"population": fit.population, "sex": fit.sex, "path": np.arange(count)[:, None], "year": years}
        for name, values in simulation.deviations.items():
            parts.append(
                build("paths", **who, series=f"{name}_{fit.sex}", value=values[: len(years), :count].T)
            )
        return join("paths", parts)
    for series in dynamics.series:
        if series.sex == fit.sex:
            steps = _steps_shown(plan, fit, series.role, int(series.labels[-1]))
            values = best.central[series.name][:steps] + simulation.deviations[series.name][:steps, :count].T
            keys = {
                "series": series.name,
                "path": np.arange(count)[:, None],
                "year": series.labels[-1] + 1 + np.arange(steps),
            }
            parts.append(build("paths", population=fit.population, sex=fit.sex, **keys, value=values))
    return join("paths", parts)
