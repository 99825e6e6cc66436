"""The one meaning of a weight: something of weight w is there with chance w, and otherwise absent.

Draw one level between 0 and 1, and keep what weighs at least that much. Each level gives a layer in which
everything is either in or out, and a result is the mean over the layers. So weights of 0 and 1 do exactly
what leaving out and keeping do, and a weight near either does nearly the same.
"""

from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats, Ints

# Some choices cannot be averaged: an order, the start of a series, a year. They take what weighs this much.
FAINT = 0.1
# Weights are relative, and the fullest layer keeps at least this many years.
_FEWEST_IN_FULL = 4
# A year with this share of its information still shows its own shock. With less, it is extrapolation.
_ENOUGH_INFORMATION = 0.25
# A year this far away counts half in what is usual at an age.
_HALF_LIFE = 2.0
# Fewer deaths than this are too noisy to speak for a whole group: their chance variation exceeds 0.7%.
_ENOUGH_DEATHS = 20_000


@dataclass(frozen=True)
class Information:
    """How far one population's data inform its fit, from 0 to 1.

    `cells` (age, year) is what the study's weights leave of each cell, and `unclipped` what `model.clip`
    does. `years` is what they leave of each year. `correction` (age, year) moves the predictor of a year
    that lacks some ages to where it would lie with them.
    """

    cells: Floats
    unclipped: Floats
    years: Floats
    correction: Floats | float = 0.0


def layers(weights: Floats) -> list[tuple[float, float]]:
    """Each layer's chance, and the least weight that it keeps."""
    levels = np.unique(weights[weights > 0])
    return list(zip((np.diff(levels, prepend=0) / levels[-1]).tolist(), levels.tolist(), strict=True))


def reach(weights: Floats) -> Floats:
    """Along the last axis, the chance that this place or a later one is there."""
    return np.maximum.accumulate(weights[..., ::-1], axis=-1)[..., ::-1]


def last_believed(years: Ints, weights: Floats, full: float = 1.0) -> int:
    """Give the last year in which anything has more than a faint share of the full weight, or else the first.

    The years run along the last axis of `weights`.
    """
    believed = (weights >= FAINT * full).reshape(-1, len(years)).any(axis=0)
    return int(years[believed].max(initial=years[0]))


def inside(weights: Floats) -> Floats:
    """Along the last axis, the chance of lying between the first and the last place that is there."""
    return np.minimum(reach(weights), np.maximum.accumulate(weights, axis=-1))


def chance_of_last(weights: Floats) -> Floats:
    """Along the last axis, the chance that this is the last place that is there."""
    onward = reach(weights)
    return -np.diff(onward, append=0) / np.maximum(onward[..., :1], 1e-300)


def relative(weights: Floats) -> Floats:
    """A series' weights as shares of a full one."""
    positive = np.sort(weights[weights > 0])[-_FEWEST_IN_FULL:]
    return np.minimum(weights / positive[0], 1).round(12) if len(positive) else weights


def largest_by_cohort(cells: Floats) -> Floats:
    """The largest of each diagonal of the last two axes, age and year, oldest cohort first."""
    *leading, ages, years = cells.shape
    skewed = np.zeros((*leading, ages, ages + years - 1))
    skewed[..., np.arange(ages)[:, None], cohort_places(ages, years)] = cells
    return skewed.max(axis=-2)


def cohort_places(ages: int, years: int) -> Ints:
    return np.arange(years) - np.arange(ages)[:, None] + ages - 1


def unclipped(cells: Floats, clip: int) -> Floats:
    """Per cell, the chance that its cohort is not among the `clip` oldest or youngest that are there.

    One year that lacks some ages does not move the clip: a projection is sensitive to where it falls.
    """
    if not clip:
        return np.ones_like(cells)
    beside = np.zeros_like(cells)
    beside[..., 1:] = cells[..., :-1]
    beside[..., :-1] = np.maximum(beside[..., :-1], cells[..., 1:])
    cohorts = largest_by_cohort(np.maximum(cells, np.minimum(beside, cells.max(axis=-2, keepdims=True))))
    kept = np.zeros_like(cohorts)
    older, younger = np.maximum.accumulate(cohorts, axis=-1), reach(cohorts)
    kept[..., clip:-clip] = np.minimum(older[..., : -2 * clip], younger[..., 2 * clip :])
    return kept[..., cohort_places(*cells.shape[-2:])]


def nearness(years: Ints) -> Floats:
    return 0.5 ** (np.abs(years - years[:, None]) / _HALF_LIFE)


def speaks_for_all(share: Floats, deaths: Floats) -> Floats:
    """How far a share of a group's deaths can stand for the whole group."""
    return np.minimum(share * np.maximum(deaths / _ENOUGH_DEATHS, 1), 1)


@np.errstate(all="ignore")
def usual(weights: Floats, score: Floats, variance: Floats, years: Ints) -> tuple[Floats, Floats]:
    """Per cell, the residual on the link's scale and the variance that its age has in nearby years."""
    near = nearness(years)
    score, variance = (np.where(weights > 0, weights * cells, 0) @ near for cells in (score, variance))
    found = score / variance, variance / (weights @ near)
    return np.nan_to_num(found[0], posinf=0, neginf=0), np.nan_to_num(found[1], posinf=0)


def of_indexes(cells: Floats, residual: Floats, variance: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """How far each year's indexes are informed, and what to add to them: (year) and (index, year).

    That depends on the share of information left in a year's worst-determined direction. A model misses some
    ages year after year, so an index from the other ages alone is biased. The correction is what the missing
    ages would have done to it, with their `usual` residuals. `loadings` are (row, index).
    """
    fullest = cells.max(axis=0)
    informed, correction = fullest.copy(), np.zeros((loadings.shape[1], len(fullest)))
    for year in np.flatnonzero(cells.min(axis=0) < fullest):
        there, weighted = cells[:, year] / fullest[year], loadings * variance[:, year, None]
        sizes, directions = np.linalg.eigh(np.nan_to_num(weighted.T @ loadings))
        if not (real := sizes > 1e-12 * sizes[-1]).any():
            continue
        unit = directions[:, real] / np.sqrt(sizes[real])
        left = unit.T @ (weighted.T * there) @ loadings @ unit
        informed[year] *= (np.linalg.eigvalsh(left)[0] / _ENOUGH_INFORMATION).clip(0, 1) ** 2
        pull = unit.T @ weighted.T @ ((1 - there) * residual[:, year])
        correction[:, year] = unit @ np.linalg.pinv(left, 1e-9, hermitian=True) @ pull
    return informed, correction
