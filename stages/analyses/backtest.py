"""Refit at past origins, and set the forecasts beside what then happened."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from qxflow._errors import StudyError, spans
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, Dataset
from qxflow.data_contracts.outputs.tables import build, gather, join
from qxflow.data_contracts.study import Study, changed
from qxflow.data_contracts.study.sections import JUMP_OFFS, BacktestSection
from qxflow.models.arrays import Floats
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection import life_table, outcomes
from qxflow.models.projection.closing import FITTED_AGES
from qxflow.models.projection.quantiles import quantiles
from qxflow.models.remarks import Remark, note
from qxflow.stages.analyses.scores import BAND, score
from qxflow.stages.assemble import input_tables
from qxflow.stages.dynamics import projectable
from qxflow.stages.outcome import Outcome
from qxflow.stages.pipeline import fit_all
from qxflow.stages.plan import Plan
from qxflow.stages.planning import make_plan
from qxflow.stages.resolve import model_changes
from qxflow.stages.simulate import project_best, project_paths, sampling_of


@dataclass(frozen=True)
class Fold:
    """`plan` holds no data after `origin`, so nothing computed from it can."""

    lookback: int | None
    origin: int
    plan: Plan

    def __str__(self) -> str:
        lookback = f", lookback {self.lookback}" if self.lookback else ""
        return f"{self.plan.model.name}{lookback}, origin {self.origin}"


def whole_window(study: Study) -> Study:
    """A lookback applies within each fold, so the data to draw folds from are not cut by it."""
    lookbacks = study.backtest.lookbacks or (study.data.lookback and [study.data.lookback]) or None
    return changed(study, {"data.lookback": None, "backtest.lookbacks": lookbacks})


def windows(settings: BacktestSection, first: int, last: int) -> list[tuple[int, int]]:
    """Each fold's first training year and its origin."""
    horizon, count = settings.horizon, last - first + 1
    roomy = (
        count - horizon
        if settings.scheme == "hold_out"
        else max(count - 3 * horizon, min(20, count - horizon))
    )
    opening = first - 1 + (settings.first_window or max([roomy, *(settings.lookbacks or ())]))
    if settings.origins:
        origins = sorted(settings.origins)
    elif settings.scheme == "sliding_by_one":
        origins = list(range(opening, last - horizon + 1))
    else:
        origins = list(range(opening, last, horizon))[: 1 if settings.scheme == "hold_out" else None]
    if not origins or origins[0] <= first or origins[-1] >= last:
        raise StudyError(
            f"The data, {first}-{last}, leave no room for this backtest: each origin needs years before it "
            "to fit and after it to score. Lower backtest.horizon or backtest.first_window, or move "
            "backtest.origins."
        )
    if settings.lookbacks and max(settings.lookbacks) > origins[0] - first + 1:
        raise StudyError(
            f"backtest.lookbacks: only {origins[0] - first + 1} years lie before the first origin, "
            f"{origins[0]}. Use shorter lookbacks or later origins, or start data.years earlier."
        )
    sliding = settings.scheme.startswith("sliding")
    return [(first + (origin - origins[0]) * sliding, origin) for origin in origins]


def make_folds(study: Study, whole: Plan, dataset: Dataset) -> list[Fold]:
    settings, data = study.backtest, whole.study.data
    if whole.study.projection.jump_off not in JUMP_OFFS:
        raise StudyError(
            "A backtest cannot use a jump-off file, which belongs to one year. Choose another "
            "projection.jump_off."
        )
    fixed: dict[str, object] = {
        "model.name": whole.model.name,
        "data.populations": data.populations,
        "data.sexes": data.sexes,
        "data.ages": data.ages,
    }
    # An excess and a validation block belong to the end of the data, which a fold must not know.
    fixed |= {"projection.excess": None, "model.validation_years": None, "outputs.capital_refits": 0}
    fixed |= {"outputs.valuation_year": None}
    fixed |= {"projection.paths": settings.paths, "outputs.cohort_years": [], "outputs.rate_ages": []}
    folds = []
    for name in settings.models or [whole.model.name]:
        for lookback in settings.lookbacks or [None]:
            for first, origin in windows(settings, *data.years):
                first = origin - lookback + 1 if lookback else first
                own = changed(study, fixed)
                own = changed(own, model_changes(own, name))
                years = {
                    "data.years": (first, origin),
                    "projection.horizon": min(settings.horizon, data.years[1] - origin),
                }
                if own.model.target_years:
                    years["model.target_years"] = (min(max(first, own.model.target_years[0]), origin), origin)
                plan = make_plan(changed(own, years), dataset)
                folds.append(Fold(lookback, origin, replace(plan, findings=())))
    return folds


def run_fold(fold: Fold, scored: Sequence[str]) -> Outcome:
    """The fold's forecasts of the populations that are scored, without the observations."""
    fits, dynamics = fit_all(fold.plan)
    fits = [fit for fit in fits if fit.population in scored]
    members = projectable(fits, dynamics)
    lost = {fit.subject for fit in fits} - {fit.subject for fit, _ in members}
    text = (
        f"no forecast from {fold}, which did not converge. Its scores rest on fewer cells than the others'."
    )
    parts = [part for fit, own in members for part in _forecasts(fold, fit, own)]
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
    bands = {measure: np.full((len(years), len(labels), 2), np.nan) for measure, (labels, _) in found.items()}
    if plan.study.projection.paths:
        rates = project_paths(plan, fit, dynamics, best, sampling_of(plan)).rates
        for step, year in enumerate(plan.projected_years):
            bands["qx"][step] = life_table.death_probability(
                quantiles(rates.year(year).forces(slice(None)), BAND), widths
            )
            if plan.closing:
                lived = outcomes.period_life_expectancies(rates, plan.closing, year, ages)
                bands["period_life_expectancy"][step] = quantiles(lived, BAND)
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
        )
        for m, (labels, values) in found.items()
    ]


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


def assemble_backtest(whole: Plan, folds: Sequence[Outcome]) -> Outcome:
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
    return Outcome(tables, tuple(remarks), any(fold.partial for fold in folds))
