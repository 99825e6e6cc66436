"""Simulated rates, made on demand from index paths. The age x year x path cube is never held."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.declaration import Link
from qxflow.models.fit import SamplingError
from qxflow.models.projection.life_table import PREDICTOR_LIMIT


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

    `base` is (age, step), step 0 being `first_year`. A driver pairs a loading (age) with values (step, path).
    A varying driver's loading is (age, path), and its values may be one column for all paths. The paths take
    the errors of `refits` in turn. `noise` gives one cell's further deviations, by step and row.
    """

    link: Link
    ages: Ints
    widths: Ints
    first_year: int
    base: Floats
    count: int
    drivers: list[tuple[Floats, Floats]] = field(default_factory=list)
    varying: list[tuple[Floats, Floats]] = field(default_factory=list)
    cohorts: list[CohortPaths] = field(default_factory=list)
    refits: SamplingError | None = None
    noise: Callable[[int, int], Floats] | None = None

    def year(self, year: int, paths: slice = slice(None)) -> "YearOfPaths":
        return YearOfPaths(self, year - self.first_year, paths)


class YearOfPaths:
    """One calendar year, for some of the paths."""

    def __init__(self, source: RatePaths, step: int, paths: slice) -> None:
        self.source, self.step, self.paths = source, step, paths
        self.size = len(range(source.count)[paths])
        self.loadings = np.column_stack([source.base[:, step], *(loading for loading, _ in source.drivers)])
        self.values = np.ones((self.loadings.shape[1], self.size))
        for row, (_, values) in enumerate(source.drivers, start=1):
            self.values[row] = values[step, paths]
        reach = np.abs(self.loadings) @ np.maximum(self.values.max(axis=1), -self.values.min(axis=1))
        self.errors = None
        if source.refits:
            errors = source.refits.level + (step + 1) * source.refits.trend
            self.errors = np.roll(errors, -(paths.start or 0), axis=1)
            reach += np.abs(errors).max(axis=1)
        self.wild = bool(source.cohorts or source.varying or reach.max() > PREDICTOR_LIMIT)

    def forces(self, rows: slice, out: Floats | None = None) -> Floats:
        """The yearly force of mortality at those fitted ages: (age, path)."""
        source, paths = self.source, self.paths
        out = np.matmul(self.loadings[rows], self.values, out=out)
        if self.errors is not None:
            errors = self.errors[rows]
            rounds, rest = divmod(self.size, errors.shape[1])
            whole = out[:, : self.size - rest].reshape(len(out), rounds, errors.shape[1])
            whole += errors[:, None]
            out[:, self.size - rest :] += errors[:, :rest]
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
        if source.link == "logit":
            np.log1p(out, out=out)
            out /= source.widths[rows, None]
        return out
