"""The costly stages, with their results looked up by content first."""

import io
import logging
from typing import Any

import numpy as np

from qxflow.models.bayesian.summary import posterior_fit
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit, Posterior
from qxflow.planning.plan import Plan
from qxflow.stages import fit as fitting
from qxflow.stages import simulate
from qxflow.stages.manifest import fingerprint
from qxflow.stages.outcome import Outcome
from qxflow.store import cache

log = logging.getLogger("qxflow")


def project_member(plan: Plan, fit: Fit, dynamics: Dynamics) -> Outcome:
    key = fingerprint(plan, "simulate", fit.population, fit.sex)
    if key and (content := cache.recall(key)):
        log.info("Reusing the cached simulation of %s", fit.subject)
        return Outcome.from_bytes(content)
    outcome = simulate.project_member(plan, fit, dynamics)
    if key:
        cache.remember(key, outcome.to_bytes())
    return outcome


def fit(plan: Plan, job: fitting.FitJob, common: Fit | None) -> list[Fit]:
    """Only a sampled fit takes longer to make than to look up."""
    key = plan.study.model.estimator == "bayesian" and fingerprint(plan, "sample", job.population, job.sex)
    if key and (content := cache.recall(key)):
        log.info("Reusing the cached posterior of %s", job)
        surface = fitting.surface_of(plan, job.sex, job.population).between(*plan.fitted_years)
        return fitting.remarked(
            plan, [posterior_fit(plan.model, _unpacked(content), surface, plan.study.model.clip)]
        )
    fits = fitting.fit(plan, job, common)
    if key and (posterior := fits[0].posterior):
        cache.remember(key, _packed(posterior))
    return fits


def _packed(posterior: Posterior) -> bytes:
    arrays, packed = dict[str, Any](), io.BytesIO()
    for name, value in vars(posterior).items():
        if value is not None:
            arrays |= (
                {f"{name}.{term}": own for term, own in value.items()}
                if isinstance(value, dict)
                else {name: value}
            )
    np.savez(packed, **arrays)
    return packed.getvalue()


def _unpacked(content: bytes) -> Posterior:
    stored = np.load(io.BytesIO(content), allow_pickle=False)
    terms, cohorts = (
        {key.removeprefix(start): stored[key] for key in stored if key.startswith(start)}
        for start in ("terms.", "cohorts.")
    )
    return Posterior(
        terms, stored["drift"], stored["root"], cohorts, stored.get("size"), int(stored["divergences"])
    )
