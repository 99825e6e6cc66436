"""How far a portfolio's own experience is to be believed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qxflow.models.arrays import Floats


def limited_fluctuation(estimate: float, deviation: float, probability: float, margin: float) -> float:
    """1 once the estimate lies within the margin of the truth with that probability."""
    return min(margin * estimate / (ndtri((1 + probability) / 2) * deviation), 1.0) if estimate else 0.0


@dataclass(frozen=True)
class BuhlmannStraub:
    """The variances within and between groups, the collective ratio, and each group's factor and ratio."""

    within: float
    between: float
    collective: float
    factors: Floats
    ratios: Floats


def buhlmann_straub(actual: Floats, expected: Floats) -> BuhlmannStraub:
    """Both are (group, year). A year in which nothing is expected of a group does not count for it."""
    held, weights = expected > 0, expected.sum(axis=1)
    own, overall, total = actual.sum(axis=1) / weights, actual.sum() / weights.sum(), weights.sum()
    yearly = np.divide(actual, expected, out=np.zeros_like(expected), where=held)
    within = (expected * (yearly - own[:, None]) ** 2).sum() / (held.sum() - len(own))
    between = (weights @ (own - overall) ** 2 - (len(own) - 1) * within) / (total - weights @ weights / total)
    factors = weights / (weights + within / between) if between > 0 else np.zeros(len(own))
    collective = factors @ own / factors.sum() if between > 0 else overall
    return BuhlmannStraub(within, between, collective, factors, factors * own + (1 - factors) * collective)
