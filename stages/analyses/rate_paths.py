"""The simulated rates of chosen paths, made again from a run's snapshots and seed."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from qxflow._errors import QxflowError, StudyError
from qxflow.data_contracts.outputs.tables import build
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection.life_table import death_probability
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study
from qxflow.stages.fit import projectable
from qxflow.stages.ingest import ingest_snapshots
from qxflow.stages.pipeline import fit_all
from qxflow.stages.simulate import project_best, project_paths
from qxflow.store.record import StoredRun


def reproduced(run: StoredRun) -> tuple[Plan, list[tuple[Fit, Dynamics]]]:
    """The run's plan and fits, once they are seen to give its stored rates."""
    study = Study.model_validate(run.manifest["study"])
    plan, stored = make_plan(study, ingest_snapshots(study, run)), run.frame("rates")
    members = list(projectable(*fit_all(plan)))
    for fit, dynamics in members:
        of_fit = stored[(stored.population == fit.population) & (stored.sex == fit.sex)]
        again = (
            project_best(plan, fit, dynamics).rates.between(0, plan.projected_years[-1]).forces().T.ravel()
        )
        if len(again) != len(of_fit) or not np.allclose(again, of_fit.mx, rtol=1e-6, atol=0):
            raise QxflowError(
                f"This software no longer reproduces run {run.id}, so its paths and later years would "
                f"differ. "
                "Use a rerun instead."
            )
    return plan, members


def rate_paths(run: StoredRun, chosen: Sequence[int]) -> Iterator[pa.Table]:
    """A table per population, sex and year."""
    count = run.manifest["study"]["projection"]["paths"]
    if not chosen or min(chosen) < 0 or max(chosen) >= count:
        raise StudyError(f"--paths: this run has {count:,} paths, numbered from 0.")
    plan, members = reproduced(run)
    for fit, dynamics in members:
        yield from paths_of(plan, fit, dynamics, chosen)


def paths_of(
    plan: Plan,
    fit: Fit,
    dynamics: Dynamics,
    chosen: Sequence[int],
    ages: Collection[int] | None = None,
    years: Collection[int] | None = None,
) -> Iterator[pa.Table]:
    """Yield for each projected year the rates of the chosen paths, by default at all ages."""
    best = project_best(plan, fit, dynamics)
    rates = project_paths(plan, fit, dynamics, best, replace(plan.sampling, paths=max(chosen) + 1)).rates
    all_ages = best.rates.all_ages
    rows = np.isin(all_ages, all_ages if ages is None else list(ages))
    widths = np.ones_like(all_ages) if plan.closing else fit.surface.widths
    keys = {"population": fit.population, "sex": fit.sex, "path": np.array(chosen)[:, None]}
    for year in plan.years_projected_for(fit.population):
        if years is None or year in years:
            forces = rates.year(year).all_forces()[rows][:, list(chosen)]
            qx = death_probability(forces, widths[rows])
            yield build("rate_paths", **keys, year=year, age=all_ages[rows], mx=forces.T, qx=qx.T)
