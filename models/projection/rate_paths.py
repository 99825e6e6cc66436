"""Simulated rates, made on demand from index paths. The age x year x path cube is never held."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.projection.closing import FITTED_AGES
from qxflow.models.projection.life_table import PREDICTOR_LIMIT
from qxflow.models.projection.rates import Rates


@dataclass(frozen=True)
class CohortPaths:
    """`values` (cohort, path) start with a row of zeros for `last_known` and all before it."""

    loading: Floats
    last_known: int
    values: Floats

    def at(self, cohorts: Ints, paths: slice) -> Floats:
        return self.values[np.maximum(cohorts - self.last_known, 0), paths]


@dataclass
class RatePaths:
    """On each path, the link of the rate is the best estimate plus deviations that are linear in the shocks.

    A step is a year of `best`. A driver pairs a loading (age) with values (step, path). A varying driver's
    loading is (age, path), and its values may be one column for all paths. `noise` gives one cell's
    further deviations, by step and row.
    """

    best: Rates
    count: int
    drivers: list[tuple[Floats, Floats]] = field(default_factory=list)
    varying: list[tuple[Floats, Floats]] = field(default_factory=list)
    cohorts: list[CohortPaths] = field(default_factory=list)
    noise: Callable[[int, int], Floats] | None = None

    @property
    def ages(self) -> Ints:
        return self.best.ages

    @property
    def first_year(self) -> int:
        return int(self.best.years[0])

    @property
    def last_year(self) -> int:
        return int(self.best.years[-1])

    @property
    def steps(self) -> int:
        return len(self.best.years)

    @cached_property
    def centres(self) -> tuple[Floats, Floats]:
        """The best estimate's log forces at the last fitted ages, and above them."""
        return np.log(self.best.fitted_forces()[-FITTED_AGES:]), self.best.closed_logs()

    def year(self, year: int, paths: slice = slice(None)) -> "YearOfPaths":
        return YearOfPaths(self, year - self.first_year, paths)

    def single(self) -> "RatePaths":
        """By single year of age, which life tables need."""
        return _SplitPaths(self) if self.best.split else self


class YearOfPaths:
    """One calendar year, for some of the paths."""

    def __init__(self, source: RatePaths, step: int, paths: slice) -> None:
        self.source, self.step, self.paths = source, step, paths
        self.size = len(range(source.count)[paths])
        self.loadings = np.column_stack(
            [source.best.predictor[:, step], *(loading for loading, _ in source.drivers)]
        )
        self.values = np.empty((self.loadings.shape[1], self.size))
        self.values[0] = 1
        for row, (_, values) in enumerate(source.drivers, start=1):
            self.values[row] = values[step, paths]
        reach = np.abs(self.loadings) @ np.maximum(self.values.max(axis=1), -self.values.min(axis=1))
        self.wild = bool(source.cohorts or source.varying or reach.max() > PREDICTOR_LIMIT)

    def with_values(self, values: Floats) -> "YearOfPaths":
        """The same year on other (driver, path) values, if it has only drivers."""
        other = copy(self)
        other.size, other.values = values.shape[1], np.vstack([np.ones(values.shape[1]), values])
        return other

    def forces(self, rows: slice, out: Floats | None = None) -> Floats:
        """The yearly force of mortality at those fitted ages: (age, path)."""
        source, paths = self.source, self.paths
        out = np.matmul(self.loadings[rows], self.values, out=out)
        for loading, values in source.varying:
            now = values[self.step]
            out += loading[rows, paths] * (now if len(now) == 1 else now[paths])
        for cohort in source.cohorts:
            out += cohort.loading[rows, None] * cohort.at(
                source.first_year + self.step - source.ages[rows], paths
            )
        if source.noise:
            out += np.array([source.noise(self.step, row)[paths] for row in range(len(source.ages))[rows]])
        if self.wild:
            np.clip(out, -PREDICTOR_LIMIT, PREDICTOR_LIMIT, out=out)
        np.exp(out, out=out)
        if source.best.link == "logit":
            np.log1p(out, out=out)
            out /= source.best.widths[rows, None]
        return out

    def line(self, top: Floats) -> Floats:
        """What the closed ages follow from, given the forces at the last fitted ones."""
        best = self.source.best
        assert best.closing
        if best.response is None:
            return best.closing.line(top)
        return np.log(top) - self.source.centres[0][:, self.step, None]

    def closed_forces(self, line: Floats, rows: slice = slice(None), out: Floats | None = None) -> Floats:
        """The forces at `rows` of the ages above the fitted ones, from each path's closing line."""
        best = self.source.best
        assert best.closing
        if best.response is not None:
            out = np.matmul(best.response[rows], line, out=out)
            out += self.source.centres[1][rows, self.step, None]
            return np.exp(np.clip(out, -PREDICTOR_LIMIT, PREDICTOR_LIMIT, out=out), out=out)
        out = best.closing.forces(line, rows, out)
        if best.closed_shift is not None:
            out *= np.exp(best.closed_shift[rows, self.step, None])
        return out

    def all_forces(self) -> Floats:
        forces = self.forces(slice(None))
        if not self.source.best.closing:
            return forces
        return np.vstack([forces, self.closed_forces(self.line(forces[-FITTED_AGES:]))])


class _SplitPaths(RatePaths):
    """The split best estimate, plus each path's distance from it in log rates, interpolated over age."""

    def __init__(self, grouped: RatePaths) -> None:
        super().__init__(grouped.best.single(), grouped.count)
        self.grouped, self.centre = grouped, np.log(grouped.best.fitted_forces())

    def year(self, year: int, paths: slice = slice(None)) -> YearOfPaths:
        assert self.grouped.best.split
        now = super().year(year, paths)
        apart = np.log(self.grouped.year(year, paths).forces(slice(None))) - self.centre[:, now.step, None]
        now.loadings = np.hstack([now.loadings, self.grouped.best.split.interpolation])
        now.values, now.wild = np.vstack([now.values, apart]), True
        return now
