"""Simulated paths of one fit: its indexes, and the rates they imply."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qxflow.models.arrays import Floats, matrix_root, stream
from qxflow.models.dynamics.paths import normal_draws, shock_paths
from qxflow.models.dynamics.series import series_name
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit, Posterior
from qxflow.models.projection.best_estimate import BestEstimate, reach_of
from qxflow.models.projection.rate_paths import CohortPaths, RatePaths
from qxflow.models.projection.residual_level import residual_level
from qxflow.models.projection.uncertainty import wandering_drift, with_parameter_error


@dataclass(frozen=True)
class Sampling:
    paths: int
    seed: int
    full: bool = False


@dataclass(frozen=True)
class Simulation:
    """`deviations` are each series' distances from its central path, (step, path), after its last label."""

    deviations: dict[str, Floats]
    rates: RatePaths


def simulate(
    fit: Fit, dynamics: Dynamics, best: BestEstimate, jump_off: str, sampling: Sampling, last_year: int
) -> Simulation:
    first_year = fit.jump_off_year + 1
    base = best.predictor[:, first_year - best.years[0] : last_year - best.years[0] + 1]
    rates = RatePaths(fit.link, fit.ages, fit.surface.widths, first_year, base, sampling.paths)
    anchored = jump_off in ("observed", "given")
    if fit.posterior:
        deviations = _continue_draws(fit, fit.posterior, best, rates, sampling, anchored)
    else:
        deviations = shock_paths(dynamics, fit.sex, reach_of(fit, last_year), sampling.paths, sampling.seed)
        if sampling.full:
            deviations = with_parameter_error(dynamics, deviations, sampling.seed)
    if sampling.full:
        for series in dynamics.series:
            if series.sex == fit.sex and series.role == "period" and fit.kind == "level":
                deviations[series.name] += wandering_drift(
                    series, *deviations[series.name].shape, sampling.seed
                )
        _add_sampling_error(fit, rates)
        _add_unexplained(fit, rates, jump_off, sampling.seed)
    _add_indexes(fit, rates, deviations, anchored or fit.kind != "level")
    return Simulation(deviations, rates)


def _add_indexes(fit: Fit, rates: RatePaths, deviations: dict[str, Floats], anchored: bool) -> None:
    steps = rates.base.shape[1]
    for index in fit.indexes:
        values, last = deviations[series_name(index, fit.sex)], int(index.labels[-1])
        if fit.kind != "level":
            values = -np.cumsum(values, axis=0)
        if index.role == "cohort":
            cohort = CohortPaths(index.loading, last, np.vstack([np.zeros(rates.count), values]))
            rates.cohorts.append(cohort)
            if anchored:  # the jump-off rate is known, also where its cohort was not estimated
                at_jump_off = index.loading[:, None] * cohort.at(fit.jump_off_year - fit.ages, slice(None))
                rates.varying.append((-at_jump_off, np.ones((steps, 1))))
            continue
        if known := last - fit.jump_off_year:
            values = np.vstack([np.zeros((known, rates.count)), values])
        rates.drivers.append((index.loading, values))


def _add_sampling_error(fit: Fit, rates: RatePaths) -> None:
    if fit.sampling_error is None:
        return
    refit = np.arange(rates.count) % fit.sampling_error.level.shape[1]
    elapsed = np.arange(1.0, rates.base.shape[1] + 1)[:, None]
    for errors, growth in (
        (fit.sampling_error.level, np.ones_like(elapsed)),
        (fit.sampling_error.trend, elapsed),
    ):
        # Centred, so that the bootstrap widens the bands without moving them.
        rates.varying.append(((errors - errors.mean(axis=1, keepdims=True))[:, refit], growth))


def _add_unexplained(fit: Fit, rates: RatePaths, jump_off: str, seed: int) -> None:
    residual, steps = residual_level(fit), rates.base.shape[1]
    # A fitted jump-off ignores the estimated level, so all of that level is error too.
    start = residual.level_error + (jump_off == "fitted") * np.outer(residual.level, residual.level)
    knots, name = len(start), (fit.population, fit.sex, "unexplained")
    level = matrix_root(start) @ normal_draws(seed, (*name, "level"), knots, rates.count)
    values = normal_draws(seed, (*name, "steps"), steps * knots, rates.count).reshape(steps, knots, -1)
    step_root, noise_root = matrix_root(residual.yearly_step), matrix_root(residual.yearly_noise)
    noise = normal_draws(seed, (*name, "noise"), steps * knots, rates.count).reshape(steps, knots, -1)
    for step in range(steps):
        level += step_root @ values[step]
        values[step] = level + noise_root @ noise[step]
    rates.drivers += [(residual.basis[:, knot], values[:, knot]) for knot in range(knots)]


def _continue_draws(
    fit: Fit, posterior: Posterior, best: BestEstimate, rates: RatePaths, sampling: Sampling, anchored: bool
) -> dict[str, Floats]:
    """Each path continues one posterior draw, with that draw's a, b, last k, drift and sigma."""
    (index,), steps = fit.indexes, rates.base.shape[1]
    name = series_name(index, fit.sex)
    chosen = np.arange(sampling.paths) % posterior.drift.size

    def per_path(draws: Floats) -> Floats:
        return draws.swapaxes(0, 1).reshape(-1, *draws.shape[2:])[chosen].T

    shocks = per_path(posterior.sigma) * normal_draws(
        sampling.seed, (fit.population, name), steps, sampling.paths
    )
    last = per_path(posterior.k[:, :, -1])
    walk = last + np.cumsum(per_path(posterior.drift) + shocks, axis=0)
    level, loading = (
        per_path(posterior.a) - fit.level[:, None],
        per_path(posterior.b) - index.loading[:, None],
    )
    if anchored:
        level = -loading * last - np.outer(index.loading, last - index.values[-1])
    rates.varying += [(level, np.ones((steps, 1))), (loading, walk)]
    if posterior.size is not None:
        size = per_path(posterior.size)

        @lru_cache(maxsize=128)
        def noise(step: int, row: int) -> Floats:
            random = stream(sampling.seed, fit.population, fit.sex, "overdispersion", step, row)
            return np.log(np.maximum(random.standard_gamma(size) / size, 1e-300))

        rates.noise = noise
    return {name: walk - best.central[name][:steps, None]}
