"""Deterministic starting values, from the data on the link's scale."""

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.fitting.layout import Factor, Layout

_SMOOTH_STARTS, _WEAK_ROUNDS = 3, 8


def starting_values(layout: Layout, working: Floats, precision: Floats, several: bool) -> Floats:
    """One row per start. Terms are fitted in turn to what the earlier ones left; cohorts start at 0.

    A weak product term has local maxima. With `several`, its index starts from a straight line, from the
    two leading patterns of the residuals, and from the age that has the most cells without deaths.
    """
    vector = np.zeros((1, layout.size))
    rest = working
    for number, factors in enumerate(layout.by_term):
        if len(factors) == 1 and factors[0].axis == "cohort":
            continue
        for factor in factors[1:]:
            patterns = _first_values(factor, rest, precision, several and len(vector) == 1)
            if len(patterns) > len(vector):
                vector = np.repeat(vector, len(patterns), axis=0)
            layout.values(vector, factor)[...] = patterns[:, None, :]
        refined = [factor for factor in factors if factor.axis != "population"] or factors
        _alternate(layout, vector, refined + refined[:-1], rest, precision)
        if several and len(refined) > 1:
            # These rounds cost far less than the Newton steps they save. They know nothing of a likelihood
            # that runs away, so the start that looks for one is left as it is.
            some = slice(_SMOOTH_STARTS)
            _alternate(layout, vector[some], refined[::-1] * _WEAK_ROUNDS, rest[some], precision)
        if number < len(layout.by_term) - 1:
            fitted = layout.product(layout.spread(vector), number)
            assert fitted is not None
            rest = rest - fitted
    return vector


def _alternate(
    layout: Layout, vector: Floats, factors: list[Factor], rest: Floats, precision: Floats
) -> None:
    """Least squares for each factor of a term in turn, in place."""
    weighted, spread = precision * rest, layout.spread(vector)
    for factor in factors:
        slope = layout.product(spread, factor.term, factor)
        top, bottom = (weighted, precision) if slope is None else (weighted * slope, precision * slope**2)
        total = layout.totals(bottom, factor)
        layout.values(vector, factor)[...] = layout.totals(top, factor) / np.where(total > 0, total, np.inf)


def _first_values(factor: Factor, rest: Floats, precision: Floats, several: bool) -> Floats:
    if factor.axis == "population":
        return np.ones((1, len(factor.labels)))
    line = np.linspace(1, -1, len(factor.labels))[None]
    if not several or factor.axis != "year":
        return line
    by_age = precision[0].reshape(-1, len(factor.labels))
    standardised = np.sqrt(by_age) * rest[0].reshape(by_age.shape)
    leading = np.linalg.eigh(standardised.T @ standardised)[1].T[:-3:-1]
    patterns = [line, leading / np.abs(leading).max(axis=1, keepdims=True)]
    empty = (by_age > 0) & (by_age <= 0.5)
    if empty.any():
        patterns.append(np.where(empty[empty.sum(axis=1).argmax()], -1.0, 0.0)[None])
    return np.vstack(patterns)
