"""Fit a portfolio's mortality as a function of a standard's."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from qxflow._errors import DataError
from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.graduation import best_smoothing

Method = Literal["level", "power", "brass", "whittaker"]


@dataclass(frozen=True)
class Regression:
    """`parameters` are the effective ones. `fitted` are the expected deaths."""

    estimates: Floats
    covariance: Floats
    deviance: float
    dispersion: float
    parameters: float
    fitted: Floats


def regress(
    design: Floats, deaths: Floats, offset: Floats, lives: Floats | None = None, units: Floats | None = None
) -> Regression:
    """Poisson, or binomial among `lives`. By amounts, a cell's variance is `units` times the usual."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # convergence is checked below
        if lives is None:
            model = GLM(deaths, design, families.Poisson(), offset=offset)
        else:
            model = GLM(deaths / lives, design, families.Binomial(), offset=offset, var_weights=lives)
        found = model.fit(np.zeros(design.shape[1]) if lives is not None else None, tol=1e-10, rtol=1e-12)
    if (
        not found.converged
        or np.linalg.matrix_rank(design) < design.shape[1]
        or np.abs(found.params).max() > 15
    ):
        raise DataError("The fit has no optimum: the deaths are too few, or two factors say the same.")
    fitted = found.mu if lives is None else found.mu * lives
    variances = fitted if lives is None else fitted * (1 - found.mu)
    covariance = np.linalg.inv(design.T @ (design * variances[:, None]))
    if units is not None:
        covariance = covariance @ design.T @ (design * (variances * units)[:, None]) @ covariance
    dispersion = ((deaths - fitted) ** 2 / variances).sum() / max(len(deaths) - design.shape[1], 1)
    return Regression(found.params, covariance, found.deviance, dispersion, design.shape[1], fitted)


@dataclass(frozen=True)
class Sample:
    """One sex, an entry per class and age, summed over the years. By amounts, all are weighted by them.

    `expected` are the standard's deaths on the central exposure, and `squares` those with the amounts
    squared. `expected_initial` are on the `initial` exposure. `smooth` is the standard's force without noise.
    `factors` (entry, level) marks the levels other than each factor's first.
    """

    ages: Ints
    deaths: Floats
    expected: Floats
    squares: Floats
    initial: Floats
    expected_initial: Floats
    smooth: Floats
    factors: Floats


@dataclass(frozen=True)
class Relation:
    method: Method
    regression: Regression
    ages: tuple[int, int]
    penalty: float | None = None

    def log_ratios(self, ages: Ints, standard: Floats, factors: Floats) -> tuple[Floats, Floats]:
        """The log of the fitted force over the standard's, and its derivatives (age, estimate)."""
        design = _design(self.method, ages, self.ages, standard, np.tile(factors, (len(ages), 1)))
        shift = design @ self.regression.estimates
        if self.method != "brass":
            return shift, design
        own = expit(logit(-np.expm1(-standard)) + shift)
        forces = -np.log1p(-own)
        return np.log(forces / standard), design * (own / forces)[:, None]


def _design(method: Method, ages: Ints, span: tuple[int, int], standard: Floats, factors: Floats) -> Floats:
    """The standard is the offset, so a slope is 1 plus its estimate."""
    if method == "whittaker":
        return np.hstack([np.eye(span[1] - span[0] + 1)[np.clip(ages, *span) - span[0]], factors])
    slopes = {"level": [], "power": [np.log(standard)], "brass": [logit(-np.expm1(-standard))]}[method]
    return np.column_stack([np.ones(len(ages)), *slopes, factors])


def relate(sample: Sample, method: Method, order: int = 2, penalty: float | None = None) -> Relation:
    span, units = (int(sample.ages.min()), int(sample.ages.max())), sample.squares / sample.expected
    design = _design(method, sample.ages, span, sample.smooth, sample.factors)
    unit = sample.squares.sum() / sample.expected.sum()  # amounts in this unit are of the size of counts
    deaths, expected = sample.deaths / unit, sample.expected / unit
    if method == "whittaker":
        if (count := span[1] - span[0] + 1) <= order:
            raise DataError(f"A graduation needs more than {order} ages.")
        found, penalty = best_smoothing(design, deaths, expected, count, order, penalty)
        fitted = expected * np.exp(design @ found.coefficients)
        dispersion = ((deaths - fitted) ** 2 / fitted).sum() / max(len(deaths) - found.edf, 1)
        own = Regression(found.coefficients, found.covariance, found.deviance, dispersion, found.edf, fitted)
    elif method == "brass":
        offset = logit(sample.expected_initial / sample.initial)
        own = regress(design, deaths, offset, sample.initial / unit, units / unit)
    else:
        own = regress(design, deaths, np.log(expected), units=units / unit)
    return Relation(
        method, replace(own, fitted=own.fitted * unit), span, penalty if method == "whittaker" else None
    )


def reach_of(ages: Ints, expected: Floats) -> tuple[int, int]:
    """The ages that the data speak for: without the ends at which under five deaths, or 2%, are expected."""
    running = np.cumsum(np.bincount(ages, expected))
    tail = min(5, running[-1] / 50)
    return int(np.searchsorted(running, tail)), int(np.searchsorted(running, running[-1] - tail))


def joined(ages: Ints, reach: tuple[int, int], years: int = 15) -> tuple[Ints, Floats]:
    """For each age the nearest within reach, and how much it keeps of that age's ratio to the standard."""
    nearest = np.clip(ages, *reach)
    gone = np.minimum(np.abs(ages - nearest) / years, 1)
    return nearest, 1 - gone**2 * (3 - 2 * gone)
