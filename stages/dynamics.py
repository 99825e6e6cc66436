"""Estimate a population's dynamics from its usable fits."""

from collections.abc import Sequence
from dataclasses import replace

from qxflow.models.dynamics.stability import stability_warnings
from qxflow.models.dynamics.system import Dynamics, estimate_dynamics
from qxflow.models.fit import Fit
from qxflow.planning.plan import Plan


def by_population(plan: Plan, fits: Sequence[Fit]) -> dict[str, list[Fit]]:
    """The fits that can be projected."""
    found = {
        name: [fit for fit in fits if fit.population == name and not fit.problem] for name in plan.targets
    }
    return {name: own for name, own in found.items() if own}


def estimate(plan: Plan, fits: Sequence[Fit]) -> Dynamics:
    if fits[0].posterior:
        from qxflow.models.bayesian.summary import posterior_dynamics

        return posterior_dynamics(fits, plan.cohort_process(fits[0].sex))
    dynamics = estimate_dynamics(fits, plan.dynamics_options(fits[0].population))
    return replace(dynamics, remarks=(*dynamics.remarks, *stability_warnings(dynamics)))


def projectable(fits: Sequence[Fit], dynamics: dict[str, Dynamics]) -> list[tuple[Fit, Dynamics]]:
    return [
        (fit, dynamics[fit.population])
        for fit in fits
        if not fit.problem and not dynamics[fit.population].problem
    ]
