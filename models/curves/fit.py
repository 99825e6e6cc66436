"""Fit a mortality law to death rates."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qxflow._errors import DataError
from qxflow.models.arrays import Flags, Floats
from qxflow.models.curves.laws import find_law
from qxflow.models.curves.search import Problem, descend, promising_starts


@dataclass(frozen=True)
class CurveFit:
    """A fitted mortality law.

    Attributes:
        name: The law.
        parameters: Its parameters by name.
        sse: The weighted sum of squared errors of the log rates.
        ages: The ages it was fitted to.
        fitted: Its rates at those ages.
        converged: False if the search was still creeping along a flat ridge when it stopped.
    """

    name: str
    parameters: dict[str, float]
    sse: float
    ages: Floats
    fitted: Floats
    converged: bool

    def predict(self, ages: ArrayLike) -> Floats:
        """Rates at other ages. Refuses to cross a pole or a sign change on the way from the fitted ages.

        Args:
            ages: The ages wanted.

        Example:
            >>> curve = qxflow.fit_curve("gompertz", [60, 70, 80, 90], [0.01, 0.02, 0.04, 0.08])
            >>> curve.predict([100]).round(3).tolist()
            [0.16]
        """
        wanted, law = np.asarray(ages, dtype=float), find_law(self.name)[0]
        if np.isin(wanted, self.ages).all():
            return self.fitted[np.searchsorted(self.ages, wanted)]
        low, high = min(wanted.min(), self.ages[0]), max(wanted.max(), self.ages[-1])
        with np.errstate(all="ignore"):
            along = law.rate(np.linspace(low, high, 20_001), *self.parameters.values())
        pole = self.name.startswith("vandermaen") and low <= self.parameters["N"] <= high
        if pole or not (np.isfinite(along) & (along > 0)).all():
            raise DataError(
                f"The fitted {self.name} curve has a pole, or is not positive, between ages {low:g} and "
                f"{high:g}. Use it at the fitted ages only, or fit another law or the bounded form."
            )
        return law.rate(wanted, *self.parameters.values())


def fit_curve(name: str, ages: ArrayLike, rates: ArrayLike, weights: ArrayLike | None = None) -> CurveFit:
    """Fit a law by minimising the sum of weight * (ln rate - ln curve)^2.

    Args:
        name: A law such as "makeham". A trailing 2, as in "makeham2", bounds its parameters.
        ages: Increasing ages.
        rates: Positive central death rates, one per age.
        weights: Non-negative weights, one per age. Default: all 1.

    Example:
        >>> curve = qxflow.fit_curve("gompertz", [60, 70, 80, 90], [0.01, 0.02, 0.04, 0.08])
        >>> round(curve.parameters["C"], 4)
        0.0693
    """
    problem = _problem(name, ages, rates, weights)
    parameters, sse, settled = _search(name, problem)
    named = dict(zip(problem.law.starts, parameters.tolist(), strict=True))
    with np.errstate(all="ignore"):
        return CurveFit(name, named, sse, problem.ages, problem.rates(parameters), settled)


def smooth_years(name: str, ages: ArrayLike, rates: Floats) -> tuple[Floats, Flags]:
    """Fit each column of (age, year) rates. Returns the curves, and which years converged."""
    problem = _problem(name, ages, rates[:, 0], None)
    log_rates = np.log(rates.T)
    start = _search(name, problem)[0]
    smoothed, settled = np.empty_like(log_rates), np.empty(len(log_rates), dtype=bool)
    # Each stretch starts from the year before it, so that the curves change smoothly.
    for first in range(0, len(log_rates), 20):
        years = slice(first, first + 20)
        some = replace(problem, log_rates=log_rates[years])
        parameters, _, settled[years] = descend(some, np.tile(start, (len(some.log_rates), 1)), 300)
        with np.errstate(all="ignore"):
            smoothed[years], start = problem.rates(parameters), parameters[-1]
    return smoothed.T, settled


def _search(name: str, problem: Problem) -> tuple[Floats, float, bool]:
    size = len(problem.law.starts)
    starts = promising_starts(problem, most=4 if size <= 3 else 12 if problem.law.search <= 200 else 40)
    if others := problem.law.other_starts:
        law = replace(problem.law, starts={**problem.law.starts, **others}, search=500)
        starts = np.vstack([starts, promising_starts(replace(problem, law=law), most=12)])
    if not problem.bounded and size > 3:
        # The free optimum can be no worse than the bounded one.
        bounded = replace(problem, bounded=True)
        found, sse, _ = descend(bounded, promising_starts(bounded, 20), 100)
        starts = np.vstack([starts, found[np.argsort(sse)[:2]]])
    parameters, sse, _ = descend(problem, starts, 100)
    if not np.isfinite(sse).any():
        raise DataError(f"No {name} curve is positive at all these ages. Choose a law that suits them.")
    parameters, sse, settled = descend(problem, parameters[np.argsort(sse)[:3]], 1500)
    best = int(sse.argmin())
    return parameters[best], float(sse[best]), bool(settled[best])


def _problem(name: str, ages: ArrayLike, rates: ArrayLike, weights: ArrayLike | None) -> Problem:
    law, bounded = find_law(name)
    try:
        x, m = np.array(ages, dtype=float), np.asarray(rates, dtype=float)
        w = np.ones_like(m) if weights is None else np.asarray(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"Ages, rates and weights must be numbers: {error}.") from None
    if x.ndim != 1 or m.shape != x.shape or w.shape != x.shape:
        raise DataError(
            f"Give one rate and one weight per age: got {x.size} ages, {m.size} rates and {w.size} weights."
        )
    for label, values, valid, rule in (
        ("age", x, (x >= 0) & (np.diff(x, prepend=-1) > 0), "increasing and at least 0"),
        ("rate", m, m > 0, "above 0 (leave out ages without deaths)"),
        ("weight", w, w >= 0, "at least 0"),
    ):
        if len(wrong := np.flatnonzero(~(valid & np.isfinite(values)))):
            raise DataError(
                f"The {label} at position {wrong[0]} is {values[wrong[0]]:g}. Each must be finite, {rule}."
            )
    if (w > 0).sum() < len(law.starts):
        raise DataError(
            f"{name} has {len(law.starts)} parameters, but only {(w > 0).sum()} ages have a positive weight. "
            "Use more ages or a simpler law."
        )
    if name.startswith("weibull") and x[0] == 0:
        raise DataError(f"{name} is 0 at age 0. Start the ages at 1 or above.")
    if law.whole_life and (x[0] > 5 or x[-1] < 60):
        raise DataError(f"{name} describes the whole of life: it needs ages from at most 5 to at least 60.")
    return Problem(law, bounded, x, np.log(m)[None], np.sqrt(w))
