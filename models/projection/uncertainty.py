"""What independent yearly shocks leave out of the paths of the indexes."""

import numpy as np

from qxflow.models.arrays import Floats, matrix_root, stream
from qxflow.models.dynamics.component import Component
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.projection.trend import ShockPosterior


def add_parameter_error(dynamics: Dynamics, deviations: dict[str, Floats], seed: int) -> None:
    """Give each path its own shock variance and its own coefficients.

    Coefficients act through the central path's derivative. That is exact for a drift, and it keeps an unlucky
    draw of a root from exploding.
    """
    for component, _, coefficients in dynamics.places():
        first = component.series[0]
        if first.name not in deviations:
            continue
        steps, paths = deviations[first.name].shape
        freedom = max(len(component.residuals) - first.missing - component.coefficients.shape[1], 3)
        spread = np.sqrt(
            freedom / stream(seed, first.owner, first.name, "variance").chisquare(freedom, paths)
        )
        root = matrix_root(dynamics.coefficient_covariance[coefficients, coefficients])
        central, slopes = component.central(steps), np.zeros((steps, len(component.series), len(root)))
        for number, direction in enumerate(root.T):
            nudged = component.coefficients + 1e-4 * direction.reshape(component.coefficients.shape)
            slopes[:, :, number] = (component.central(steps, nudged) - central) / 1e-4
        draws = normal_draws(seed, (first.owner, first.name, "coefficients"), len(root), paths)
        for place, series in enumerate(component.series):
            deviations[series.name] += slopes[:, place] @ draws
            deviations[series.name] *= spread


def add_wandering_trends(dynamics: Dynamics, deviations: dict[str, Floats], seed: int) -> None:
    """Let the drift of a period index, and the mean of a deviation, swing slowly."""
    for component in dynamics.components:
        first = component.series[0]
        if first.name in deviations and first.role != "cohort":
            steps, paths = deviations[first.name].shape
            moved = component.respond(_swings(component, steps, paths, seed))
            for place, series in enumerate(component.series):
                deviations[series.name] += moved[:, place]


def _swings(component: Component, steps: int, paths: int, seed: int) -> Floats:
    swings = [
        ShockPosterior(residuals).swings((series.owner, series.name, "swing"), steps, paths, seed)
        for series, residuals in zip(component.series, component.residuals.T, strict=True)
    ]
    return np.stack(swings, axis=1)
