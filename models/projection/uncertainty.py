"""What independent yearly shocks leave out: errors of estimation, a wandering trend, and the unexplained.

A window of a few decades shows how wrong a projection can be for a decade or so. Carried on for a lifetime,
its estimates give paths that no population has followed. So their effect levels off, and errors of the size
that long histories show take over.
"""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats, matrix_root, stream
from qxflow.models.dynamics.component import Component
from qxflow.models.dynamics.paths import normal_draws, shared_draws
from qxflow.models.dynamics.series import series_name
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.information import FAINT, reach
from qxflow.models.projection.historical import TREND_ERROR, YEARLY_STEP, young_share
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.residual_level import hat_functions, residual_level
from qxflow.models.projection.trend import ShockPosterior

# The window's estimates count in full for so many years, and then halve with this half-life.
_TRUSTED_YEARS, _HALF_LIFE = 10, 3
# At most this share of a shock's variance is put down to the chance variation of the deaths.
_MOST_CHANCE = 0.75


def _ahead(pending: Floats, steps: int) -> Floats:
    """The expected number of years since the data ended, at each step from the first that is `pending`."""
    return np.cumsum(np.concatenate([pending, np.ones(steps - len(pending))]))


def _trust(ahead: Floats) -> Floats:
    return 0.5 ** np.maximum((ahead - _TRUSTED_YEARS) / _HALF_LIFE, 0)


def _felt(ahead: Floats) -> int:
    """The steps that are worth drawing. After them, a shock has a millionth of its variance left."""
    return max(int((_trust(ahead) > 1e-3).sum()), 1)


def add_estimation_error(
    fit: Fit, dynamics: Dynamics, deviations: dict[str, Floats], seed: int, coefficients: bool = True
) -> None:
    """Let each path's trend swing slowly, give it its own coefficients and variance, and level it all off."""
    indexes = {series_name(index, fit.sex): index for index in fit.indexes}
    for component, rows, places in dynamics.places():
        first = component.series[0]
        if first.name not in deviations:
            continue
        all_steps, paths = deviations[first.name].shape
        steps = _felt(_ahead(first.pending, all_steps))
        error, spread = np.zeros((steps, len(component.series), paths)), np.ones(paths)
        if first.role != "cohort":
            error += component.respond(_swings(component, steps, paths, seed))
        if coefficients:
            error += _coefficient_error(
                component, dynamics.coefficient_covariance[places, places], steps, paths, seed
            )
            freedom = max(len(component.residuals) - first.missing - component.coefficients.shape[1], 3)
            chances = stream(seed, *first.stream, "variance").chisquare(freedom, paths)
            spread = np.sqrt(freedom / chances)
        ahead = _ahead(first.pending, all_steps)[:steps]
        shocks = np.stack([deviations[series.name][:steps] for series in component.series], axis=1)
        yearly = indexes[first.name].yearly
        if not yearly:
            shocks, error = (np.diff(levels, axis=0, prepend=0) for levels in (shocks, error))
        moves = (shocks + np.diff(ahead, prepend=0)[:, None, None] * error) * _trust(ahead)[:, None, None]
        moved = spread * (moves if yearly else np.cumsum(moves, axis=0))
        for place, series in enumerate(component.series):
            variance = dynamics.covariance[rows, rows][place, place]
            chance = 0 if yearly else min(indexes[series.name].chance_variance, _MOST_CHANCE * variance)
            own, deviation = moved[:, place], deviations[series.name]
            if chance:  # that part of a shock is gone the next year
                draws = normal_draws(seed, (*series.stream, "chance"), steps, paths)
                own *= np.sqrt(1 - chance / variance)
                deviation[:steps] = own + np.sqrt(chance) * _trust(ahead)[:, None] * draws
            else:
                deviation[:steps] = own
            deviation[steps:] = 0 if yearly else own[-1]


def _coefficient_error(component: Component, covariance: Floats, steps: int, paths: int, seed: int) -> Floats:
    """Through the central path's derivative: exact for a drift, and an unlucky root cannot explode."""
    first, root = component.series[0], matrix_root(covariance)
    settled = max(first.settled, int(first.labels[0]) + component.process.p + component.process.d)
    component = replace(component, series=tuple(series.until(settled) for series in component.series))
    central, slopes = component.central(steps), np.zeros((steps, len(component.series), len(root)))
    for number, direction in enumerate(root.T):
        nudged = component.coefficients + 1e-4 * direction.reshape(component.coefficients.shape)
        slopes[:, :, number] = (component.central(steps, nudged) - central) / 1e-4
    return slopes @ normal_draws(seed, (*first.stream, "coefficients"), len(root), paths)


def _swings(component: Component, steps: int, paths: int, seed: int) -> Floats:
    swings = np.zeros((steps, len(component.series), paths))
    for place, (series, shocks) in enumerate(zip(component.series, component.residuals.T, strict=True)):
        ends = np.flatnonzero(series.weights[-len(shocks) :] >= FAINT) + 1
        if len(ends) > 1:
            seen = ShockPosterior(shocks[: ends[-1]], np.diff(ends, prepend=0))
            swings[:, place] = seen.swings((*series.stream, "swing"), steps, paths, seed)
    return swings


def add_unexplained(fit: Fit, paths: RatePaths, jump_off: str, seed: int) -> Floats:
    """The error of the fit, what it leaves unexplained, and the errors of the long histories.

    The last become drivers. The others are returned, (step, knot, path), for `smooth_over_age`.
    """
    residual = residual_level(fit)
    pending = 1 - reach(fit.information.years)[fit.surface.years <= fit.jump_off_year]
    ahead = pending.sum() + np.arange(1, paths.steps + 1)
    trust = _trust(ahead)
    elapsed = pending.sum() + np.cumsum(trust)
    # A fitted jump-off ignores the estimated level, so all of that level is error too.
    start = residual.level_error + (np.outer(residual.level, residual.level) if jump_off == "fitted" else 0)

    def draws(part: str, covariance: Floats, count: int) -> Floats:
        """(count, knot, path)"""
        root, name = matrix_root(covariance), (fit.population, fit.sex, "unexplained", part)
        root = root[:, root.any(axis=0)]
        normal = normal_draws(seed, name, count * root.shape[1], paths.count)
        return root @ normal.reshape(count, root.shape[1], paths.count)

    (level,), felt = draws("level", start, 1), _felt(ahead)
    values = np.empty((paths.steps, *level.shape))
    values[:felt] = draws("steps", residual.yearly_step, felt)
    # The fit took the walk's mean step in the window for a trend, and will go on applying it.
    (mistaken_trend,) = draws("trend", residual.yearly_step / residual.span, 1)
    if errors := fit.sampling_error:  # the paths take the refits in turn
        taken, to_knots = np.arange(paths.count) % errors.level.shape[1], _to_knots(fit)
        level += (to_knots @ errors.level)[:, taken]
        mistaken_trend += (to_knots @ errors.trend)[:, taken]
    for step, noise in enumerate(draws("noise", residual.yearly_noise, felt)):
        level += trust[step] * values[step]
        values[step] = level + trust[step] * noise + elapsed[step] * mistaken_trend
    values[felt:] = level + elapsed[felt - 1] * mistaken_trend

    def shared(part: str, count: int = 1) -> Floats:
        return (shared_draws if count > 1 else normal_draws)(seed, ("history", part), count, paths.count)

    walk, (trend,) = (
        YEARLY_STEP * np.sqrt(1 - trust**2)[:, None] * shared("walk", paths.steps),
        shared("trend"),
    )
    for step, years in enumerate(np.diff(ahead, prepend=0)):  # by rows, which stay in the cache
        walk[step] += TREND_ERROR * years * trend + (walk[step - 1] if step else 0)
    paths.drivers.append((np.ones(len(fit.ages)), walk))
    # In the trusted years, the residual walks are the young ages' further error.
    paths.drivers.append((young_share(fit.ages), TREND_ERROR * (ahead - elapsed)[:, None] * shared("young")))
    return values


def smooth_over_age(fit: Fit, paths: RatePaths, values: Floats) -> None:
    """Keep only the broad shape of each error by age: a line through the knots of the residual level.

    From one age to the next, a loading's roughness is mostly chance. Multiplied by decades of shocks, it
    would send single ages far from their neighbours. The line keeps the effect on the number of deaths.
    """
    basis, to_knots = hat_functions(fit.ages), _to_knots(fit)
    sizes = to_knots @ np.column_stack([loading for loading, _ in paths.drivers])
    for step in range(paths.steps):
        values[step] += sizes @ np.array([own[step] for _, own in paths.drivers])
    paths.drivers = list(zip(basis.T, values.swapaxes(0, 1), strict=True))


def _to_knots(fit: Fit) -> Floats:
    """(knot, age): the least-squares line through the knots, each age counting by its deaths."""
    basis = hat_functions(fit.ages)
    weighted = basis.T * np.where(fit.weights > 0, fit.weights * fit.moments()[1], 0).sum(axis=1)
    return np.linalg.solve(weighted @ basis, weighted).astype(float)
