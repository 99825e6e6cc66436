"""Gather the tables of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.outputs.tables import (
    ALWAYS,
    Tables,
    build,
    from_rows,
    gather,
    join,
    with_provisional,
)
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection.life_table import to_force
from qxflow.models.remarks import Remark, note
from qxflow.planning.plan import Plan
from qxflow.stages.outcome import Outcome


def input_tables(plan: Plan) -> Outcome:
    # What else lay in a folder is no fact about the data, and a rerun from snapshots could not repeat it.
    checks = from_rows("checks", [vars(f) for f in plan.findings if f.check not in ("files", "download")])
    told = [f.remark() for f in plan.findings if not f.passed or f.severity == "info"]
    tables = {"data": plan.window.table(), "checks": checks}
    tables |= {"nowcast": from_rows("nowcast", map(asdict, plan.nowcast_years))} if plan.nowcast_years else {}
    return Outcome(tables, (*told, *plan.remarks))


def assemble(
    plan: Plan, fits: Sequence[Fit], dynamics: Mapping[str, Dynamics], outcomes: Sequence[Outcome]
) -> Outcome:
    """Join the tables and remarks of the data, the fits, the dynamics and the later stages."""
    inputs = input_tables(plan)
    problems = [fit.problem or dynamics[fit.population].problem for fit in fits]
    parts = [
        inputs.tables,
        *(_fit_tables(plan, fit, problem) for fit, problem in zip(fits, problems, strict=True)),
    ]
    parts += [_dynamics_tables(name, system) for name, system in dynamics.items() if system.components]
    remarks = [
        Remark(f"not projected: {text}", fit.subject)
        for fit, text in zip(fits, problems, strict=True)
        if text
    ]
    sources: list[Dynamics | Fit | Outcome] = [*dynamics.values(), inputs, *fits, *outcomes]
    remarks += [remark for source in sources for remark in source.remarks]
    if clip := plan.study.model.clip:
        remarks.append(note(f"The {clip} oldest and the {clip} youngest cohorts have weight 0 (model.clip)."))
    tables = gather([*parts, *(outcome.tables for outcome in outcomes)], ALWAYS)
    if plan.study.nowcast or plan.window.provisional.any():
        tables = with_provisional(tables, plan.window.provisional_years)
    return Outcome(tables, tuple(remarks), partial=any(problems))


def _fit_tables(plan: Plan, fit: Fit, problem: str | None) -> Tables:
    who = {"population": fit.population, "sex": fit.sex}
    parameters = [
        build("parameters", **who, term=p.term, axis=p.axis, label=p.labels, value=p.values)
        for p in fit.parameters
    ]
    tables = {
        "fit": from_rows(
            "fit", [{**who, **asdict(fit.goodness), "converged": not problem, "problem": problem}]
        ),
        "parameters": join("parameters", parameters),
    }
    tables |= plan.family.tables(plan, fit)
    surface = fit.surface
    with np.errstate(all="ignore"):
        crude = np.where(surface.seen, surface.likelihood.crude(surface.events, surface.sizes), np.nan)[0]
        observed = crude if fit.link == "log" else -np.log1p(-crude) / surface.widths[:, None]
        fitted = np.where(fit.weights > 0, to_force(fit.link, fit.predictor, surface.widths), np.nan)
        pearson, standardised = fit.residuals()
    cells = {
        "weight": fit.weights,
        "observed": observed,
        "fitted": fitted,
        "pearson": pearson,
        "standardised": standardised,
    }
    keys = {"year": surface.years[:, None], "age": fit.ages}
    return tables | {
        "residuals": build("residuals", **who, **keys, **{name: grid.T for name, grid in cells.items()})
    }


def _dynamics_tables(population: str, dynamics: Dynamics) -> dict[str, pa.Table]:
    rows = []
    for (component, _, coefficients), loglik in zip(dynamics.places(), dynamics.logliks, strict=True):
        errors = np.sqrt(np.abs(dynamics.coefficient_covariance.diagonal()[coefficients])).reshape(
            component.coefficients.shape
        )
        for series, estimates, its_errors in zip(
            component.series, component.coefficients, errors, strict=True
        ):
            shared = {
                "population": population,
                "sex": series.sex,
                "series": series.name,
                "role": series.role,
                "process": str(component.process),
                "largest_root": component.largest_root(),
                "loglik": loglik,
                "first_label": int(series.labels[0]),
                "last_label": int(series.labels[-1]),
            }
            rows += [
                shared | {"coefficient": name, "estimate": estimate, "standard_error": error or None}
                for name, estimate, error in zip(component.names(), estimates, its_errors, strict=True)
            ] or [shared]
    names, sexes = (np.array([getattr(series, key) for series in dynamics.series]) for key in ("name", "sex"))
    spread = np.sqrt(dynamics.covariance.diagonal())
    with np.errstate(all="ignore"):
        correlation = dynamics.covariance / np.outer(spread, spread)
    pairs = {"sex": sexes[:, None], "series": names[:, None], "other_series": names}
    covariance = build(
        "covariance", population=population, **pairs, estimate=dynamics.covariance, correlation=correlation
    )
    return {"dynamics": from_rows("dynamics", rows), "covariance": covariance}
