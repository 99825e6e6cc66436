"""What the model leaves unexplained, as a level that moves over time.

Each year's residuals are summarised by a few numbers: a line through knots some years of age apart. That
summary is taken to be a random walk, seen through year-to-year noise. Both covariances come from how fast
the summaries of the window move apart, and a Kalman filter then gives the level at the jump-off.
"""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.fit import Fit

_KNOT_SPACING = 15


@dataclass(frozen=True)
class ResidualLevel:
    """`basis` is (age, knot). The rest is by knot, estimated from a window of `span` years."""

    basis: Floats
    level: Floats
    level_error: Floats
    yearly_step: Floats
    yearly_noise: Floats
    span: int


def residual_level(fit: Fit) -> ResidualLevel:
    basis = _hat_functions(fit.ages)
    expected, variance = fit.moments()
    counted = np.flatnonzero((fit.weights > 0).any(axis=0) & (fit.surface.years <= fit.jump_off_year))
    years, year_weights = fit.surface.years[counted], fit.surface.year_weights[counted]
    used = fit.weights[:, counted] > 0
    information = np.einsum("xi,xt,xj->tij", basis, np.where(used, variance[:, counted], 0), basis)
    score = np.where(used, (fit.surface.events[0] - expected)[:, counted], 0).T @ basis
    summaries = (np.linalg.pinv(information, hermitian=True) @ score[:, :, None])[:, :, 0]
    # A down-weighted year counts for that share of its residuals, as it does in the dynamics.
    summaries *= (year_weights / year_weights.max())[:, None]
    step, noise = _step_and_noise(summaries, years)

    level, error = np.zeros(basis.shape[1]), summaries.T @ summaries / len(years)
    floor = 1e-10 * np.eye(len(level))
    for summary, gap in zip(summaries, np.diff(years, prepend=years[0]), strict=True):
        error = error + gap * step
        gain = np.linalg.solve(error + noise + floor, error).T
        level, error = level + gain @ (summary - level), error - gain @ error
    return ResidualLevel(
        basis, level, _positive((error + error.T) / 2), step, noise, int(years[-1] - years[0])
    )


def _hat_functions(ages: Ints) -> Floats:
    count = min(len(ages), max(2, round((ages[-1] - ages[0]) / _KNOT_SPACING) + 1))
    knots = np.unique(ages[np.abs(ages[:, None] - np.linspace(ages[0], ages[-1], count)).argmin(axis=0)])
    return np.column_stack([np.interp(ages, knots, unit) for unit in np.eye(len(knots))])


def _step_and_noise(summaries: Floats, years: Ints) -> tuple[Floats, Floats]:
    """Match the mean squared change over each lag to what a walk and white noise would show.

    The fit has already removed a mean and, nearly, a line from the residuals. The expected changes allow
    for that; without it the walk would look smaller than it is.
    """
    time = (years - years[0]).astype(float)
    line = np.column_stack([np.ones(len(time)), time])
    detrend = np.eye(len(time)) - line @ np.linalg.pinv(line)
    walk = np.minimum.outer(time, time)
    expected, observed = [], []
    for lag in range(1, max(2, len(time) // 3) + 1):
        change = detrend[lag:] - detrend[:-lag]
        moved = change @ summaries
        # Long lags overlap, so they hold fewer independent changes.
        weight = 1 / (len(change) * lag)
        expected.append([weight * np.trace(change @ walk @ change.T), weight * (change**2).sum()])
        observed.append(weight * moved.T @ moved)
    step = _positive(
        np.tensordot(np.linalg.pinv(np.array(expected))[0], np.array(observed), axes=1), observed[0]
    )
    return step, _positive((observed[0] - expected[0][0] * step) / expected[0][1], observed[0])


def _positive(matrix: Floats, like: Floats | None = None) -> Floats:
    """The nearest covariance matrix, with distances measured against the variances of `like`."""
    scale = np.sqrt(np.abs((matrix if like is None else like).diagonal())) + 1e-12
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
