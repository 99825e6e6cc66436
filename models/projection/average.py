"""Several models as one: the mean of their log rates, a mixture of their paths, and weights by stacking."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.projection.best_estimate import BestEstimate
from qxflow.models.projection.rate_paths import RatePaths, YearOfPaths
from qxflow.models.projection.rates import Rates

_MOST_STEPS = 200
_GOLDEN = (np.sqrt(5) - 1) / 2


def mean_rates(members: Sequence[Rates], weights: Floats) -> Rates:
    """At the closed ages too, in the years that all have."""
    years = reduce(np.intersect1d, (own.years for own in members))
    members = [own.only(np.isin(own.years, years)) for own in members]
    logs = np.average([np.log(own.fitted_forces()) for own in members], axis=0, weights=weights)
    mean = replace(members[0], link="log", predictor=logs, closed_shift=None, response=None)
    if not (mean.closing or mean.split):
        return mean
    return mean.with_closed(np.average([own.closed_logs() for own in members], axis=0, weights=weights))


def mean_estimate(by_name: Mapping[str, BestEstimate], weights: Floats, jump_off_year: int) -> BestEstimate:
    def starts(own: BestEstimate) -> Rates:
        """A member that jumps off earlier is already under way by then."""
        first = own.starts if own.starts.years[0] == jump_off_year else own.rates
        return first.between(jump_off_year, jump_off_year).then(own.starts.only(slice(-1, None)))

    members = list(by_name.values())
    rates, unsmoothed, trend = (
        mean_rates([getattr(own, name) for own in members], weights)
        for name in ("rates", "unsmoothed", "trend")
    )
    remarks = tuple(
        remark
        if all(remark in other.remarks for other in members)
        else replace(remark, text=f"in {name}, {remark.text}")
        for name, own in by_name.items()
        for remark in own.remarks
    )
    return BestEstimate(
        rates, unsmoothed, trend, mean_rates(list(map(starts, members)), weights), None, {}, remarks
    )


def owners_of(weights: Floats, count: int) -> Ints:
    """Each path's member. Any first so many paths are in proportion, and the same for both sexes."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) * _GOLDEN % 1, "right")


class MixedPaths(RatePaths):
    """`members` hold their own paths, in order, by their number in `owners`."""

    def __init__(self, best: Rates, members: dict[int, RatePaths], owners: Ints) -> None:
        super().__init__(best, len(owners))
        self.members, self.owners = members, owners

    def year(self, year: int, paths: slice = slice(None)) -> YearOfPaths:
        return _MixedYear(self, year, paths)

    def single(self) -> RatePaths:
        return MixedPaths(
            self.best.single(), {key: own.single() for key, own in self.members.items()}, self.owners
        )


class _MixedYear(YearOfPaths):
    def __init__(self, source: MixedPaths, year: int, paths: slice) -> None:
        chosen = range(source.count)[paths]
        self.source, self.size, self.parts = source, len(chosen), []
        for number, member in source.members.items():
            first = int((source.owners[: chosen.start] == number).sum())
            if len(places := np.flatnonzero(source.owners[paths] == number)):
                self.parts.append((places, member.year(year, slice(first, first + len(places)))))

    def _joined(self, parts: list[Floats], out: Floats | None) -> Floats:
        out = np.empty((len(parts[0]), self.size)) if out is None else out
        for (places, _), part in zip(self.parts, parts, strict=True):
            out[:, places] = part
        return out

    def forces(self, rows: slice, out: Floats | None = None) -> Floats:
        return self._joined([own.forces(rows) for _, own in self.parts], out)

    def line(self, top: Floats) -> Any:
        return [own.line(top[:, places]) for places, own in self.parts]

    def closed_forces(self, line: Any, rows: slice = slice(None), out: Floats | None = None) -> Floats:
        return self._joined(
            [own.closed_forces(part, rows) for (_, own), part in zip(self.parts, line, strict=True)], out
        )


def _without_shocks(misses: Floats, weights: Floats, expected: Floats, ages: Floats, groups: Ints) -> Floats:
    """Whiten for a random level and a random slope by age in each group, sized by their mean squares."""

    def along(shape: Floats, values: Floats) -> Floats:
        sums = np.bincount(groups, expected * shape * values)
        return (sums / (np.bincount(groups, expected * shape**2) + 1e-300))[groups] * shape

    level, count = np.ones(len(ages)), groups.max() + 1
    parts = [np.array([along(shape, own) for own in misses]) for shape in (level, ages - along(level, ages))]
    within = expected @ (weights @ (misses - sum(parts))) ** 2 / max(len(groups) - 2 * count, 1)
    for part in parts:
        if 0 < within < (between := expected @ (weights @ part) ** 2 / count):
            misses = misses - (1 - np.sqrt(within / between)) * part
    return misses * np.sqrt(expected)


def stack(log_rates: Floats, deaths: Floats, exposure: Floats, ages: Floats, forecasts: Floats) -> Floats:
    """The weights under which the mean of `log_rates` (member, cell) best foretells the deaths.

    The cells of one of the `forecasts` share their year's shocks, which no member can foresee. Counted once
    per cell, they would give the weight to whoever was lucky. So they are random effects, in Poisson's
    working least squares.
    """
    from scipy.optimize import nnls  # slow to import

    weights, groups = (
        np.full(len(log_rates), 1 / len(log_rates)),
        np.unique(forecasts, return_inverse=True)[1],
    )
    for _ in range(_MOST_STEPS):
        mean = weights @ log_rates
        expected = exposure * np.exp(mean)
        misses = log_rates - mean - (deaths / expected - 1).clip(max=2)
        misses = _without_shocks(misses, weights, expected, ages, groups)
        # Least squares on the simplex is non-negative least squares with one more row.
        misses /= np.linalg.norm(misses, axis=1).min() + 1e-300
        found = nnls(
            np.vstack([misses.T, np.ones(len(weights))]), np.r_[np.zeros(len(mean)), 1], maxiter=1000
        )[0]
        weights, step = (weights + found / found.sum()) / 2, np.abs(found / found.sum() - weights).max()
        if step < 1e-6:
            break
    return weights.round(3) / weights.round(3).sum()
