"""Random walks and autoregressions with correlated shocks, by maximum likelihood.

A series has a residual once its own lags are available, so years differ in which series they hold.
Generalised least squares for the coefficients alternates with an EM step for the covariance. When every
year holds every series, that is iterated seemingly unrelated regression.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.dynamics.component import Component, Estimate, lagged_design
from qxflow.models.dynamics.series import Series
from qxflow.models.process import Process

_MOST_ROUNDS = 5000
# The change in the covariance, as a share of it, at which the rounds end.
TOLERANCE = 1e-9


def estimate_regressions(
    members: Sequence[tuple[Series, Process]],
    unbiased: bool,
    fixed_lags: Mapping[str, Floats] | None = None,
    tolerance: float = TOLERANCE,
) -> Estimate:
    """`unbiased` corrects variances for the coefficients estimated. `fixed_lags` holds some series' lags."""
    fixed_lags = fixed_lags or {}
    designs = []
    for series, process in members:
        response, regressors = lagged_design(process, series.values[:, None])
        if series.name in fixed_lags:
            response = response - regressors[:, int(process.constant) :] @ fixed_lags[series.name][:, None]
            regressors = regressors[:, : int(process.constant)]
        designs.append((series.labels[len(series.labels) - len(response) :], response[:, 0], regressors))
    equation = np.repeat(np.arange(len(members)), [design[2].shape[1] for design in designs])
    coefficients, covariance, information, loglik, converged = _maximise(designs, equation, tolerance)

    components, free, inflation = [], [], []
    for number, ((series, process), (_, response, regressors)) in enumerate(
        zip(members, designs, strict=True)
    ):
        own = coefficients[equation == number]
        held = fixed_lags.get(series.name, np.zeros(0))
        residuals = (response - regressors @ own)[:, None]
        components.append(Component(process, (series,), np.concatenate([own, held])[None], residuals))
        free += [True] * len(own) + [False] * len(held)
        inflation.append(len(response) / (len(response) - series.missing - unbiased * len(own)))
    scale = np.sqrt(inflation)
    errors = np.zeros((len(free), len(free)))
    errors[np.ix_(free, free)] = np.linalg.inv(information) * np.outer(scale[equation], scale[equation])
    return Estimate(tuple(components), covariance * np.outer(scale, scale), errors, loglik, converged)


def _maximise(
    designs: list, equation: np.ndarray, tolerance: float
) -> tuple[Floats, Floats, Floats, float, bool]:
    count, size = len(designs), len(equation)
    present, moments, years = _moments_by_pattern(designs, equation)
    pairs = present[:, :, None] & present[:, None, :]
    absent = np.eye(count) * ~present[:, None, :]
    # Start each variance at its series' own scale; the floor keeps noise-free series solvable.
    squares = np.array([np.mean(response**2) for _, response, _ in designs]) + 1e-100
    covariance, floor = np.diag(squares), np.diag(1e-14 * squares)
    to_residuals = np.vstack([np.zeros((size, count)), np.eye(count)])
    rows, converged = np.arange(size), False
    for _ in range(_MOST_ROUNDS):
        blocks = (covariance + floor) * pairs + absent
        precision = np.linalg.inv(blocks) * pairs
        by_coefficient = precision[:, equation]
        information = (by_coefficient[:, :, equation] * moments[:, :size, :size]).sum(axis=0)
        information[rows, rows] += 1e-100
        coefficients = np.linalg.solve(
            information, (by_coefficient * moments[:, :size, size:]).sum(axis=(0, 2))
        )
        to_residuals[rows, equation] = -coefficients
        products = to_residuals.T @ moments @ to_residuals * pairs
        if len(years) == 1:
            updated = products[0] / years[0]
        else:
            gain = covariance @ precision
            unexplained = years[:, None, None] * (covariance - gain @ covariance)
            updated = (gain @ products @ gain.transpose(0, 2, 1) + unexplained).sum(axis=0) / years.sum()
        updated = (updated + updated.T) / 2
        variances = np.abs(updated.diagonal()) + 1e-4 * squares
        converged = bool(((updated - covariance) ** 2 <= tolerance**2 * variances * variances[:, None]).all())
        covariance = updated
        if converged:
            break
    determinants = np.linalg.slogdet(blocks)[1]
    loglik = -0.5 * (
        years @ (present.sum(axis=1) * np.log(2 * np.pi) + determinants) + (precision * products).sum()
    )
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
    return coefficients, covariance, information, float(loglik), converged


def _moments_by_pattern(designs: list, equation: np.ndarray) -> tuple[np.ndarray, Floats, Floats]:
    """Group years by the series they hold: the flags, the cross products of all columns, the year count."""
    first = min(labels[0] for labels, _, _ in designs)
    table = np.zeros((max(labels[-1] for labels, _, _ in designs) - first + 1, len(equation) + len(designs)))
    pattern = np.zeros(len(table), dtype=int)
    for number, (labels, response, regressors) in enumerate(designs):
        rows = slice(labels[0] - first, labels[-1] - first + 1)
        table[rows, np.flatnonzero(equation == number)] = regressors
        table[rows, len(equation) + number] = response
        pattern[rows] += 1 << number
    codes = sorted(set(pattern.tolist()) - {0})
    groups = [table[pattern == code] for code in codes]
    present = np.array([[bool(code >> number & 1) for number in range(len(designs))] for code in codes])
    return present, np.array([group.T @ group for group in groups]), np.array([float(len(g)) for g in groups])
