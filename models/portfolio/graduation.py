"""Whittaker-Henderson graduation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_factor, cho_solve
from scipy.special import xlogy

from qxflow._errors import DataError, StudyError
from qxflow.models.arrays import Floats, Ints

# The search for the log of the penalty, over the mean weight. At its top only a polynomial is left.
_LOG_PENALTIES = np.linspace(-8, 20, 15)
_MOST_STEPS, _MOST_CELLS = 200, 8000


@dataclass(frozen=True)
class Graduation:
    """`log_rates` and `standard_errors` are in the cells' order. `edf` counts effective parameters."""

    log_rates: Floats
    standard_errors: Floats
    edf: float
    deviance: float
    penalty: float | tuple[float, float]


@dataclass(frozen=True)
class Smoothed:
    coefficients: Floats
    covariance: Floats
    edf: float
    deviance: float
    # Twice the negative log marginal likelihood, but for the prior's scale.
    criterion: float


def roughness(count: int, order: int) -> Floats:
    differences = np.diff(np.eye(count), order, axis=0)
    return differences.T @ differences


def poisson_deviance(deaths: Floats, expected: Floats) -> float:
    return float(2 * (xlogy(deaths, deaths) - xlogy(deaths, expected) - deaths + expected).sum())


@np.errstate(all="ignore")
def smooth(design: Floats, deaths: Floats, exposure: Floats, penalty: Floats, start: Floats) -> Smoothed:
    """Minimise the Poisson deviance + θ'Pθ by Newton's method, halving a step that overshoots."""

    def objective(theta: Floats) -> float:
        expected = exposure * np.exp(np.minimum(design @ theta, 300))
        return poisson_deviance(deaths, expected) + float(theta @ penalty @ theta)

    theta, value = start, objective(start)
    for _ in range(_MOST_STEPS):
        expected = exposure * np.exp(design @ theta)
        information = design.T @ (design * expected[:, None])
        if not np.isfinite(information).all():
            break
        factor = cho_factor(information + penalty)
        gradient = design.T @ (deaths - expected) - penalty @ theta
        step = cho_solve(factor, gradient)
        if gradient @ step < 1e-13 * (1 + deaths.sum()) ** 0.5 or np.abs(step).max() < 1e-7:
            theta = theta + step
            covariance, deviance = (
                cho_solve(factor, np.eye(len(theta))),
                poisson_deviance(deaths, exposure * np.exp(design @ theta)),
            )
            criterion = deviance + theta @ penalty @ theta + 2 * np.log(factor[0].diagonal()).sum()
            return Smoothed(theta, covariance, float((information * covariance).sum()), deviance, criterion)
        while gradient @ step > 1e-2 and objective(theta + step) > value:
            step /= 2
        theta, value = theta + step, objective(theta + step)
    raise np.linalg.LinAlgError


def best_smoothing(
    design: Floats, deaths: Floats, exposure: Floats, count: int, order: int, penalty: float | None
) -> tuple[Smoothed, float]:
    """The first `count` columns are the ages. Without a penalty, that of the largest marginal likelihood."""
    shape, start = np.zeros((design.shape[1],) * 2), np.zeros(design.shape[1])
    shape[:count, :count], start[:count] = roughness(count, order), np.log(deaths.sum() / exposure.sum())
    # On the penalty's own axes a large one costs no accuracy.
    sizes, axes = np.linalg.eigh(shape)
    sizes[: len(sizes) - count + order] = 0

    def fitted(size: float) -> Smoothed:
        return smooth(design @ axes, deaths, exposure, np.diag(size * sizes), start @ axes)

    def criterion(log_size: float) -> float:
        try:
            return fitted(np.exp(log_size)).criterion - (count - order) * log_size
        except np.linalg.LinAlgError:  # with little penalty, ages without deaths run away
            return 1e300

    try:
        if penalty is None:
            from scipy.optimize import minimize_scalar  # slow to import

            grid = _LOG_PENALTIES + np.log(deaths.sum() / count)
            best = grid[np.argmin([criterion(point) for point in grid])]
            around = (max(best - 2, grid[0]), min(best + 2, grid[-1]))
            penalty = float(np.exp(minimize_scalar(criterion, bounds=around, options={"xatol": 1e-4}).x))
        found = fitted(penalty)
    except np.linalg.LinAlgError:
        raise DataError(
            "The graduation has no optimum. Use more ages with deaths, or a lower order."
        ) from None
    covariance = axes @ found.covariance @ axes.T
    return Smoothed(
        axes @ found.coefficients, covariance, found.edf, found.deviance, found.criterion
    ), penalty


def graduate(
    ages: ArrayLike,
    deaths: ArrayLike,
    exposure: ArrayLike,
    order: int = 2,
    penalty: float | tuple[float, float] | None = None,
    *,
    years: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Graduation:
    """Smooth log death rates by Whittaker-Henderson, with a Poisson likelihood.

    Args:
        ages: Whole ages, an entry per cell. A cell without exposure extends the table to its age.
        deaths: Per cell.
        exposure: Central exposure. Give expected deaths instead to graduate actual over expected.
        order: Of the differences that are penalised.
        penalty: Its size. Default: by marginal likelihood. With `years`, a pair for age and year.
        years: Per cell, to smooth over age and year.
        weights: Per cell, for the classical form: least squares on the log crude rates. It needs a penalty.

    Example:
        >>> graduation = qxflow.graduate([60, 61, 62, 63], [10, 14, 11, 17], [1000] * 4, penalty=100)
        >>> round(graduation.edf, 1)
        2.1
    """
    given = {"ages": ages, "deaths": deaths, "exposure": exposure, "years": years, "weights": weights}
    cells = _checked({name: values for name, values in given.items() if values is not None}, order)
    try:
        sizes = np.atleast_1d(np.asarray(1.0 if penalty is None else penalty, dtype=float))
    except (TypeError, ValueError):
        sizes = np.zeros(0)
    axes = [(cells[name] - cells[name].min()).astype(np.int64) for name in ("ages", "years") if name in cells]
    if (
        len(sizes) != len(axes)
        or not (np.isfinite(sizes) & (sizes > 0)).all()
        or (penalty is None and weights is not None)
    ):
        raise StudyError(
            "penalty must be a positive number, and a pair of them with years. weights need one."
        )
    counts = [int(axis.max()) + 1 for axis in axes]
    if min(counts) <= order or np.prod(counts) > _MOST_CELLS:
        raise DataError(f"A graduation takes more than {order} ages, and at most {_MOST_CELLS:,} cells.")
    places = np.ravel_multi_index(axes, counts)
    if years is None and weights is None:
        found, size = best_smoothing(
            np.eye(counts[0])[places],
            cells["deaths"],
            cells["exposure"],
            counts[0],
            order,
            None if penalty is None else float(sizes[0]),
        )
        return Graduation(
            found.coefficients[places],
            np.sqrt(found.covariance.diagonal())[places],
            found.edf,
            found.deviance,
            size,
        )
    assert penalty is not None
    try:
        found = _over_a_grid(cells, places, _grid_penalty(counts, sizes, order))
    except np.linalg.LinAlgError:
        raise DataError(
            "The graduation has no optimum. Use more cells with deaths, or a lower order."
        ) from None
    return Graduation(
        found.coefficients[places],
        np.sqrt(found.covariance.diagonal())[places],
        found.edf,
        found.deviance,
        penalty,
    )


def _checked(given: dict[str, ArrayLike], order: int) -> dict[str, Floats]:
    if not isinstance(order, int | np.integer) or order not in (1, 2, 3, 4):
        raise StudyError("order must be 1, 2, 3 or 4.")
    try:
        cells = {name: np.asarray(values, dtype=float) for name, values in given.items()}
    except (TypeError, ValueError):
        raise DataError(f"{', '.join(given)} must be numbers.") from None
    for name, values in cells.items():
        if values.ndim != 1 or values.shape != cells["ages"].shape:
            raise DataError(f"{name} must be a list as long as ages.")
        wrong = ~np.isfinite(values) | (values < 0)
        if (wrong := wrong | ((values != np.round(values)) & (name in ("ages", "years")))).any():
            raise DataError(
                f"{name}: entry {wrong.argmax() + 1} is missing, negative or not whole. Correct it."
            )
    if (bare := (cells["deaths"] > 0) & (cells["exposure"] == 0)).any():
        raise DataError(f"Age {cells['ages'][bare][0]:g} has deaths but no exposure. Correct it.")
    if len(np.unique(cells["ages"][cells["deaths"] > 0])) < order:
        raise DataError(f"A graduation of order {order} needs deaths at {order} ages or more.")
    if "weights" in cells and (bare := (cells["deaths"] == 0) & (cells["weights"] > 0)).any():
        raise DataError(f"Age {cells['ages'][bare][0]:g} has no deaths, so no log rate. Give it weight 0.")
    return cells


def _grid_penalty(counts: Sequence[int], sizes: Floats, order: int) -> Floats:
    by_age = sizes[0] * roughness(counts[0], order)
    if len(counts) == 1:
        return by_age
    return np.kron(by_age, np.eye(counts[1])) + sizes[1] * np.kron(
        np.eye(counts[0]), roughness(counts[1], order)
    )


def _over_a_grid(cells: dict[str, Floats], places: Ints, penalty: Floats) -> Smoothed:
    deaths, exposure, count = cells["deaths"], cells["exposure"], len(penalty)
    if "weights" not in cells:
        return smooth(
            np.eye(count)[places],
            deaths,
            exposure,
            penalty,
            np.full(count, np.log(deaths.sum() / exposure.sum())),
        )
    crude = np.log(np.where(deaths > 0, deaths, 1) / np.where(deaths > 0, exposure, 1))
    weights = np.bincount(places, cells["weights"], count)
    covariance = cho_solve(cho_factor(np.diag(weights) + penalty), np.eye(count))
    theta = covariance @ np.bincount(places, cells["weights"] * crude, count)
    squares = float(cells["weights"] @ (crude - theta[places]) ** 2)
    return Smoothed(theta, covariance, float(weights @ covariance.diagonal()), squares, np.nan)
