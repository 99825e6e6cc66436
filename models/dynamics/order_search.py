"""The choice of an ARIMA's p, q and constant: Hyndman and Khandakar's stepwise search, by AICc.

The tests hold it to pmdarima. Nearly all of that library's time goes on one Kalman filter call per point of a
numerical gradient. Here a gradient's points are one batch.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from qxflow.models.arrays import Floats
from qxflow.models.process import Process

_MOST_LAGS, _MOST_STEPS, _NUDGE = 5, 50, 1e-5
_LARGEST_ROOT, _CLEARLY_BETTER = 0.99, 2
# p, q, and whether there is a constant.
Order = tuple[int, int, bool]
# Changes of p and q, in the order in which they are tried.
_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))


def search_order(values: Floats, d: int) -> Process:
    @cache
    def score(order: Order) -> float:
        return _aicc(values, Process("ARIMA", order[0], d, order[1], constant=order[2]))

    most = min(_MOST_LAGS, len(values) // 3)
    tried = _walk(score, most, d > 0)
    # A constant after two differences is a quadratic trend.
    best = min((order for order in tried if d < 2 or not order[2]), key=score)
    if d == 2:  # so that walk may hardly have met the orders that count
        other = min(_walk(score, most, False, toggles=False), key=score)
        best = other if score(other) < score(best) - _CLEARLY_BETTER else best
    return Process("ARIMA", best[0], d, best[1], constant=best[2])


def _walk(score: Callable[[Order], float], most: int, constant: bool, toggles: bool = True) -> list[Order]:
    tried: list[Order] = []

    def improves(order: Order) -> bool:
        if order in tried or not 0 <= min(order[:2]) <= max(order[:2]) <= most:
            return False
        best = min(map(score, tried), default=np.inf)
        tried.append(order)
        return score(order) < best

    p = q = min(2, most)
    for start in ((p, q, constant), (0, 0, constant), (1, 0, constant), (0, 1, constant), (0, 0, False)):
        p, q = start[:2] if improves(start) else (p, q)
    while True:
        near = [(p + up, q + on, constant) for up, on in _MOVES] + [(p, q, not constant)] * toggles
        if not (found := next(filter(improves, near), None)):
            return tried
        p, q, constant = found


def _aicc(values: Floats, process: Process) -> float:
    """Infinite if there is no fit, or one with a root next to 1."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    differences = np.diff(values, process.d)
    places = np.arange(len(differences))
    lags = np.abs(places - places[:, None])

    def loss(point: Floats) -> tuple[float, Floats]:
        losses = -_logliks(point + nudges, differences, lags, process) / len(values)
        return losses[0], (losses[1:] - losses[0]) / _NUDGE

    with suppress(np.linalg.LinAlgError, ValueError):
        model = SARIMAX(values, order=(process.p, process.d, process.q), trend="c" * process.constant or None)
        start = model.untransform_params(model.start_params)
        nudges = _NUDGE * np.eye(len(start) + 1, len(start), -1)
        point, least, _ = fmin_l_bfgs_b(loss, start, maxiter=_MOST_STEPS)
        ar, ma = _coefficients(point[None], process)
        if np.abs(np.roots(np.r_[1, ma[0] if process.q else -ar[0]])).max(initial=0) <= _LARGEST_ROOT:
            count, size = len(values), len(start)
            penalty = 2 * size * count / np.float64(count - size - 1)
            return float(np.nan_to_num(2 * count * least + penalty, nan=np.inf, posinf=np.inf))
    return np.inf


def _coefficients(points: Floats, process: Process) -> tuple[Floats, Floats]:
    """Stationary and invertible, through partial autocorrelations. Each is (point, lag)."""
    free = points[:, process.constant : -1]
    partials = free / np.sqrt(1 + free**2)
    ar, ma = partials[:, : process.p], partials[:, process.p :]
    for own in (ar, ma):
        for lag in range(1, own.shape[1]):
            own[:, :lag] += own[:, lag, None] * own[:, lag - 1 :: -1]
    return -ar, ma


def _autocovariances(ar: Floats, ma: Floats, count: int) -> Floats:
    """(point, lag), for shocks of variance 1, from the stationary covariance of the state."""
    size = max(ar.shape[1], ma.shape[1] + 1)
    step, shock = np.zeros((len(ar), size, size)) + np.eye(size, k=1), np.zeros((len(ar), size))
    step[:, : ar.shape[1], 0], shock[:, 0], shock[:, 1 : ma.shape[1] + 1] = ar, 1, ma
    paired = (step[:, :, None, :, None] * step[:, None, :, None, :]).reshape(-1, size**2, size**2)
    state = np.linalg.solve(
        np.eye(size**2) - paired, (shock[:, :, None] * shock[:, None]).reshape(len(ar), -1, 1)
    )
    columns = state[:, :size]
    while columns.shape[2] < count:
        columns, step = np.concatenate([columns, step @ columns], axis=2), step @ step
    return columns[:, 0]


def _logliks(points: Floats, differences: Floats, lags: np.ndarray, process: Process) -> Floats:
    """Exact and Gaussian. A point is an intercept if there is one, the coefficients, and sigma."""
    count, (ar, ma) = len(differences), _coefficients(points, process)
    # With the data as one more row, the Cholesky factor's last row holds the standardised innovations.
    bordered = np.zeros((len(points), count + 1, count + 1))
    bordered[:, :count, :count] = _autocovariances(ar, ma, count).take(lags, axis=1)
    bordered[:, count, :count] = (
        differences - (points[:, 0] * process.constant / (1 - ar.sum(axis=1)))[:, None]
    )
    bordered[:, count, count] = 1e300
    root, variance = np.linalg.cholesky(bordered), points[:, -1] ** 2
    squares = (root[:, count, :count] ** 2).sum(axis=1) / variance
    return -(count * np.log(2 * np.pi * variance) + squares) / 2 - np.log(
        np.einsum("bii->bi", root)[:, :count]
    ).sum(axis=1)
