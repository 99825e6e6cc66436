"""Maximum likelihood for any declared model, by Newton steps with a line search."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.declaration import Model
from qxflow.models.fitting.constraints import count_parameters, linear_constraints, normalise
from qxflow.models.fitting.layout import Layout
from qxflow.models.fitting.newton import NewtonSystem
from qxflow.models.fitting.starts import starting_values
from qxflow.models.information import unclipped
from qxflow.models.likelihood import LEAST_SQUARES, Likelihood
from qxflow.models.surface import Surface

MOST_STEPS = 150
# Newton's error is about the square of its last step, so this leaves parameters good to 1e-9.
_TOLERANCE = 1e-5
# Refits to simulated deaths differ by their sampling error, beside which 1e-6 is nothing.
SAMPLE_TOLERANCE = 1e-3
# A cell fitted this far below half a death is on its way to minus infinity.
_RUNAWAY = 15.0
# Small enough that a batch's arrays stay in the processor's cache, and large enough for threads to overlap.
_BATCH_CELLS = 120_000


class Outcome(IntEnum):
    CONVERGED = 0
    STILL_MOVING = 1
    RUNAWAY = 2


@dataclass(frozen=True)
class Solution:
    """Every array has a leading batch axis."""

    vector: Floats
    predictor: Floats
    loss: Floats
    outcome: Ints
    steps: Ints

    def member(self, number: int) -> "Solution":
        one = slice(number, number + 1)
        return Solution(
            self.vector[one], self.predictor[one], self.loss[one], self.outcome[one], self.steps[one]
        )


@dataclass(frozen=True)
class _Batch:
    """The members still being fitted. `counts` are weighted events."""

    numbers: Ints
    counts: Floats
    offset: Floats | None
    floor: Floats

    def keep(self, kept: Flags) -> "_Batch":
        offset = self.offset if self.offset is None or len(self.offset) == 1 else self.offset[kept]
        counts, floor = (array if len(array) == 1 else array[kept] for array in (self.counts, self.floor))
        return replace(self, numbers=self.numbers[kept], counts=counts, offset=offset, floor=floor)


class Fitter:
    """A model on one grid with one set of weights. It can be solved for any deaths."""

    def __init__(
        self,
        model: Model,
        surface: Surface,
        clip: int = 0,
        cumulated: bool = False,
        useful: Floats | float = 1.0,
    ) -> None:
        """`useful` (population, 1, year) is below 1 where too few ages are left to tell the indexes."""
        weights, there = surface.clipped_weights(clip, useful), surface.presence * useful
        self.surface, self.weights, self.unclipped = surface, weights, unclipped(there, clip)
        self.likelihood: Likelihood = surface.likelihood
        self.layout = Layout(model, len(surface.populations), surface.ages, surface.years)
        self.presence = self.layout.presence(np.minimum(there, self.unclipped) * (weights > 0))
        self.estimable = {name: present > 0 for name, present in self.presence.items()}
        self.constraints = linear_constraints(self.layout, self.presence, cumulated)
        self.n_parameters = count_parameters(self.layout, self.estimable, self.constraints)
        self._sizes = (weights * surface.sizes)[None]

    def solve(self, offset: Floats | None = None, several_starts: bool = False) -> Solution:
        """Fit the surface's own data: one member per start."""
        offset = None if offset is None else offset[None]
        events = self.surface.events[None]
        working, precision = self.likelihood.working(events, self.surface.sizes)
        target = working if offset is None else working - offset
        precision = precision * self.weights
        start = starting_values(self.layout, target, precision, several_starts)
        indexes = start[:, self.layout.age_size :]
        indexes -= indexes @ self.constraints @ self.constraints.T
        system = NewtonSystem(self.layout, self.constraints, len(start))
        # One least-squares step lets the other terms take up what the constraints just moved.
        precision = np.broadcast_to(precision, (len(start), *self.layout.grid))
        score = precision * (target - self.layout.predictor(start))
        if several_starts:
            start += system.age_step(start, score, precision)
        else:
            start += system.step(start, score, precision, curvature=False)[0]
        return self._climb(system, start, self._batch(len(start), events, offset, working), _TOLERANCE)

    def resolve(
        self, events: Floats, start: Floats, offset: Floats | None = None, tolerance: float = _TOLERANCE
    ) -> Solution:
        """Fit many sets of deaths, (batch, population, age, year), from one nearby solution."""
        size = max(1, _BATCH_CELLS // self.weights.size)
        system = NewtonSystem(self.layout, self.constraints, size)
        parts = []
        for first in range(0, len(events), size):
            some = events[first : first + size]
            shift = offset if offset is None or len(offset) == 1 else offset[first : first + size]
            batch = self._batch(len(some), some, shift, self.likelihood.working(some, self.surface.sizes)[0])
            parts.append(self._climb(system, np.repeat(start, len(some), axis=0), batch, tolerance))
        return Solution(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def free_directions(self, solution: Solution) -> int:
        """In how many ways the indexes can still move without changing a fitted rate."""
        _, _, variance = self.likelihood.moments(solution.predictor, self._sizes)
        system = NewtonSystem(self.layout, self.constraints, 1)
        _, matrix, _, scale = system.equations(
            solution.vector, np.zeros_like(variance), variance, curvature=False
        )
        unit = 1 / np.sqrt(scale[0])
        return int((np.linalg.eigvalsh(matrix[0] * unit * unit[:, None]) < 1e-9).sum())

    def _batch(self, size: int, events: Floats, offset: Floats | None, working: Floats) -> _Batch:
        counted = (self.weights > 0) & (self.likelihood is not LEAST_SQUARES)
        return _Batch(
            np.arange(size), events * self.weights, offset, np.where(counted, working - _RUNAWAY, -np.inf)
        )

    def _evaluate(self, vector: Floats, batch: _Batch) -> tuple[Floats, Floats, Floats, Floats]:
        predictor = self.layout.predictor(vector, batch.offset)
        cumulant, expected, variance = self.likelihood.moments(predictor, self._sizes)
        loss = cumulant.sum(axis=(1, 2, 3)) - np.einsum("bpxt,bpxt->b", predictor, batch.counts)
        return predictor, loss, batch.counts - expected, variance

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def _climb(self, system: NewtonSystem, vector: Floats, batch: _Batch, tolerance: float) -> Solution:
        size = len(vector)
        done = Solution(
            vector.copy(),
            np.empty((size, *self.layout.grid)),
            np.empty(size),
            np.zeros(size, int),
            np.zeros(size, int),
        )
        predictor, loss, score, variance = self._evaluate(vector, batch)
        for number in range(1, MOST_STEPS + 1):
            step, concave = system.step(vector, score, variance, curvature=True)
            settled = concave & (np.abs(step) <= tolerance * (1 + np.abs(vector))).all(axis=1)
            limit = loss + 1e-13 * (np.abs(loss) + 1)
            for _ in range(30):
                moved = vector + step
                predictor, loss, score, variance = self._evaluate(moved, batch)
                worse = ~(loss <= limit) & ~settled
                if not worse.any():
                    break
                step[worse] /= 2
            vector = moved
            runaway = (predictor < batch.floor).any(axis=(1, 2, 3))
            ended = settled | runaway | worse | (number == MOST_STEPS)
            if ended.any():
                outcome = np.where(
                    runaway, Outcome.RUNAWAY, np.where(settled, Outcome.CONVERGED, Outcome.STILL_MOVING)
                )
                which = batch.numbers[ended]
                done.vector[which], done.predictor[which] = vector[ended], predictor[ended]
                done.loss[which], done.outcome[which], done.steps[which] = loss[ended], outcome[ended], number
                if ended.all():
                    break
                batch = batch.keep(~ended)
                vector, loss, score, variance = (array[~ended] for array in (vector, loss, score, variance))
        return replace(done, vector=normalise(self.layout, done.vector, self.estimable))
