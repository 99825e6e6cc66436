"""Sample Bayesian Lee-Carter with NumPyro's NUTS. Populations of one shape share one compilation."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc
from scipy.linalg import helmert

from qxflow.models.arrays import Floats, stream
from qxflow.models.bayesian.density import DRIFT_VARIANCE, Problem, natural, potential
from qxflow.models.fit import Posterior

_TARGET_ACCEPTANCE = 0.9
_compiling = threading.Lock()
# On arrays this small, XLA's highest level compiles for longer and can make slower code.
_compiled = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
_value_and_gradient = _compiled(jax.value_and_grad(potential))


@dataclass(frozen=True)
class SamplerOptions:
    """`draws` are kept in all, over the chains."""

    negative_binomial: bool
    chains: int
    warmup: int
    draws: int
    seed: int


@partial(_compiled, static_argnums=(3, 4))
def _run_chain(key: Any, start: Any, problem: Problem, warmup: int, draws: int) -> tuple[Any, Any]:
    initialise, advance = hmc(
        potential_fn_gen=lambda problem: partial(potential, problem=problem), algo="NUTS"
    )
    options = {"step_size": 0.3, "adapt_mass_matrix": False, "target_accept_prob": _TARGET_ACCEPTANCE}
    state = initialise(start, warmup, **options, model_args=(problem,), rng_key=key)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = advance(state, model_args=(problem,))
        return state, (state.z, state.diverging)

    positions, diverging = jax.lax.scan(step, state, length=warmup + draws)[1]
    return positions[warmup:], diverging[warmup:].sum()


def sample(
    data: tuple[Floats, Floats, Floats], name: str, options: SamplerOptions, progress: Callable[[int], None]
) -> Posterior:
    """`data` are deaths, exposure and weights, each (age, year). `name` chooses the random stream."""
    random, positions, divergences = stream(options.seed, name, "posterior"), [], 0
    with _compiling, jax.enable_x64(True):
        problem = _whitened(*data, options.negative_binomial)
        for chain in range(options.chains):
            progress(chain + 1)
            key, start = (
                jax.random.PRNGKey(random.integers(2**31)),
                random.standard_normal(len(problem.centre)) / 2,
            )
            drawn, diverged = _run_chain(
                key, start, problem, options.warmup, -(-options.draws // options.chains)
            )
            positions.append(np.asarray(drawn))
            divergences += int(diverged)
    at = natural(problem.centre + np.array(positions) @ problem.whitening.T, problem, np)
    steps, variance = at.k.shape[-1] - 1, np.exp(2 * at.log_sigma)
    precision = steps / variance + 1 / DRIFT_VARIANCE
    drift = random.normal(steps * at.mean_step / variance / precision, precision**-0.5)
    size = np.exp(-at.log_inverse_size[..., 0]) if options.negative_binomial else None
    return Posterior(at.a, np.exp(at.log_b), at.k, drift, np.sqrt(variance), size, divergences)


def _whitened(deaths: Floats, exposure: Floats, weights: Floats, negative_binomial: bool) -> Problem:
    """Rescale at a rough fit, find the mode, do both again there, and whiten by the last Hessian."""
    ages, years = deaths.shape
    events, sizes = weights * deaths, weights * exposure
    a, b = np.log((events.sum(axis=1) + 0.5) / sizes.sum(axis=1)), np.full(ages, 1 / ages)
    seen = np.flatnonzero(sizes.sum(axis=0))
    k = np.interp(
        np.arange(years), seen, ages * np.log((events.sum(axis=0) + 0.5) / (np.exp(a) @ sizes + 0.5))[seen]
    )
    a, k = a + b * k[0], k - k[0]
    tail = np.log([np.diff(k).std() + 1e-3, *([1e-3] if negative_binomial else [])])
    for _ in range(2):
        expected = exposure * np.exp(a[:, None] + np.outer(b, k))
        damping = weights / (1 + expected * (np.exp(tail[1]) if negative_binomial else 0))
        rescaling = _rescaling(k, b**2 @ (damping * expected), b @ (damping * (deaths - expected)))
        position = np.concatenate(
            [a + b * k.mean(), np.log(b[:-1] / b[-1]), [k[-1] / (years - 1)], np.zeros(years - 2), tail]
        )
        problem = Problem(
            deaths, exposure, weights, *rescaling, np.zeros(len(position)), np.eye(len(position))
        )
        position, whitening = _mode(position, problem)
        at = natural(position, problem, np)
        a, b, k, tail = at.a, np.exp(at.log_b), at.k, position[-len(tail) :]
    return problem._replace(centre=position, whitening=whitening)


def _rescaling(k: Floats, information: Floats, score: Floats) -> tuple[Floats, Floats, Floats]:
    """Contrasts of k in which its Gaussian likelihood, level and slope aside, is diagonal."""
    years = len(k)
    contrasts = np.vstack([np.zeros(years - 2), np.cumsum(helmert(years - 1).T, axis=0)])
    line = np.column_stack([np.ones(years), np.arange(years)])
    weighted = information[:, None] * line
    rest = np.eye(years) - weighted @ np.linalg.solve(line.T @ weighted, line.T)
    quadratic, rotation = np.linalg.eigh(contrasts.T @ (rest * information) @ contrasts)
    rotated = contrasts @ rotation
    return rotated, rotated.T @ rest @ (information * k + score), np.maximum(quadratic, 0)


def _mode(position: Floats, problem: Problem) -> tuple[Floats, Floats]:
    """Damped Newton steps. Returns the mode, and a root of the inverse Hessian there."""
    on_device = jax.device_put(problem)

    def evaluate(point: Floats) -> tuple[float, Floats]:
        value, gradient = _value_and_gradient(point, on_device)
        return float(value), np.asarray(gradient)

    value, gradient = evaluate(position)
    for _ in range(60):
        hessian = (
            np.array([evaluate(position + 1e-5 * unit)[1] - gradient for unit in np.eye(len(position))])
            / 1e-5
        )
        scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-6)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scale, scale))
        root = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))
        step = -root @ (root.T @ gradient)
        if -step @ gradient < 1e-3:
            break
        step /= max(1, np.abs(step).max() / 2)
        for _ in range(20):
            if (trial := evaluate(position + step))[0] < value:
                position, (value, gradient) = position + step, trial
                break
            step /= 2
        else:
            break
    return position, root
