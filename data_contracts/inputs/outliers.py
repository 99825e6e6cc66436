"""Single cells that lie far from their neighbours, as a typing error does."""

from typing import Any

import numpy as np

from qxflow.data_contracts.inputs.window import Window
from qxflow.data_contracts.study.resolved import ScopedStudy
from qxflow.models.arrays import Flags, Floats, Ints

_FACTOR = 1.5
_DEVIATIONS = 6
_NOISY = 0.1  # rates that scatter more rest on a few deaths, and may well be tenfold
_MOST_LISTED = 8


@np.errstate(all="ignore")
def outlying_cells(window: Window) -> Flags:
    """Far from the years beside them, and by more than the ages beside them are: a war lifts those too."""
    found = np.zeros(window.kept.shape, dtype=bool)
    for member in np.ndindex(found.shape[:2]):
        rates, exposure = _log_rates(window, member)
        lower, middle, upper = (own.T for own in _neighbours(rates.T))
        change = rates - middle
        lowest, usual, highest = _neighbours(change)
        above, below = np.minimum(rates - upper, change - highest), np.minimum(lower - rates, lowest - change)
        beyond = np.maximum(above, below) - np.log(_FACTOR)
        # The root of a count has a standard deviation of a half.
        root = np.sqrt(exposure * np.exp(rates))
        chance = 2 * root * np.abs(np.expm1(np.where(above > below, -beyond, beyond) / 2))
        # Where deaths are not known, or vary more than a count does, the age's own scatter decides.
        scatter = 1.4826 * _median(np.abs(change - usual))[:, None]
        if window.basis == "counts":
            clear = (chance > _DEVIATIONS) & (np.maximum(above, below) > _DEVIATIONS * scatter)
        else:
            clear = (scatter < _NOISY) & (beyond > _DEVIATIONS * scatter)
        found[member] = clear & (beyond > 0)
    return found


def _log_rates(window: Window, member: tuple[int, ...]) -> tuple[Floats, Floats | float]:
    """NaN where a cell says nothing. Rates come with an endless exposure: they have no count to vary."""
    counts = window.basis == "counts"
    exposure = window.values["exposure"][member] if counts else np.inf
    rates = np.log(window.forces(member) + 0.5 / exposure)
    return np.where((window.trust(member) > 0) & np.isfinite(rates), rates, np.nan), exposure


def _neighbours(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Low, median and high of the two rows on each side. Of four, one may itself be wrong."""
    padded, rows = np.pad(values, ((2, 2), (0, 0)), constant_values=np.nan), len(values)
    beside = np.sort(np.stack([padded[start : start + rows] for start in (0, 1, 3, 4)], axis=-1))
    count = np.isfinite(beside).sum(axis=-1)
    spare = (count == 4).astype(int)
    middle = np.where(count < 2, np.nan, _median(beside))
    return _ranked(beside, spare), middle, _ranked(beside, count - 1 - spare)


def _median(values: Floats) -> Floats:
    """Along the last axis, without NaN. NumPy's warns of a row that has nothing else."""
    ordered, count = np.sort(values), np.isfinite(values).sum(axis=-1)
    return (_ranked(ordered, (count - 1) // 2) + _ranked(ordered, count // 2)) / 2


def _ranked(ordered: Floats, rank: Ints) -> Floats:
    return np.take_along_axis(ordered, rank[..., None], axis=-1)[..., 0]


def exclusion_settings(study: ScopedStudy, window: Window, cells: Flags) -> dict[str, Any]:
    """The settings that leave out these cells too. Empty if there are none, or too many to be slips."""
    if not 0 < cells.sum() <= _MOST_LISTED:
        return {}
    added = [
        {
            "population": window.populations[place],
            "sex": window.sexes[sex],
            "years": int(window.years[year]),
            "ages": int(window.ages[age]),
            "reason": "Far from its neighbours",
        }
        for sex, place, age, year in np.argwhere(cells)
    ]
    return {
        "data.exclude": [*(own.model_dump(exclude_none=True) for own in study.data.exclude or ()), *added]
    }
