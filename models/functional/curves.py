"""Each year's log death rates as a smooth curve over age."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from qxflow._errors import DataError, spans
from qxflow.models.arrays import Floats
from qxflow.models.information import nearness
from qxflow.models.likelihood import POISSON
from qxflow.models.surface import Surface

_PENALTIES = 10 ** np.arange(1, 9.1, 0.25)
_PILOT_PENALTY, _MOST_STEPS, _TOLERANCE = 1e4, 100, 1e-7
# Childhood is stretched, so that the steep fall after birth does not count as roughness.
_STRETCH, _AGE_AT_BIRTH = 15.0, 0.3
# A year with this share of its usual deaths still shows its own level.
_ENOUGH = 0.25


@dataclass(frozen=True)
class Curves:
    """`logs` is (age, year). `weights` say how far each year is informed, and `filled` which lack cells."""

    logs: Floats
    weights: Floats
    filled: np.ndarray
    converged: bool = True


@np.errstate(all="ignore")
def curves_of(surface: Surface) -> Curves:
    """Smooth counts, and take log rates as they are. A missing cell follows its age in nearby years."""
    events, sizes, presence = surface.events[0], surface.sizes[0], surface.presence[0]
    counted = surface.likelihood is POISSON
    if not counted:
        presence = presence * surface.seen[0]
    present = presence * surface.seen[0]
    if len(empty := surface.ages[~present.any(axis=1)]):
        raise DataError(
            f"{surface.populations[0]} {surface.sex} has no usable cell at age {spans(empty)}. Narrow "
            "data.ages or exclude less."
        )
    of_year = presence.max(axis=0) * present.any(axis=0)
    lacking = 1 - presence / np.maximum(of_year, 1e-300)
    there, near = (1 - lacking) * surface.seen[0], nearness(surface.years)
    usual_events, usual_sizes = ((present * cells) @ near / (present @ near) for cells in (events, sizes))
    importance = usual_events if counted else np.ones_like(events)
    share = ((1 - lacking) * importance).sum(axis=0) / importance.sum(axis=0)
    weights = np.nan_to_num(of_year * np.minimum(share / _ENOUGH, 1) ** 2)
    if counted:
        level = (there * events).sum(axis=0) / (there * sizes * usual_events / usual_sizes).sum(axis=0)
        weights = weights * (level > 0)
    used = weights > 0
    filled, logs = used & (lacking > 0).any(axis=0), np.zeros(events.shape)
    if not counted:
        shift = (there * (events - usual_events)).sum(axis=0) / there.sum(axis=0)
        logs[:, used] = (there * events + lacking * (usual_events + shift))[:, used]
        return Curves(logs, weights, filled)
    deaths, exposure = there * events + lacking * usual_events * level, there * sizes + lacking * usual_sizes
    middles = surface.ages + (surface.widths - 1) / 2
    logs[:, used], converged = smooth_years(deaths[:, used], exposure[:, used], middles)
    return Curves(logs, weights, filled, converged)


def smooth_years(deaths: Floats, exposure: Floats, ages: Floats) -> tuple[Floats, bool]:
    """Fit a curve to each year's (age, year) counts by penalised Poisson likelihood.

    The penalty is on the second derivative. Each year takes the size of it that makes its data most likely.
    Returns the log rates, and whether they converged.
    """
    deaths, exposure, bands = deaths.T, exposure.T, _roughness(ages)

    def solve(weights: Floats, right: Floats, penalties: Floats) -> tuple[Floats, Floats]:
        """Solve every year at once, as one banded system. Also give each year's log determinant."""
        system = bands[:, None, :] * penalties[:, None]
        system[0] += weights
        root = cholesky_banded(system.reshape(3, -1), lower=True)
        solution = cho_solve_banded((root, True), right.ravel()).reshape(right.shape)
        return solution, 2 * np.log(root[0]).reshape(right.shape).sum(axis=1)

    def fitted(logs: Floats, penalties: Floats) -> tuple[Floats, bool]:
        for _ in range(_MOST_STEPS):
            expected = exposure * np.exp(logs)
            step = solve(expected, expected * logs + deaths - expected, penalties)[0] - logs
            # Far from the optimum a full Newton step overshoots.
            logs = logs + step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
            if np.abs(step * np.sqrt(expected / expected.sum(axis=1, keepdims=True))).max() < _TOLERANCE:
                return logs, True
        return logs, False

    start = np.log((deaths.sum(axis=0) + 0.5) / (exposure.sum(axis=0) + 1)) * np.ones_like(deaths)
    pilot, _ = fitted(start, np.full(len(deaths), _PILOT_PENALTY))
    weights = exposure * np.exp(pilot)
    # Centred, the sums of squares below lose no digits.
    centred = pilot - np.average(pilot, axis=1, weights=weights)[:, None]
    right, criteria = weights * centred + deaths - weights, []
    for penalty in _PENALTIES:
        solution, log_determinant = solve(weights, right, np.full(len(deaths), penalty))
        criteria.append(log_determinant - (solution * right).sum(axis=1) - (len(ages) - 2) * np.log(penalty))
    logs, converged = fitted(pilot, _PENALTIES[np.argmin(criteria, axis=0)])
    return logs.T, converged


def _roughness(ages: Floats) -> Floats:
    """Give the lower bands of the matrix that sums a curve's squared second derivative."""
    places = ages + _STRETCH * np.log(ages + _AGE_AT_BIRTH)
    slopes = np.diff(np.eye(len(ages)), axis=0) / np.diff(places)[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((places[2:] - places[:-2]) / 2)[:, None]
    matrix = bends.T @ bends
    return np.array([np.pad(matrix.diagonal(offset), (0, offset)) for offset in range(3)])
