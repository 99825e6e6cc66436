"""Vector autoregression on differences, by least squares per equation."""

from collections.abc import Sequence

import numpy as np

from qxflow.models.dynamics.component import Component, Estimate, lagged_design
from qxflow.models.dynamics.series import Series
from qxflow.models.process import Process


def estimate_vari(series: Sequence[Series], process: Process) -> Estimate:
    response, regressors = lagged_design(process, np.column_stack([one.values for one in series]))
    inverse = np.linalg.pinv(regressors) if regressors.size else regressors.T
    coefficients = inverse @ response
    residuals = response - regressors @ coefficients
    count = len(residuals)
    centred = residuals - residuals.mean(axis=0)
    covariance = centred.T @ centred / (count - 1 - series[0].missing)
    determinant = np.linalg.slogdet(residuals.T @ residuals / count)[1]
    loglik = -count / 2 * (len(series) * (np.log(2 * np.pi) + 1) + determinant)
    errors = np.kron(residuals.T @ residuals / (count - regressors.shape[1]), inverse @ inverse.T)
    return Estimate(
        (Component(process, tuple(series), coefficients.T, residuals),), covariance, errors, float(loglik)
    )
