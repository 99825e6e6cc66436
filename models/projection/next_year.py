"""Refits of a model after one more, simulated, year of deaths."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.declaration import Model, TwoStageModel
from qxflow.models.fit import Fit
from qxflow.models.fitting import two_stage
from qxflow.models.fitting.engine import SAMPLE_TOLERANCE, Solution
from qxflow.models.fitting.fit_model import FitOptions, Solved, solve
from qxflow.models.fitting.level import fit_level
from qxflow.models.fitting.results import to_fit
from qxflow.models.surface import Surface

_BATCH = 200


def next_sizes(surface: Surface) -> Floats:
    """Each age's latest exposure that counts."""
    last = surface.weights.shape[2] - 1 - (surface.weights[0, :, ::-1] > 0).argmax(axis=1)
    return surface.sizes[0, np.arange(len(last)), last]


def _with_year(surface: Surface, events: Floats) -> Surface:
    """One more year, in which every age counts in full."""

    def longer(cells: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.concatenate([cells, last.reshape(1, -1, 1)], axis=-1)

    return replace(
        surface,
        years=np.append(surface.years, surface.years[-1] + 1),
        events=longer(surface.events, events),
        sizes=longer(surface.sizes, next_sizes(surface)),
        seen=longer(surface.seen, surface.seen.max(axis=2)),
        weights=longer(surface.weights, surface.weights.max(axis=2)),
        shares=longer(surface.shares, surface.shares.max(axis=2)),
    )


def _resolve(solved: Solved, deaths: Floats, offset: Floats | None = None) -> Solution:
    events = np.repeat(solved.fitter.surface.events[None], len(deaths), axis=0)
    events[:, 0, :, -1] = deaths
    return solved.fitter.resolve(events, solved.solution.vector, offset, SAMPLE_TOLERANCE)


def refits(
    model: Model, fit: Fit, clip: int, deaths: Floats, group: tuple[Surface, Floats] | None, samples: Ints
) -> Iterator[Fit | None]:
    """A fit to each of these `samples` of `deaths` (sample, age), or None where it has no optimum.

    A two-stage model also takes the group's surface and its deaths in the same samples.
    """
    if group:
        assert isinstance(model, TwoStageModel)
        return _two_stage_refits(model, fit, clip, deaths, group, samples)
    solved = solve(model, _with_year(fit.surface, deaths.mean(axis=0)), clip)
    return (refit for some in _batches(samples) for refit in _refit(solved, fit, deaths[some]))


def _batches(samples: Ints) -> list[Ints]:
    return [samples[first : first + _BATCH] for first in range(0, len(samples), _BATCH)]


def _refit(solved: Solved, fit: Fit, deaths: Floats, offsets: Floats | None = None) -> Iterator[Fit | None]:
    solution, earlier = (
        _resolve(solved, deaths, offsets),
        solved.fitter.surface.between(0, fit.surface.years[-1]),
    )
    for number, outcome in enumerate(solution.outcome):
        refit = None if outcome else to_fit(solved.fitter, solution.member(number), 0, fit.goodness)
        # An observed or adjusted jump-off reads the sample's own deaths.
        yield refit and replace(refit, surface=_with_year(earlier, deaths[number]))


def _two_stage_refits(
    model: TwoStageModel, fit: Fit, clip: int, deaths: Floats, group: tuple[Surface, Floats], samples: Ints
) -> Iterator[Fit | None]:
    surface = _with_year(fit.surface, deaths.mean(axis=0))
    common = solve(model, _with_year(group[0], group[1].mean(axis=0)), clip)
    central = to_fit(common.fitter, common.solution, 0, fit.goodness)
    offset = two_stage.common_predictor(central, surface.years)[None]
    deviates = any(index.role == "deviation" for index in fit.indexes)
    solved = solve(model.deviation, surface, clip, offset) if deviates else None
    for some in _batches(samples):
        commons = list(_refit(common, fit, group[1][some]))
        offsets = np.array(
            [two_stage.common_predictor(one or central, surface.years)[None] for one in commons]
        )
        seconds: Iterable[Fit | None]
        if solved:
            seconds = _refit(solved, fit, deaths[some], offsets)
        else:
            seconds = (
                fit_level(_with_year(fit.surface, own), offset, central.indexes[0].loading, FitOptions(clip))
                for own, offset in zip(deaths[some], offsets, strict=True)
            )
        for first, second in zip(commons, seconds, strict=True):
            yield first and second and two_stage.combine(first, second)
