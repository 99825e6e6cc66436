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
from qxflow.models.projection.uncertainty import add_parameter_error, add_wandering_trends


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
        add_wandering_trends(dynamics, deviations, sampling.seed)
        if not fit.posterior:  # whose draws hold that error already
            add_parameter_error(dynamics, deviations, sampling.seed)
        rates.refits = fit.sampling_error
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


def _add_unexplained(fit: Fit, rates: RatePaths, jump_off: str, seed: int) -> None:
    residual, steps = residual_level(fit), rates.base.shape[1]
    # A fitted jump-off ignores the estimated level, so all of that level is error too.
    start = residual.level_error + (jump_off == "fitted") * np.outer(residual.level, residual.level)

    def draws(part: str, covariance: Floats, count: int) -> Floats:
        """(count, knot, path)"""
        root, name = matrix_root(covariance), (fit.population, fit.sex, "unexplained", part)
        root = root[:, root.any(axis=0)]
        normal = normal_draws(seed, name, count * root.shape[1], rates.count)
        return root @ normal.reshape(count, root.shape[1], rates.count)

    (level,), values = draws("level", start, 1), draws("steps", residual.yearly_step, steps)
    # The fit took the walk's mean step in the window for a trend, and will go on applying it.
    (mistaken_trend,) = draws("trend", residual.yearly_step / residual.span, 1)
    for step, noise in enumerate(draws("noise", residual.yearly_noise, steps)):
        level += values[step] + mistaken_trend
        np.add(level, noise, out=values[step])
    rates.drivers += [(residual.basis[:, knot], values[:, knot]) for knot in range(len(level))]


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
