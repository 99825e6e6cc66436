"""The errors that yearly shocks leave out of an index's paths: of its parameters, and of a wandering drift."""

from itertools import product

import numpy as np

from qxflow.models.arrays import Floats, matrix_root, stream
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.dynamics.series import Series
from qxflow.models.dynamics.system import Dynamics

_SHARES = (np.arange(8) + 0.5) / 8


def with_parameter_error(dynamics: Dynamics, deviations: dict[str, Floats], seed: int) -> dict[str, Floats]:
    """Give each path its own shock variance and its own coefficients.

    Coefficients act through the central path's derivative. That is exact for a drift, and it keeps an unlucky
    draw of a root from exploding.
    """
    widened = {}
    for component, _, coefficients in dynamics.places():
        first = component.series[0]
        if first.name not in deviations:
            continue
        steps, paths = deviations[first.name].shape
        freedom = max(len(component.residuals) - first.missing - component.coefficients.shape[1], 3)
        spread = np.sqrt(
            freedom / stream(seed, first.owner, first.name, "variance").chisquare(freedom, paths)
        )
        root = matrix_root(dynamics.coefficient_covariance[coefficients, coefficients])
        central, slopes = component.central(steps), np.zeros((steps, len(component.series), len(root)))
        for number, direction in enumerate(root.T):
            nudged = component.coefficients + 1e-4 * direction.reshape(component.coefficients.shape)
            slopes[:, :, number] = (component.central(steps, nudged) - central) / 1e-4
        draws = normal_draws(seed, (first.owner, first.name, "coefficients"), len(root), paths)
        for place, series in enumerate(component.series):
            widened[series.name] = spread * (deviations[series.name] + slopes[:, place] @ draws)
    return widened


def wandering_drift(series: Series, steps: int, paths: int, seed: int) -> Floats:
    """How far a drift that is not constant carries each path: (step, path).

    A yearly step is a fixed drift, plus a slow autoregressive swing, plus a shock, plus the change in a
    passing disturbance. The window hardly tells these apart, so each path draws their shares and the swing's
    half-life from the posterior under a flat prior. A single best estimate would often be exactly no swing.
    """
    changes = np.diff(series.values)
    count = len(changes)
    lags = np.abs(np.arange(count) - np.arange(count)[:, None])
    passing = (lags == 0) - 0.5 * (lags == 1)
    # Swings slower than the window cannot be told from the drift, whose error is counted elsewhere.
    persistences = 0.5 ** (1 / (count * _SHARES[1::2]))
    swing, noise, persistence = np.array(
        [(s, n, p) for s, n, p in product(_SHARES, _SHARES, persistences) if s + n < 1]
    ).T[:, :, None, None]
    correlation = swing * persistence**lags + noise * passing + (1 - swing - noise) * (lags == 0)
    solved = np.linalg.solve(correlation, np.column_stack([np.ones(count), changes - changes.mean()]))
    ones, cross = solved.sum(axis=1).T
    variance = (solved[:, :, 1] @ (changes - changes.mean()) - cross**2 / ones) / (count - 1)
    if not (variance > 0).all():
        return np.zeros((steps, paths))
    evidence = -0.5 * (np.linalg.slogdet(correlation)[1] + np.log(ones) + (count - 1) * np.log(variance))
    chances = np.exp(evidence - evidence.max())
    name = (series.owner, series.name, "drift")
    drawn = stream(seed, *name).choice(len(chances), paths, p=chances / chances.sum())
    size, memory = np.sqrt(swing.ravel() * variance)[drawn], persistence.ravel()[drawn]
    swings = size * normal_draws(seed, name, steps, paths)
    for step in range(1, steps):
        swings[step] = memory * swings[step - 1] + np.sqrt(1 - memory**2) * swings[step]
    return np.cumsum(swings, axis=0)
