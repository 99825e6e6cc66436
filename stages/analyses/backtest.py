"""Refit at past origins, and set the forecasts beside what then happened."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from qxflow._errors import spans
from qxflow.data_contracts.inputs.cells import AGE_SLOTS
from qxflow.data_contracts.outputs.tables import build, gather, join
from qxflow.models.arrays import Floats, stream
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.information import chance_of_last
from qxflow.models.projection import life_table
from qxflow.models.projection.closing import FITTED_AGES
from qxflow.models.projection.observable import as_observed, future_exposure
from qxflow.models.projection.period_lives import period_life_expectancies
from qxflow.models.projection.quantiles import quantiles
from qxflow.models.projection.rates import Rates
from qxflow.models.remarks import Remark, note
from qxflow.planning.plan import Plan
from qxflow.stages.analyses.folds import Fold
from qxflow.stages.analyses.scores import BAND, score
from qxflow.stages.analyses.stability import Update, stability_table
from qxflow.stages.assemble import input_tables
from qxflow.stages.fit import projectable
from qxflow.stages.outcome import Outcome
from qxflow.stages.pipeline import fit_all
from qxflow.stages.simulate import project_best, project_paths

# Drawing deaths costs more than all the rest, and a 95% band needs no more paths than this.
_OBSERVED_PATHS = 2000


def run_fold(fold: Fold, scored: Sequence[str]) -> Outcome:
    """The fold's forecasts of the populations that are scored, without the observations."""
    fits, dynamics = fit_all(fold.plan)
    fits = [fit for fit in fits if fit.population in scored]
    members = projectable(fits, dynamics)
    lost = {fit.subject for fit in fits} - {fit.subject for fit, _ in members}
    text = (
        f"no forecast from {fold}, which did not converge. Its scores rest on fewer cells than the others'."
    )
    parts = [part for fit, fit_dynamics in members for part in _forecasts(fold, fit, fit_dynamics)]
    return Outcome(
        {"forecasts": join("forecasts", parts)}, tuple(Remark(text, who) for who in sorted(lost)), bool(lost)
    )


def _forecasts(fold: Fold, fit: Fit, dynamics: Dynamics) -> list[pa.Table]:
    plan, widths, years = fold.plan, fit.surface.widths, np.array(fold.plan.projected_years)
    best = project_best(plan, fit, dynamics)
    forces, ages = (
        best.rates.between(years[0], years[-1]).forces(),
        list(plan.study.outputs.ages),
    )
    found = {"qx": (fit.ages, life_table.death_probability(forces[: len(widths)], widths))}
    if plan.closing:
        found["period_life_expectancy"] = (np.array(ages), _life_expectancies(forces, ages, fit.ages[0]))
    shape = {measure: (len(years), len(labels), 2) for measure, (labels, _) in found.items()}
    bands, observable = (
        {measure: np.full(size, np.nan) for measure, size in shape.items()} for _ in range(2)
    )
    if plan.study.projection.paths:
        rates = project_paths(plan, fit, dynamics, best, plan.sampling).rates
        exposure = _future_exposure(plan, fit, best.rates.between(years[0], years[-1]))
        for step, year in enumerate(plan.projected_years):
            path_forces = rates.year(year).forces(slice(None))
            bands["qx"][step] = life_table.death_probability(quantiles(path_forces, BAND), widths)
            if plan.closing:
                lived = period_life_expectancies(rates, plan.closing, year, ages)
                bands["period_life_expectancy"][step] = quantiles(lived, BAND)
            if exposure is None:
                continue
            random = stream(plan.study.projection.seed, fit.subject, "observable", year)
            path_forces = path_forces[:, :_OBSERVED_PATHS]
            crude = as_observed(path_forces, exposure[:, step], random)
            observable["qx"][step] = life_table.death_probability(quantiles(crude, BAND), widths)
            if plan.closing:
                # A year without deaths at a closing age is not scored. Here the path's own rate stands in.
                crude[-FITTED_AGES:] = np.where(
                    crude[-FITTED_AGES:] > 0, crude[-FITTED_AGES:], path_forces[-FITTED_AGES:]
                )
                lived = _life_expectancies(plan.closing.close(np.maximum(crude, 1e-12)), ages, fit.ages[0])
                observable["period_life_expectancy"][step] = quantiles(lived, BAND)
    keys: dict[str, object] = {
        "population": fit.population,
        "sex": fit.sex,
        "model": plan.model.name,
        "lookback": fold.lookback,
    }
    keys |= {"origin": fold.origin, "horizon": years[:, None] - fold.origin, "year": years[:, None]}
    return [
        build(
            "forecasts",
            **keys,
            measure=m,
            age=labels,
            forecast=values.T,
            lower=bands[m][..., 0],
            upper=bands[m][..., 1],
            observable_lower=observable[m][..., 0],
            observable_upper=observable[m][..., 1],
        )
        for m, (labels, values) in found.items()
    ]


def _future_exposure(plan: Plan, fit: Fit, ahead: Rates) -> Floats | None:
    """From each age's last exposure in the fold, which must not know the later ones. None for rates alone."""
    window = plan.window
    if window.basis != "counts":
        return None
    place = (window.sexes.index(fit.sex), window.populations.index(fit.population))
    known = window.kept[place] & np.isfinite(window.values["exposure"][place])
    last = (np.where(known, window.values["exposure"][place], 0) * chance_of_last(known.astype(float))).sum(
        axis=1
    )
    return future_exposure(last, ahead)


def _life_expectancies(forces: Floats, ages: Sequence[int], first_age: int) -> Floats:
    return np.array([life_table.life_expectancy(forces[age - first_age :]) for age in ages])


@np.errstate(all="ignore")
def _observed(whole: Plan, forecasts: pa.Table) -> Floats:
    """Crude q, and life expectancy from crude rates closed like the forecasts."""
    window, widths = whole.window, whole.window.widths[:, None]
    forces = np.where(window.kept, window.forces(), np.nan)
    by_age = np.full((2, *forces.shape[:2], AGE_SLOTS, forces.shape[3]), np.nan)
    by_age[0][:, :, window.ages] = np.where(
        window.kept, window.values.get("qx", -np.expm1(-widths * forces)), np.nan
    )
    ages = list(whole.study.outputs.ages)
    for member in np.ndindex(forces.shape[:2]) if whole.closing else ():
        assert whole.closing
        # A zero at the top ages has no logit, so that year has no observed life expectancy.
        closed = whole.closing.close(
            np.where(forces[member][-FITTED_AGES:].min(axis=0) > 0, np.maximum(forces[member], 1e-12), np.nan)
        )
        by_age[1][member][ages] = _life_expectancies(closed, ages, window.ages[0])
    frame = forecasts.select(["measure", "sex", "population", "age", "year"]).to_pandas()
    places = [
        frame[key].map({name: n for n, name in enumerate(names)})
        for key, names in (("sex", window.sexes), ("population", window.populations))
    ]
    return by_age[
        (frame.measure != "qx").to_numpy(int),
        places[0].to_numpy(int),
        places[1].to_numpy(int),
        frame.age,
        frame.year - window.years[0],
    ]


def assemble_backtest(whole: Plan, folds: Sequence[Outcome], updates: Sequence[Update] = ()) -> Outcome:
    forecasts = gather(fold.tables for fold in folds)["forecasts"]
    observed = _observed(whole, forecasts)
    forecasts = forecasts.set_column(
        forecasts.column_names.index("observed"), "observed", pa.array(observed, from_pandas=True)
    )
    inputs = input_tables(whole)
    remarks = [*(remark for fold in folds for remark in fold.remarks), *inputs.remarks]
    if unknown := int(np.isnan(observed).sum()):
        years = spans(forecasts["year"].to_numpy()[np.isnan(observed)])
        remarks.append(note(f"{unknown} forecasts in {years} have no observation, and were not scored."))
    tables = inputs.tables | {"forecasts": forecasts, "scores": score(forecasts.to_pandas())}
    if updates:
        tables["stability"] = stability_table(updates)
    return Outcome(tables, tuple(remarks), any(fold.partial for fold in folds))
