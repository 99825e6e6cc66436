"""Single cells that lie far from their neighbours, as a typing error does."""

from typing import NamedTuple

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints

# A cell is named from the first factor on, and fails the verdict from the second.
NAMED, GROSS = 1.2, 2
_DEVIATIONS = 5
# Rates that scatter more, or are lower, may rest on a death or two, and so be tenfold by chance.
_NOISY, _LOW = 0.1, 0.001
# With fewer deaths, chance is all the scatter there is.
_FEW_DEATHS = 30
# From this age, real data have runs of odd cells where ages were overstated.
_OLDEST = 95
# Before this year, conscription made single ages stand out in earnest.
AFTER_THE_WARS = 1950


class _View(NamedTuple):
    """A cell against so many neighbours, of which some may be wrong too."""

    neighbours: int
    wrong: int
    least_factor: float
    deviations: float


_ALONE = _View(neighbours=6, wrong=1, least_factor=NAMED, deviations=_DEVIATIONS)
# This is a test against the median, which chance passes more easily: France has 11 deaths among 33s.
_IN_A_RUN = _View(neighbours=10, wrong=4, least_factor=3, deviations=8)


@np.errstate(all="ignore")
def outlying_factors(forces: Floats, exposure: Floats | None, ages: Ints) -> Floats:
    """By what factor a cell lies beyond its neighbours, above or below. 1 where chance could explain it.

    `forces` (age, year) are one population's and sex's, and NaN where a cell does not count.
    """
    factors, rates = np.ones(forces.shape), np.log(forces + (0 if exposure is None else 0.5 / exposure))
    known = np.isfinite(rates)
    there = np.ix_(known.any(axis=1), known.any(axis=0))
    rates, deaths, odd = np.where(known, rates, np.nan)[there], None, np.zeros(1)
    if min(rates.shape) < 4:
        return factors
    if exposure is not None:
        sizes = np.where(known, exposure, np.nan)[there]
        deaths, odd = sizes * np.exp(rates), _odd_exposure(sizes)
    alone = _beyond(rates, deaths, _ALONE)
    in_a_run = _beyond(rates, deaths, _IN_A_RUN) * (ages[there[0]] < _OLDEST)
    factors[there] = np.exp(np.maximum(odd, np.maximum(alone, in_a_run)))
    return factors


def _beyond(rates: Floats, deaths: Floats | None, view: _View) -> Floats:
    """In logs. A war lifts the ages beside a cell too, and an odd generation its whole diagonal."""
    lower, middle, upper = _spread(rates[:, _nearest(rates.shape[1], view.neighbours)], view.wrong)
    change, above, below = rates - middle, rates - upper, lower - rates
    if not _significant(above, below, deaths, view).any():
        return np.zeros_like(rates)
    # A neighbour with few deaths speaks only for what is beyond its own noise.
    noise = 0 if deaths is None else 2 / np.sqrt(deaths * np.exp(np.minimum(-change, 0)))
    sure = np.sign(change) * np.maximum(np.abs(change) - noise, 0)
    by_age = _nearest(len(rates), view.neighbours)
    for beside in (sure.T[:, by_age].swapaxes(0, 1), _along_cohort(sure)):
        lowest, _, highest = _spread(beside, view.wrong)
        above, below = np.fmin(above, change - highest), np.fmin(below, lowest - change)
    # Where deaths are not known, or vary more than a count does, the age's own scatter decides.
    rough = np.abs(change - _spread(change.T[:, by_age], view.wrong)[1].T)
    beyond, scatter = np.maximum(above, below), _quantile(np.sort(rough), 0.8)[:, None] / 1.28
    if deaths is None:
        clear = (
            (scatter < _NOISY) & (middle > np.log(_LOW)) & (beyond > np.log(GROSS) + _DEVIATIONS * scatter)
        )
    else:
        clear = (np.abs(change) > _DEVIATIONS * scatter) | (deaths * np.exp(-change) < _FEW_DEATHS)
    return np.where(clear & _significant(above, below, deaths, view), beyond, 0)


def _odd_exposure(exposure: Floats) -> Floats:
    """In logs. Few deaths hide a wrong exposure in the rate's noise. War halves a cohort, and no more."""
    lower, middle, upper = _spread(exposure[:, _nearest(exposure.shape[1], _ALONE.neighbours)], _ALONE.wrong)
    beyond = np.log(np.maximum(exposure / upper, lower / exposure))
    odd = (beyond > np.log(5)) & (middle > 1000)
    return np.where(odd & (odd.sum(axis=0) <= 2), beyond, 0)  # a whole year is a change of units


def _significant(above: Floats, below: Floats, deaths: Floats | None, view: _View) -> Flags:
    large = np.maximum(above, below) > np.log(view.least_factor)
    if deaths is None:
        return large
    # The root of a count has a standard deviation of a half.
    nearest = deaths * np.exp(np.where(above > below, -above, below))
    large &= np.maximum(deaths, nearest) > _FEW_DEATHS / 2
    return large & (2 * np.abs(np.sqrt(deaths) - np.sqrt(nearest)) > view.deviations)


def _nearest(count: int, neighbours: int) -> Ints:
    """Per place, the others that are nearest. At an edge they all lie on one side."""
    distances = np.abs(np.arange(count) - np.arange(count)[:, None])
    return np.argsort(distances, kind="stable")[:, 1 : neighbours + 1]


def _along_cohort(values: Floats) -> Floats:
    (ages, years), padded = values.shape, np.pad(values, 3, constant_values=np.nan)
    return np.stack([padded[step : step + ages, step : step + years] for step in (0, 1, 2, 4, 5, 6)], axis=-1)


def _spread(beside: Floats, wrong: int) -> tuple[Floats, Floats, Floats]:
    """Low, middle and high along the last axis. So many values may be `wrong`, if they are a minority."""
    ordered, count = np.sort(beside), np.isfinite(beside).sum(axis=-1)
    spare = np.clip((count - 1) // 2, 0, wrong)
    middle = (_ranked(ordered, (count - 1) // 2) + _ranked(ordered, count // 2)) / 2
    return _ranked(ordered, spare), np.where(count < 2, np.nan, middle), _ranked(ordered, count - 1 - spare)


def _quantile(ordered: Floats, probability: float) -> Floats:
    """Along the last axis, without NaN. NumPy's warns of a row that has nothing else."""
    return _ranked(ordered, (probability * (np.isfinite(ordered).sum(axis=-1) - 1)).astype(int))


def _ranked(ordered: Floats, rank: Ints) -> Floats:
    return np.take_along_axis(ordered, rank[..., None], axis=-1)[..., 0]
