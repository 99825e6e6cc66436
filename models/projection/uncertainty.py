"""What independent yearly shocks leave out: errors of estimation, a wandering trend, and the unexplained.

A window of a few decades shows how wrong a projection can be for a decade or so. Carried on for a lifetime,
its estimates give paths that no population has followed. So their effect levels off, and an error in the
trend of the size that long histories show takes over.
"""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats, matrix_root, stream
from qxflow.models.dynamics.component import Component
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.information import FAINT, reach
from qxflow.models.projection.historical import TREND_ERROR, young_share
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.residual_level import residual_level
from qxflow.models.projection.trend import ShockPosterior

# The window's estimates count in full for this many years, and then halve in as many.
TRUSTED_YEARS = 10


def _ahead(pending: Floats, steps: int) -> Floats:
    """The expected number of years since the data ended, at each step from the first that is `pending`."""
    return np.cumsum(np.concatenate([pending, np.ones(steps - len(pending))]))


def _trust(ahead: Floats) -> Floats:
    return 0.5 ** np.maximum(ahead / TRUSTED_YEARS - 1, 0)


def add_estimation_error(
    dynamics: Dynamics, deviations: dict[str, Floats], seed: int, yearly: bool, coefficients: bool = True
) -> None:
    """Let each path's trend swing slowly, and give it its own coefficients and shock variance."""
    for component, _, places in dynamics.places():
        first = component.series[0]
        if first.name not in deviations:
            continue
        steps, paths = deviations[first.name].shape
        error, spread = np.zeros((steps, len(component.series), paths)), np.ones(paths)
        if first.role != "cohort":
            error += component.respond(_swings(component, steps, paths, seed))
        if coefficients:
            error += _coefficient_error(
                component, dynamics.coefficient_covariance[places, places], steps, paths, seed
            )
            freedom = max(len(component.residuals) - first.missing - component.coefficients.shape[1], 3)
            chances = stream(seed, first.owner, first.name, "variance").chisquare(freedom, paths)
            spread = np.sqrt(freedom / chances)
        ahead = _ahead(first.pending, steps)
        share = (np.diff(ahead, prepend=0) * _trust(ahead))[:, None, None]
        error = share * error if yearly else np.cumsum(share * np.diff(error, axis=0, prepend=0), axis=0)
        for place, series in enumerate(component.series):
            deviations[series.name] = spread * (deviations[series.name] + error[:, place])


def _coefficient_error(component: Component, covariance: Floats, steps: int, paths: int, seed: int) -> Floats:
    """Through the central path's derivative: exact for a drift, and an unlucky root cannot explode."""
    first, root = component.series[0], matrix_root(covariance)
    settled = max(first.settled, int(first.labels[0]) + component.process.p + component.process.d)
    component = replace(component, series=tuple(series.until(settled) for series in component.series))
    central, slopes = component.central(steps), np.zeros((steps, len(component.series), len(root)))
    for number, direction in enumerate(root.T):
        nudged = component.coefficients + 1e-4 * direction.reshape(component.coefficients.shape)
        slopes[:, :, number] = (component.central(steps, nudged) - central) / 1e-4
    return slopes @ normal_draws(seed, (first.owner, first.name, "coefficients"), len(root), paths)


def _swings(component: Component, steps: int, paths: int, seed: int) -> Floats:
    swings = np.zeros((steps, len(component.series), paths))
    for place, (series, shocks) in enumerate(zip(component.series, component.residuals.T, strict=True)):
        ends = np.flatnonzero(series.weights[-len(shocks) :] >= FAINT) + 1
        if len(ends) > 1:
            seen = ShockPosterior(shocks[: ends[-1]], np.diff(ends, prepend=0))
            swings[:, place] = seen.swings((series.owner, series.name, "swing"), steps, paths, seed)
    return swings


def add_unexplained(fit: Fit, paths: RatePaths, jump_off: str, seed: int) -> None:
    """The error of the fit, what it leaves unexplained, and the trend's error after the trusted years."""
    residual = residual_level(fit)
    pending = 1 - reach(fit.information.years)[fit.surface.years <= fit.jump_off_year]
    ahead = pending.sum() + np.arange(1, paths.steps + 1)
    trust = _trust(ahead)
    elapsed = pending.sum() + np.cumsum(trust)
    paths.refits = (fit.sampling_error, elapsed) if fit.sampling_error else None
    # A fitted jump-off ignores the estimated level, so all of that level is error too.
    start = residual.level_error + (np.outer(residual.level, residual.level) if jump_off == "fitted" else 0)

    def draws(part: str, covariance: Floats, count: int) -> Floats:
        """(count, knot, path)"""
        root, name = matrix_root(covariance), (fit.population, fit.sex, "unexplained", part)
        root = root[:, root.any(axis=0)]
        normal = normal_draws(seed, name, count * root.shape[1], paths.count)
        return root @ normal.reshape(count, root.shape[1], paths.count)

    (level,), values = draws("level", start, 1), draws("steps", residual.yearly_step, paths.steps)
    # The fit took the walk's mean step in the window for a trend, and will go on applying it.
    (mistaken_trend,) = draws("trend", residual.yearly_step / residual.span, 1)
    for step, noise in enumerate(draws("noise", residual.yearly_noise, paths.steps)):
        level += trust[step] * values[step]
        values[step] = level + noise + elapsed[step] * mistaken_trend
    paths.drivers += [(residual.basis[:, knot], values[:, knot]) for knot in range(len(level))]

    late = TREND_ERROR * np.maximum(ahead - TRUSTED_YEARS, 0)
    for name, loading in (("all ages", np.ones(len(fit.ages))), ("young ages", young_share(fit.ages))):
        paths.drivers.append(
            (loading, np.outer(late, normal_draws(seed, ("late trend", name), 1, paths.count)))
        )
