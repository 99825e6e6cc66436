"""Project one population and sex: best estimate, simulation, and their tables."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from qxflow._errors import spans
from qxflow.data_contracts.outputs.tables import Tables, build, join
from qxflow.models.arrays import Floats
from qxflow.models.bayesian.walk import walk_of
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection import life_table, outcomes
from qxflow.models.projection.best_estimate import BestEstimate, best_estimate
from qxflow.models.projection.closing import CEILING, FITTED_AGES, LAST_AGE
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.forecasters import forecaster_of
from qxflow.models.projection.quantiles import quantiles
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.rates import Rates
from qxflow.models.projection.simulate import Simulation, simulate
from qxflow.models.remarks import Remark
from qxflow.stages.outcome import Outcome
from qxflow.stages.plan import Plan

_BOUNDS = {"lower_95": -1.959963984540054, "lower_80": -1.2815515655446004}
_BOUNDS |= {"upper_80": 1.2815515655446004, "upper_95": 1.959963984540054}
_STANDARD_SHOCK = 0.8


def lifetime_end(plan: Plan, year: int) -> int:
    """The last year that the life tables of `year` reach."""
    return year + LAST_AGE - min(plan.study.outputs.ages) if plan.closing else year


def project_best(plan: Plan, fit: Fit, dynamics: Dynamics, year: int | None = None) -> BestEstimate:
    """Far enough for cohort values in `year`, by default the last projected one."""
    last = lifetime_end(plan, year or plan.projected_years[-1])
    return best_estimate(forecaster_of(fit, dynamics), plan.assumptions(fit.population, fit.sex), last)


def project_paths(
    plan: Plan, fit: Fit, dynamics: Dynamics, best: BestEstimate, sampling: Sampling
) -> Simulation:
    ends = [plan.projected_years[-1], *(lifetime_end(plan, year) for year in plan.study.outputs.cohort_years)]
    jump_off = plan.assumptions(fit.population, fit.sex).jump_off
    return simulate(forecaster_of(fit, dynamics), best, jump_off, sampling, max(ends))


def sampling_of(plan: Plan) -> Sampling:
    projection = plan.study.projection
    return Sampling(projection.paths, projection.seed, projection.uncertainty)


def project_member(plan: Plan, fit: Fit, dynamics: Dynamics) -> Outcome:
    best = project_best(plan, fit, dynamics)
    forces = best.rates.forces()
    tables = _rate_tables(plan, fit, best) | {"indexes": _index_table(plan, fit, dynamics, best)}
    if plan.closing:
        tables |= _life_tables(plan, fit, best, forces)
    sampling = sampling_of(plan)
    if sampling.paths:
        simulation = project_paths(plan, fit, dynamics, best, sampling)
        tables["quantiles"] = _quantile_table("quantiles", plan, fit, simulation.rates)
        tables["paths"] = _path_table(plan, fit, dynamics, best, simulation)
        if sampling.uncertainty == "full":
            simulation = project_paths(plan, fit, dynamics, best, replace(sampling, uncertainty="process"))
            tables["process_quantiles"] = _quantile_table("process_quantiles", plan, fit, simulation.rates)
    return Outcome(tables, (*best.remarks, *_doubts(plan, fit, best, forces)))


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
    if best.improvements is not None:
        later = years[:, 0] > plan.fitted_years[0]
        values = {"improvement": best.improvements[:, shown].T[later], "projected": projected[later]}
        tables["improvements"] = build("improvements", **who, year=years[later], age=fit.ages, **values)
    return tables


def _life_tables(plan: Plan, fit: Fit, best: BestEstimate, forces: Floats) -> Tables:
    columns = np.flatnonzero(best.rates.years <= plan.projected_years[-1])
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
    first = stressed - best.rates.years[0]
    shocked = np.array([life_table.annuity(_STANDARD_SHOCK * met[:, first], interest) for met in cohorts])
    keys = {
        "population": fit.population,
        "sex": fit.sex,
        "year": best.rates.years[columns, None],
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


def _index_table(plan: Plan, fit: Fit, dynamics: Dynamics, best: BestEstimate) -> pa.Table:
    parts = []
    for component, rows, _ in dynamics.places():
        first = component.series[0]
        if first.sex != fit.sex:
            continue
        steps = _steps_shown(plan, fit, first.role, int(first.labels[-1]))
        spread = component.standard_deviation(steps + 1, dynamics.covariance[rows, rows])[:steps]
        if fit.posterior:  # each draw has its own last index and its own drift
            walk = walk_of(fit)
            ahead = walk.last[..., None] + walk.drift[..., None] * np.arange(1, steps + 1)
            spread = np.hypot(spread, ahead.std(axis=(0, 1))[:, None])
        for place, series in enumerate(component.series):
            keys = {"population": fit.population, "sex": fit.sex, "series": series.name}
            central = best.central[series.name][:steps]
            bounds = {name: central + z * spread[:, place] for name, z in _BOUNDS.items()}
            labels = series.labels[-1] + 1 + np.arange(steps)
            parts.append(build("indexes", **keys, label=series.labels, projected=False, value=series.values))
            parts.append(build("indexes", **keys, label=labels, projected=True, value=central, **bounds))
    return join("indexes", parts)


def _quantile_table(name: str, plan: Plan, fit: Fit, rates: RatePaths) -> pa.Table:
    outputs, closing = plan.study.outputs, plan.closing
    ages, rate_ages = list(outputs.ages), list(outputs.rate_ages)
    found: dict[str, dict[int, Floats]] = {}

    def keep(measure: str, year: int, values: Floats) -> None:
        found.setdefault(measure, {})[year] = quantiles(values, outputs.probabilities)

    for year in plan.years_projected_for(fit.population):
        if rate_ages:
            keep("mx", year, outcomes.forces_at(rates, closing, year, rate_ages))
        if closing:
            keep(
                "period_life_expectancy", year, outcomes.period_life_expectancies(rates, closing, year, ages)
            )
    for year in (outputs.cohort_years) if closing else ():
        assert closing
        lived, paid = outcomes.cohort_values(rates, closing, year, ages, outputs.interest)
        keep("cohort_life_expectancy", year, lived)
        keep("annuity", year, paid)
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
    return join(name, parts)


def _path_table(
    plan: Plan, fit: Fit, dynamics: Dynamics, best: BestEstimate, simulation: Simulation
) -> pa.Table:
    count, parts = min(plan.study.outputs.stored_paths, simulation.rates.count), []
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


def _doubts(plan: Plan, fit: Fit, best: BestEstimate, forces: Floats) -> list[Remark]:
    remarks, fitted = [], forces[: len(fit.ages)]
    first, last = (year - best.rates.years[0] for year in (plan.projected_years[0], plan.projected_years[-1]))
    growth = np.log(fitted[:, last] / fitted[:, first])
    # Tripling, or falling by 15% a year throughout, has no precedent outside wars.
    if len(wild := fit.ages[(growth > np.log(3)) | (growth < -0.15 * max(last - first, 10))]):
        text = (
            f"the best estimate more than triples, or all but vanishes, by {plan.projected_years[-1]} at "
            f"age {spans(wild)}."
        )
        remarks.append(
            Remark(f"{text} Check the fit and the dynamics before using those rates.", fit.subject)
        )
    if plan.closing:
        if len(capped := best.rates.years[: last + 1][(fitted[-FITTED_AGES:, : last + 1] >= 1).any(axis=0)]):
            text = (
                f"closing took rates of 1 or more as {CEILING} in {spans(capped)}. End data.ages near 90 to "
                "avoid that."
            )
            remarks.append(Remark(text, fit.subject))
        if len(
            falling := best.rates.years[: last + 1][
                plan.closing.line(fitted[-FITTED_AGES:, : last + 1])[1] > 0
            ]
        ):
            text = f"the closed rates fall with age in {spans(falling)}, which overstates life expectancy."
            remarks.append(Remark(f"{text} Check the last {FITTED_AGES} fitted ages.", fit.subject))
    return remarks
