"""Effective draws a CPU second of Bayesian Lee-Carter on France, start-up included, each in a new process."""

import json
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, in_new_process, plan_of
from qxflow.families.bayesian import sample_posterior
from qxflow.families.surfaces import surface_of
from qxflow.models.bayesian.summary import diagnose
from qxflow.planning.plan import Plan

FRANCE = {"data.ages": [50, 90], "data.years": [1970, 2007], "model.estimator": "bayesian"}


def _ours(plan: Plan) -> list[np.ndarray]:
    drawn = sample_posterior(plan.model, plan, surface_of(plan, "male"))
    return [drawn.terms["a"], drawn.terms["b"], drawn.terms["k"][..., 1:], drawn.drift, drawn.root[..., 0]]


def _default(plan: Plan) -> list[np.ndarray]:
    """The model as one would first write it, with NUTS as it comes: 4 chains of 1,000 + 1,000."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()
    deaths, exposure = (plan.window.values[name][0, 0] for name in ("deaths", "exposure"))
    ages, years = deaths.shape

    def model() -> None:
        a = numpyro.sample("a", distributions.Normal(0, 10).expand([ages]))
        b = numpyro.sample("b", distributions.Dirichlet(jnp.ones(ages)))
        drift = numpyro.sample("drift", distributions.Normal(0, np.sqrt(10)))
        sigma = numpyro.sample("sigma", distributions.Exponential(0.1))
        k = numpyro.sample(
            "k", distributions.ImproperUniform(distributions.constraints.real, (), (years - 1,))
        )
        path = jnp.concatenate([jnp.zeros(1), k])
        numpyro.factor("walk", distributions.Normal(drift, sigma).log_prob(jnp.diff(path)).sum())
        log_rates = a[:, None] + b[:, None] * path
        numpyro.factor("deaths", (deaths * log_rates - exposure * jnp.exp(log_rates)).sum())

    chains = MCMC(
        NUTS(model),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    chains.run(jax.random.PRNGKey(1))
    drawn = chains.get_samples(group_by_chain=True)
    return [np.asarray(drawn[name]).reshape(4, 1000, -1) for name in ("a", "b", "k", "drift", "sigma")]


def rows(data: Path) -> Iterator[Row]:
    ours, default = (in_new_process("sampling", data, name) for name in ("ours", "default"))
    if (np.abs(np.subtract(ours["mean"], default["mean"])) > 0.25 * np.array(default["sd"])).any():
        sys.exit("The two posteriors differ, so the times mean nothing.")
    job, rate, slow = "Bayesian Lee-Carter, effective draws a CPU second", ours["rate"], default["rate"]
    yield Row(job, f"{rate:.0f}", target="at least 250", met=rate >= 250)
    ratio = f"{rate / slow:.0f} times as many"
    yield Row(job, f"{rate:.0f}", f"NumPyro's defaults: {slow:.1f}", ratio, "at least 20", rate >= 20 * slow)


if __name__ == "__main__":
    # On one core, XLA's idle threads add nothing to either side's CPU time.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    terms = {"ours": _ours, "default": _default}[sys.argv[2]](
        plan_of(Path(sys.argv[1], "france_males.csv"), FRANCE)
    )
    seconds = time.process_time()
    found = diagnose(np.concatenate(terms, axis=-1))
    summary = {name: found[name].tolist() for name in ("mean", "sd")}
    print(json.dumps(summary | {"rate": found["ess_bulk"].min() / seconds}))
