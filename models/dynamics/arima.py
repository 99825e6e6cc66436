"""ARIMA by statsmodels' exact Gaussian likelihood, and the choice of its order by pmdarima."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.dynamics.component import Component, Estimate
from qxflow.models.dynamics.regression import estimate_regressions
from qxflow.models.dynamics.series import Series
from qxflow.models.process import Process

_KPSS_FIVE_PERCENT = 0.463
_CLEARLY_BETTER_AICC = 2
_warning_filters = threading.RLock()


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the libraries, which warn about every start they try. Convergence is checked here instead."""
    with _warning_filters, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def estimate_arima(series: Series, process: Process) -> Estimate:
    if not process.p and not process.q:
        estimate = estimate_regressions([(series, process)], unbiased=True)
        return replace(estimate, components=(replace(estimate.components[0], process=process),))
    from statsmodels.tsa.arima.model import ARIMA

    differences = np.diff(series.values, process.d)
    # The optimiser's tolerances are absolute, so it works on a series of unit spread.
    scale = float(differences.std()) or 1.0
    with _quietly():
        model = ARIMA(
            differences / scale,
            order=(process.p, 0, process.q),
            trend="c" if process.constant else "n",
            concentrate_scale=True,
        )
        neutral = np.r_[
            ([differences.mean() / scale] if process.constant else []), np.zeros(process.p + process.q)
        ]
        options = {"maxiter": 500, "pgtol": 1e-7, "factr": 1e3}
        fits = [model.fit(start, method_kwargs=dict(options), cov_type="none") for start in (None, neutral)]
        best = max(fits, key=lambda fit: np.nan_to_num(fit.llf, nan=-np.inf))
        hessian = model.hessian(best.params, transformed=True) * len(differences)
    units = np.r_[([scale] if process.constant else []), np.ones(process.p + process.q)]
    coefficients = best.params * units
    freedom = len(differences) - series.missing - len(coefficients)
    variance = float(best.scale) * scale**2 * len(differences) / freedom
    carry, carry_covariance = _carry(best, process, differences / scale)
    component = Component(
        process,
        (series,),
        coefficients[None],
        best.resid[:, None] * scale,
        carry * scale,
        carry_covariance * variance,
    )
    return Estimate(
        (component,),
        np.array([[variance]]),
        _inverse_if_positive(-hessian) * np.outer(units, units),
        float(best.llf - len(differences) * np.log(scale)),
        bool(np.isfinite(best.llf) and best.mle_retvals["warnflag"] != 1),
    )


def _carry(results: Any, process: Process, values: Floats) -> tuple[Floats, Floats]:
    """The moving-average part of the filter's last state, and its covariance per unit of shock variance."""
    if not process.q:
        return np.zeros(0), np.zeros((0, 0))
    centred = values - (results.params[0] if process.constant else 0)
    state = results.predicted_state[:, -1].copy()
    for step in range(process.p):
        state[step] -= results.arparams[step:] @ centred[::-1][: process.p - step]
    shock = np.r_[1, results.maparams][: process.q]
    covariance = results.predicted_state_cov[: process.q, : process.q, -1] / results.scale
    return state[: process.q], covariance - np.outer(shock, shock)


def _inverse_if_positive(information: Floats) -> Floats:
    """On the edge of the parameter space there is no standard error; zeros mark that."""
    usable = np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > 0
    return np.linalg.inv(information).astype(float) if usable else np.zeros_like(information)


def kpss_statistic(values: Floats) -> float:
    from statsmodels.tsa.stattools import kpss

    with _quietly():
        return float(kpss(values, regression="c", nlags=int(3 * np.sqrt(len(values)) / 13))[0])


@dataclass(frozen=True)
class Search:
    """The orders among which `auto` chooses. `constant` says that there must be one, or must be none."""

    fewest_differences: int = 0
    most_differences: int = 2
    most_lags: int = 5
    constant: bool | None = None


ANY_ORDER = Search()


def choose_arima(values: Floats, search: Search = ANY_ORDER) -> Process:
    """Difference while KPSS rejects a constant level, then search stepwise by AICc."""
    with _warning_filters:  # a second thread that wants the same shared index waits for the first
        return _choose(values.tobytes(), search)


@lru_cache(maxsize=256)
def _choose(packed: bytes, search: Search) -> Process:
    values, d = np.frombuffer(packed), search.fewest_differences
    flat, values = 1e-10 * np.ptp(values), np.diff(values, d)
    while (
        d < search.most_differences and np.ptp(values) > flat and kpss_statistic(values) > _KPSS_FIVE_PERCENT
    ):
        values, d = np.diff(values), d + 1
    if np.ptp(values) <= flat:
        return Process("ARIMA", 0, d, 0, constant=d < 2)
    with _quietly():
        return _search(np.frombuffer(packed) / values.std(), d, search)


def _search(values: Floats, d: int, search: Search) -> Process:
    """The order with the least AICc. After two differences it has no constant, which would be a parabola."""
    if search.constant is not None:
        trend = "c" if search.constant else "n"
        fits = _stepwise_fits(values, d, search.most_lags, with_intercept=False, trend=trend)
        p, _, q = fits[0].order if fits else (0, d, 0)
        return Process("ARIMA", int(p), d, int(q), constant=search.constant)
    fits = _stepwise_fits(values, d, search.most_lags, with_intercept=d > 0)
    fits = [fit for fit in fits if d < 2 or not fit.with_intercept]
    if d == 2:
        # That search may hardly have met the orders without a constant, so a second keeps to them.
        to_beat = fits[0].aicc() - _CLEARLY_BETTER_AICC if fits else np.inf
        plain_fits = _stepwise_fits(values, d, search.most_lags, with_intercept=False, trend="n")
        fits = [fit for fit in plain_fits if fit.aicc() < to_beat] or fits
    if not fits:
        return Process("ARIMA", 0, d, 0)
    p, _, q = fits[0].order
    return Process("ARIMA", int(p), d, int(q), constant=d < 2 and bool(fits[0].with_intercept))


def _stepwise_fits(
    values: Floats, d: int, most_lags: int, with_intercept: bool, trend: str | None = None
) -> Sequence[Any]:
    """The viable fits that pmdarima meets in its stepwise search, the best first."""
    from pmdarima import auto_arima

    try:
        return auto_arima(
            values,
            d=d,
            start_p=min(2, most_lags),
            max_p=most_lags,
            with_intercept=with_intercept,
            trend=trend,
            seasonal=False,
            information_criterion="aicc",
            error_action="ignore",
            return_valid_fits=True,
        )
    except ValueError:  # no fit is viable
        return ()
