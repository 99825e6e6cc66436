"""What the model leaves unexplained, as a level that moves over time.

Each year's residuals are summarised by a few numbers: a line through knots some years of age apart. That
summary is taken to be a random walk, seen through year-to-year noise. Both covariances come from how fast
the summaries of the window move apart, and a Kalman filter then gives the level at the jump-off.
"""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.fit import Fit
from qxflow.models.information import FAINT, layers, usual

_KNOT_SPACING = 15


@dataclass(frozen=True)
class ResidualLevel:
    """`basis` is (age, knot). The rest is by knot, estimated from a window of `span` years."""

    basis: Floats
    level: Floats
    level_error: Floats
    yearly_step: Floats
    yearly_noise: Floats
    span: float


def residual_level(fit: Fit) -> ResidualLevel:
    """The mean over the layers of the years."""
    basis, known = hat_functions(fit.ages), fit.surface.years <= fit.jump_off_year
    years, weights = fit.surface.years[known], (fit.information.years * fit.weights.any(axis=0))[known]
    summaries = _summaries(fit, basis)[known]
    chances, found = [], []
    for chance, level in layers(weights):
        chances.append(chance)
        found.append(_filtered(summaries[weights >= level], years[weights >= level], fit.jump_off_year))
    means = (np.average(parts, axis=0, weights=chances) for parts in zip(*found, strict=True))
    mean, error, step, noise, span = means
    return ResidualLevel(basis, mean, error, step, noise, float(span))


def _summaries(fit: Fit, basis: Floats) -> Floats:
    """(year, knot). Where a year lacks some ages, their usual residuals stand in."""
    information, surface = fit.information, fit.surface
    _, expected, variance = surface.likelihood.moments(
        fit.predictor + information.correction, surface.sizes[0]
    )
    score = surface.events[0] - expected
    there = information.cells / np.maximum(information.cells.max(axis=0), 1e-300)
    counted = there * (fit.weights > 0)
    own_score, own_variance = (np.where(counted > 0, counted * cells, 0) for cells in (score, variance))
    if (there < there.max(axis=0)).any():
        residual, spread = usual(fit.weights, score, variance, surface.years)
        own_score += (1 - there) * spread * residual
        own_variance += (1 - there) * spread
    # A knot whose cells are all clipped says nothing. A faint cell there should say next to nothing.
    kept = information.unclipped * (information.unclipped >= FAINT)
    precision = np.einsum("xi,xt,xj->tij", basis, kept * own_variance, basis)
    return (np.linalg.pinv(precision, hermitian=True) @ ((kept * own_score).T @ basis)[:, :, None])[:, :, 0]


def _filtered(
    summaries: Floats, years: Ints, jump_off_year: int
) -> tuple[Floats, Floats, Floats, Floats, int]:
    """The level and its error in the jump-off year, the yearly step, the noise, and the span of the years."""
    step, noise = _step_and_noise(summaries, years)
    level, error = np.zeros(summaries.shape[1]), summaries.T @ summaries / len(years)
    floor = 1e-10 * np.eye(len(level))
    for summary, gap in zip(summaries, np.diff(years, prepend=years[0]), strict=True):
        error = error + gap * step
        gain = np.linalg.solve(error + noise + floor, error).T
        level, error = level + gain @ (summary - level), error - gain @ error
    error = _positive((error + error.T) / 2) + (jump_off_year - years[-1]) * step
    return level, error, step, noise, int(years[-1] - years[0])


def hat_functions(ages: Ints) -> Floats:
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
