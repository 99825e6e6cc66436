"""An estimated process, for one series or a vector of them. All families share this recursion:

w(s) = constant + trend s + A1 w(s-1) + ... + Ap w(s-p) + e(s) + m1 e(s-1) + ... + mq e(s-q)

where w is the d-th difference of the series and s counts positions in the undifferenced window.
"""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.dynamics.series import Series
from qxflow.models.process import Process


@dataclass(frozen=True)
class Component:
    """`coefficients` has a row per series: constant, trend, lags (series within lag), moving averages.

    An ARIMA's constant is the mean of w. Its `carry` is what past shocks still add to each of the next
    steps, known up to `carry_covariance`. `residuals` (position, series) end with the series.
    """

    process: Process
    series: tuple[Series, ...]
    coefficients: Floats
    residuals: Floats
    carry: Floats | None = None
    carry_covariance: Floats | None = None

    def names(self) -> list[str]:
        process = self.process
        constant = "drift" if process.d and (process.family != "VARI" or not process.p) else "intercept"
        if process.family == "ARIMA" and not process.d:
            constant = "mean"
        others = [f":{series.name}" for series in self.series] if len(self.series) > 1 else [""]
        return [
            *([constant] if process.constant else []),
            *(["trend"] if process.trend else []),
            *(f"ar{lag + 1}{other}" for lag in range(process.p) for other in others),
            *(f"ma{lag + 1}" for lag in range(process.q)),
        ]

    def _lags(self, coefficients: Floats) -> Floats:
        count, first = len(self.series), self.process.constant + self.process.trend
        lags = coefficients[:, first : first + self.process.p * count]
        return lags.reshape(count, self.process.p, count).transpose(1, 0, 2)

    def largest_root(self) -> float:
        """Of the autoregressive part, differencing aside: above 1 is explosive. NaN without lags."""
        if not self.process.p:
            return float("nan")
        companion = np.eye(self.process.p * len(self.series), k=-len(self.series))
        companion[: len(self.series)] = np.hstack(list(self._lags(self.coefficients)))
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def moving_average_root(self) -> float:
        """The largest positive one: at 1, shocks leave no lasting trace. 0 if there is none."""
        roots = np.roots(np.r_[1, self.coefficients[0, self.coefficients.shape[1] - self.process.q :]])
        return float(roots.real[np.abs(roots.imag) < 0.05].max(initial=0))

    def central(self, steps: int, coefficients: Floats | None = None) -> Floats:
        """The zero-shock path, (step, series)."""
        coefficients = self.coefficients if coefficients is None else coefficients
        process, lags = self.process, self._lags(coefficients)
        levels = [np.column_stack([series.values for series in self.series])]
        for _ in range(process.d):
            levels.append(np.diff(levels[-1], axis=0))
        path = np.zeros((process.p + steps, len(self.series)))
        path[: process.p] = levels[-1][len(levels[-1]) - process.p :]
        future = path[process.p :]
        if process.constant:
            future += coefficients[:, 0] * (1 - lags.sum() if process.family == "ARIMA" else 1)
        if process.trend:
            future += np.outer(len(levels[0]) + 1 + np.arange(steps), coefficients[:, int(process.constant)])
        if self.carry is not None:
            future[: len(self.carry), 0] += self.carry[:steps]
        _recur(path, lags, process.p)
        for level in levels[-2::-1]:
            future = level[-1] + np.cumsum(future, axis=0)
        return future

    def respond(self, shocks: Floats, moving_average: bool = True) -> Floats:
        """How far shocks (step, series, path) move the series from the central path. Overwrites them."""
        if moving_average and self.process.q:
            original = shocks.copy()
            for lag, weight in enumerate(self.coefficients[0, -self.process.q :], start=1):
                shocks[lag:] += weight * original[:-lag]
        _recur(shocks, self._lags(self.coefficients), 1)
        for _ in range(self.process.d):
            for step in range(1, len(shocks)):
                shocks[step] += shocks[step - 1]
        return shocks

    def standard_deviation(self, steps: int, covariance: Floats) -> Floats:
        """Of the forecast error, (step, series), with the coefficients taken as known."""
        pending = self.series[0].pending
        impulse = np.zeros((steps + len(pending), *covariance.shape))
        impulse[0] = np.eye(len(covariance))
        response = self.respond(impulse)
        squares = np.einsum("sij,jk,sik->si", response, covariance, response)
        variance = np.cumsum(squares[:steps], axis=0)
        for ago, chance in enumerate(pending[::-1], start=1):
            variance += chance * squares[ago : ago + steps]
        if self.carry_covariance is not None:
            response = self.respond(np.eye(steps, len(self.carry_covariance))[:, None], moving_average=False)
            variance += np.einsum("sij,jk,sik->si", response, self.carry_covariance, response)
        return np.sqrt(variance)


def _recur(path: Floats, lags: Floats, first: int) -> None:
    """Add the autoregressive terms to each step from `first` on, in place."""
    if not len(lags):
        return
    if path[0].size == 1:  # plain floats are ten times quicker than one-element arrays
        weights, values = lags.ravel().tolist(), path.ravel().tolist()
        for step in range(first, len(values)):
            for lag, weight in enumerate(weights[:step], start=1):
                values[step] += weight * values[step - lag]
        path.flat[:] = values
        return
    for step in range(first, len(path)):
        for lag, matrix in enumerate(lags[:step], start=1):
            path[step] += matrix[0, 0] * path[step - lag] if len(matrix) == 1 else matrix @ path[step - lag]


@dataclass(frozen=True)
class Estimate:
    """Components estimated together: the covariance of their shocks, and that of their coefficients."""

    components: tuple[Component, ...]
    covariance: Floats
    coefficient_covariance: Floats
    loglik: float
    converged: bool = True


def lagged_design(process: Process, values: Floats) -> tuple[Floats, Floats]:
    """Responses and regressors of (position, series) values, in the order of a component's coefficients."""
    differences = np.diff(values, process.d, axis=0)
    count = len(differences) - process.p
    columns = [np.ones((count, int(process.constant)))]
    if process.trend:
        columns.append(np.arange(len(values) - count + 1.0, len(values) + 1)[:, None])
    columns += [differences[process.p - lag : len(differences) - lag] for lag in range(1, process.p + 1)]
    return differences[process.p :], np.hstack(columns)
