"""Central and simulated paths of the indexes."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from qxflow.models.arrays import Floats, matrix_root, stream
from qxflow.models.dynamics.series import Series
from qxflow.models.dynamics.system import Dynamics

# Paths are drawn in blocks, so path i is the same however many paths or years a run asks for.
BLOCK = 1000
_MOST_REMEMBERED = 1_500_000

# The last label that a series must reach.
Reach = Callable[[Series], int]


def normal_draws(seed: int, name: tuple[str, ...], steps: int, paths: int) -> Floats:
    draws = np.empty((steps, paths))
    for first in range(0, paths, BLOCK):
        block = stream(seed, *name, first // BLOCK).standard_normal((steps, BLOCK))
        draws[:, first : first + BLOCK] = block[:, : paths - first]
    return draws


_remembered = lru_cache(maxsize=8)(normal_draws)


def shared_draws(seed: int, name: tuple[str, ...], steps: int, paths: int) -> Floats:
    """For draws that both sexes, or all targets, ask for. They are read-only."""
    draws = (_remembered if steps * paths <= _MOST_REMEMBERED else normal_draws)(seed, name, steps, paths)
    draws.flags.writeable = False
    return draws


def central_paths(dynamics: Dynamics, sex: str, reach: Reach) -> dict[str, Floats]:
    """Per series of that sex, its zero-shock values from the label after its last."""
    paths: dict[str, Floats] = {}
    for component in dynamics.components:
        first = component.series[0]
        if first.sex == sex:
            central = component.central(reach(first) - int(first.labels[-1]))
            paths |= {series.name: central[:, place] for place, series in enumerate(component.series)}
    return paths


def shock_paths(dynamics: Dynamics, sex: str, reach: Reach, paths: int, seed: int) -> dict[str, Floats]:
    """Per series of that sex, how far each path lies from the central one: (step, path).

    The steps start after the series' settled label. Shared series come first in the triangular root, so
    every population sees the same draws for them.
    """
    series = dynamics.series
    order = np.array(sorted(range(len(series)), key=lambda place: bool(series[place].owner)))
    root = np.empty_like(dynamics.covariance)
    root[np.ix_(order, order)] = matrix_root(dynamics.covariance[np.ix_(order, order)])
    start = min(one.settled for one in series if one.role != "cohort")
    wanted = [(component, rows) for component, rows, _ in dynamics.places() if component.series[0].sex == sex]
    shocks = [np.zeros((reach(c.series[0]) - c.series[0].settled, len(c.series), paths)) for c, _ in wanted]
    for source, origin in enumerate(series):
        users = [number for number, (_, rows) in enumerate(wanted) if root[rows, source].any()]
        if not users:
            continue
        # Shocks of one calendar year are correlated, wherever each series ends.
        begin = origin.settled if origin.role == "cohort" else start
        steps = max(reach(wanted[number][0].series[0]) for number in users) - begin
        draws = shared_draws(seed, (origin.owner, origin.name), steps, paths)
        for number in users:
            component, rows = wanted[number]
            skipped = component.series[0].settled - begin
            for step, shock in enumerate(shocks[number]):
                shock += root[rows, source, None] * draws[skipped + step]
    for (component, _), shock in zip(wanted, shocks, strict=True):
        pending = component.series[0].pending
        shock[: len(pending)] *= np.sqrt(pending)[:, None, None]
    responses = [component.respond(shock) for (component, _), shock in zip(wanted, shocks, strict=True)]
    return {
        one.name: response[:, place]
        for (component, _), response in zip(wanted, responses, strict=True)
        for place, one in enumerate(component.series)
    }
