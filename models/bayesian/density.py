"""The posterior of Lee-Carter, in coordinates where it is close to a standard normal.

The drift is integrated out. The steps of k split into their mean and orthonormal contrasts, and each
contrast is standardised by its approximate posterior given sigma. That exact change of variables removes
the funnel between sigma and k that traps samplers on small populations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln

LEVEL_VARIANCE, DRIFT_VARIANCE, SIGMA_MEAN = 100.0, 10.0, 10.0


class Problem(NamedTuple):
    """Data (age, year), the rotated contrasts with their linear and quadratic terms, and the whitening."""

    deaths: Any
    exposure: Any
    weights: Any
    contrasts: Any
    linear: Any
    quadratic: Any
    centre: Any
    whitening: Any


class Natural(NamedTuple):
    a: Any
    log_b: Any
    k: Any
    mean_step: Any
    contrasts: Any
    precision: Any
    log_sigma: Any
    log_inverse_size: Any


def natural(position: Any, problem: Problem, xp: Any = jnp) -> Natural:
    """From centred a, log ratios of b, mean step, standardised contrasts, log sigma and any log 1/phi."""
    ages, years = problem.deaths.shape
    ratios, rest = position[..., ages : 2 * ages - 1], position[..., 2 * ages - 1 :]
    mean_step, standard, log_sigma = rest[..., :1], rest[..., 1 : years - 1], rest[..., years - 1 : years]
    padded = xp.concatenate([ratios, xp.zeros_like(mean_step)], axis=-1)
    log_b = padded - xp.log(xp.exp(padded).sum(axis=-1, keepdims=True))
    precision = problem.quadratic + xp.exp(-2 * log_sigma)
    contrasts = problem.linear / precision + standard / xp.sqrt(precision)
    k = mean_step * xp.arange(years) + contrasts @ problem.contrasts.T
    a = position[..., :ages] - xp.exp(log_b) * k.mean(axis=-1, keepdims=True)
    return Natural(a, log_b, k, mean_step[..., 0], contrasts, precision, log_sigma[..., 0], rest[..., years:])


def potential(whitened: Any, problem: Problem) -> Any:
    """Minus the log posterior density, up to a constant."""
    at = natural(problem.centre + problem.whitening @ whitened, problem)
    steps, variance = len(at.k) - 1, jnp.exp(2 * at.log_sigma)
    log_rate = at.a[:, None] + jnp.exp(at.log_b)[:, None] * at.k
    expected = problem.exposure * jnp.exp(log_rate)
    if at.log_inverse_size.size:
        log_inverse, deaths = at.log_inverse_size[0], problem.deaths
        size = jnp.exp(-log_inverse)
        cells = gammaln(deaths + size) - gammaln(size) + deaths * (log_inverse + log_rate)
        cells -= (deaths + size) * jnp.log1p(expected / size)
        density = log_inverse - 0.5 / size**2
    else:
        cells, density = problem.deaths * log_rate - expected, 0.0
    spread = DRIFT_VARIANCE + variance / steps
    density += (problem.weights * cells).sum() - at.a @ at.a / (2 * LEVEL_VARIANCE)
    density -= (at.mean_step**2 / spread + jnp.log(spread)) / 2
    density -= at.contrasts @ at.contrasts / (2 * variance) + (steps - 1) * at.log_sigma
    density -= jnp.exp(at.log_sigma) / SIGMA_MEAN
    return -(density + at.log_b.sum() + at.log_sigma - jnp.log(at.precision).sum() / 2)
