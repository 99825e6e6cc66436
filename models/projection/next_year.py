"""Refits of a model after one more, simulated, year of deaths."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.declaration import Model, TwoStageModel
from qxflow.models.fit import Fit
from qxflow.models.fitting import two_stage
from qxflow.models.fitting.engine import SAMPLE_TOLERANCE, Solution
from qxflow.models.fitting.fit_model import Solved, solve
from qxflow.models.fitting.results import to_fit
from qxflow.models.surface import Surface

_BATCH = 200


def _with_year(surface: Surface, events: Floats) -> Surface:
    """One more year, with the last year's exposures and weights."""

    def longer(cells: np.ndarray) -> np.ndarray:
        return np.concatenate([cells, cells[..., -1:]], axis=-1)

    return replace(
        surface,
        years=np.append(surface.years, surface.years[-1] + 1),
        events=np.concatenate([surface.events, events[None, :, None]], axis=-1),
        sizes=longer(surface.sizes),
        seen=longer(surface.seen),
        weights=longer(surface.weights),
        year_weights=longer(surface.year_weights),
    )


def _resolve(solved: Solved, deaths: Floats, offset: Floats | None = None) -> Solution:
    events = np.repeat(solved.fitter.surface.events[None], len(deaths), axis=0)
    events[:, 0, :, -1] = deaths
    return solved.fitter.resolve(events, solved.solution.vector, offset, SAMPLE_TOLERANCE)


def refits(
    model: Model, fit: Fit, clip: int, deaths: Floats, group: tuple[Surface, Floats] | None
) -> Iterator[Fit | None]:
    """A fit per row of `deaths` (sample, age), or None where it has no optimum.

    A two-stage model also takes the group's surface and its deaths in the same samples.
    """
    surface, common, offset = _with_year(fit.surface, deaths.mean(axis=0)), None, None
    if group and isinstance(model, TwoStageModel):
        common = solve(model, _with_year(group[0], group[1].mean(axis=0)), clip)
        central = to_fit(common.fitter, common.solution, 0, fit.goodness)
        model, offset = model.deviation, two_stage.common_predictor(central, surface.years)[None]
    solved = solve(model, surface, clip, offset)
    for first in range(0, len(deaths), _BATCH):
        some, firsts, offsets = slice(first, first + _BATCH), [], None
        if common and group:
            pooled = _resolve(common, group[1][some])
            firsts = [
                to_fit(common.fitter, pooled.member(n), 0, fit.goodness) for n in range(len(pooled.loss))
            ]
            offsets = np.array([two_stage.common_predictor(one, surface.years)[None] for one in firsts])
        solution = _resolve(solved, deaths[some], offsets)
        for number, outcome in enumerate(solution.outcome):
            if outcome or (firsts and pooled.outcome[number]):
                yield None
                continue
            refit = to_fit(solved.fitter, solution.member(number), 0, fit.goodness)
            # An observed or adjusted jump-off reads the sample's own deaths.
            events = surface.events.copy()
            events[0, :, -1] = deaths[first + number]
            refit = replace(refit, surface=replace(surface, events=events))
            yield two_stage.combine(firsts[number], refit) if firsts else refit
