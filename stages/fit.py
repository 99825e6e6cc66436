"""Fit a plan's model, and estimate each population's dynamics. The model's family says how."""

import logging
from collections.abc import Mapping, Sequence

from qxflow.families.base import FitJob, FittedComponent
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.planning.plan import Plan
from qxflow.stages.manifest import fingerprint
from qxflow.store import cache

log = logging.getLogger("qxflow")
# Each fit that can be projected, with its population's dynamics.
Projectable = Sequence[tuple[Fit, Dynamics]]


def fit_common(plan: Plan, sex: str) -> Fit:
    """Fit the trend that all populations share."""
    return plan.family.fit_common(plan, sex)


def fit(
    plan: Plan, job: FitJob, common: Fit | None, components: Sequence[FittedComponent], cached: bool
) -> list[Fit]:
    """Fit one job. With `cached`, a sampled fit is first looked up by the content of its plan."""
    family = plan.family
    key = cached and family.is_sampled and fingerprint(plan, "sample", job.population, job.sex)
    if key and (content := cache.recall(key)):
        log.info("Reusing the cached posterior of %s", job)
        return family.unpack(plan, job, content)
    fits = family.fit(plan, job, common, components)
    if key and (content := family.pack(fits)):
        cache.remember(key, content)
    return fits


def estimate(plan: Plan, fits: Sequence[Fit]) -> Dynamics:
    """Estimate the time series of one population, over all its sexes and indexes at once."""
    return plan.family.estimate(plan, fits)


def by_population(plan: Plan, fits: Sequence[Fit]) -> dict[str, list[Fit]]:
    """Group the fits that converged, and leave out a population that has none."""
    grouped = {
        name: [fit for fit in fits if fit.population == name and not fit.problem] for name in plan.targets
    }
    return {name: sound for name, sound in grouped.items() if sound}


def projectable(fits: Sequence[Fit], dynamics: Mapping[str, Dynamics]) -> list[tuple[Fit, Dynamics]]:
    """Pair each fit with its dynamics, where both converged."""
    return [
        (fit, dynamics[fit.population])
        for fit in fits
        if not fit.problem and not dynamics[fit.population].problem
    ]
