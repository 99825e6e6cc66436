"""Sample a posterior with NumPyro's NUTS."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from qxflow.models.arrays import Floats, stream
from qxflow.models.bayesian.density import (
    DRIFT_VARIANCE,
    Problem,
    innovations,
    natural,
    potential,
)
from qxflow.models.bayesian.design import Data, Design
from qxflow.models.bayesian.whitening import compiled, whitened
from qxflow.models.fit import Posterior
from qxflow.models.process import Process

_compiling = threading.Lock()


@dataclass(frozen=True)
class SamplerOptions:
    """`draws` are kept in all, over the chains."""

    chains: int
    warmup: int
    draws: int
    seed: int
    thinning: int = 1
    acceptance: float = 0.9


@partial(compiled, static_argnums=(5, 6, 7))
def _run_chain(
    key: Any,
    start: Any,
    problem: Problem,
    thinning: int,
    acceptance: float,
    design: Design,
    warmup: int,
    draws: int,
) -> tuple[Any, Any]:
    initialise, advance = hmc(
        potential_fn_gen=lambda problem: partial(potential, design=design, problem=problem), algo="NUTS"
    )
    options = {"step_size": 0.3, "adapt_mass_matrix": False, "target_accept_prob": acceptance}
    state = initialise(start, warmup, **options, model_args=(problem,), rng_key=key)

    def move(_: int, carried: tuple[Any, Any]) -> tuple[Any, Any]:
        state = advance(carried[0], model_args=(problem,))
        return state, carried[1] | state.diverging

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state, diverged = jax.lax.fori_loop(0, thinning, move, (state, False))
        return state, (state.z, diverged)

    positions, diverging = jax.lax.scan(step, state, length=warmup + draws)[1]
    return positions[warmup:], diverging[warmup:].sum()


def sample(
    design: Design, data: Data, name: str, options: SamplerOptions, progress: Callable[[int], None]
) -> Posterior:
    """`name` chooses the random stream."""
    random, positions, divergences = stream(options.seed, name, "posterior"), [], 0
    with _compiling, jax.enable_x64(True):
        problem = whitened(design, data)
        for chain in range(options.chains):
            progress(chain + 1)
            key, start = (
                jax.random.PRNGKey(random.integers(2**31)),
                random.standard_normal(len(problem.centre)) / 2,
            )
            drawn, diverged = _run_chain(
                key,
                start,
                problem,
                options.thinning,
                options.acceptance,
                design,
                options.warmup,
                -(-options.draws // options.chains),
            )
            positions.append(np.asarray(drawn))
            divergences += int(diverged)
    at = natural(problem.centre + np.array(positions) @ problem.whitening.T, design, problem, np)
    indexes = np.stack([at.terms[str(part.index)] for part in design.periods], axis=-1)
    cohorts = {
        name: _cohort_process(at.terms[name], lags, at.sigmas[name], design.cohort, random)
        for name, lags in at.lags.items()
        if design.cohort
    }
    terms = {name: at.terms[name] for part in design.parts for name in (part.age, part.index) if name}
    size = np.exp(-at.log_inverse_size[..., 0]) if design.negative_binomial else None
    return Posterior(terms, _drifts(indexes, at.root, random), at.root, cohorts, size, divergences)


def _drifts(indexes: Floats, root: Floats, random: np.random.Generator) -> Floats:
    """The density integrates them out, so they are drawn afterwards, given the rest."""
    count, mean = indexes.shape[-2] - 1, np.diff(indexes, axis=-2).mean(axis=-2)[..., None]
    prior, noise = random.standard_normal((2, *mean.shape))
    prior, total = (
        np.sqrt(DRIFT_VARIANCE) * prior,
        np.eye(root.shape[-1]) + root @ root.mT / count / DRIFT_VARIANCE,
    )
    return (prior + np.linalg.solve(total, mean - prior - root @ noise / np.sqrt(count)))[..., 0]


def _cohort_process(
    index: Floats, lags: Floats, sigma: Floats, process: Process, random: np.random.Generator
) -> Floats:
    """Per draw: the constant, drawn given the rest, then the coefficients and sigma."""
    found, unit = np.zeros((*sigma.shape, process.p + 2)), np.arange(index.shape[-1]) ** float(process.d)
    for draw in np.ndindex(sigma.shape):
        shocks, _, weights = innovations(np.column_stack([index[draw], unit]), lags[draw], process, np)
        own, constant = shocks.T
        drawn = random.normal(own @ constant / (constant @ constant), sigma[draw] / np.linalg.norm(constant))
        found[draw] = [drawn * process.constant, *weights, sigma[draw]]
    return found
