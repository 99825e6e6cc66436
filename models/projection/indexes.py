"""Forecasts of models whose indexes follow a time-series process."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.dynamics.paths import Reach, central_paths, shock_paths
from qxflow.models.dynamics.series import Series, series_name
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit, Index
from qxflow.models.information import chance_of_last, layers
from qxflow.models.projection.forecast import Forecast, Sampling
from qxflow.models.projection.rate_paths import CohortPaths, RatePaths
from qxflow.models.projection.rates import Rates
from qxflow.models.projection.trend import ShockPosterior
from qxflow.models.projection.uncertainty import add_estimation_error


@dataclass(frozen=True)
class LevelForecaster:
    """The terms add up to the link of the rate."""

    fit: Fit
    dynamics: Dynamics

    def forecast(self, last_year: int) -> Forecast:
        years = np.arange(self.fit.surface.years[0], last_year + 1)
        central = central_paths(self.dynamics, self.fit.sex, self._reach(last_year))
        completed = {name: found.values for name, found in self.dynamics.completed.items()}
        terms = self._terms(years, central, completed)
        fitted = self._terms(years[years <= self.fit.jump_off_year], central, self._face_values())
        return Forecast(self._rates(years, terms), fitted, central=central)

    def passing(self) -> Floats:
        passing = np.zeros(len(self.fit.ages))
        periods = {self._name(index): index for index in self.fit.indexes if index.role == "period"}
        for component in self.dynamics.components:
            # Any process but a random walk has its own view of what will pass.
            walk = (component.process.p, component.process.d, component.process.q) == (0, 1, 0)
            for series in component.series:
                if walk and (index := periods.get(series.name)):
                    passing += index.loading * self._passing_part(index, series)
        return passing

    def _passing_part(self, index: Index, series: Series) -> float:
        taken_away = index.values - self.dynamics.completed[series.name].values
        values, found = series.values + taken_away[-len(series.values) :], 0.0
        for chance, level in layers(series.weights):
            there = np.flatnonzero(series.weights >= level)
            shocks = np.diff(np.interp(np.arange(there[0], there[-1] + 1), there, values[there]))
            if len(shocks) > 1:
                found += chance * ShockPosterior(shocks, np.ones(len(shocks), int)).passing_disturbance()
        return found

    def spread(self, paths: RatePaths, sampling: Sampling, anchored: bool) -> dict[str, Floats]:
        reach = self._reach(paths.last_year)
        deviations = shock_paths(self.dynamics, self.fit.sex, reach, sampling.paths, sampling.seed)
        if sampling.uncertainty == "full":
            add_estimation_error(self.fit, self.dynamics, deviations, sampling.seed)
        return self._add_indexes(paths, deviations, anchored)

    def _add_indexes(
        self, paths: RatePaths, deviations: Mapping[str, Floats], anchored: bool
    ) -> dict[str, Floats]:
        """`deviations` start after each series' settled label."""
        own = {series.name: series for series in self.dynamics.series if series.sex == self.fit.sex}
        for index in self.fit.indexes:
            values, settled = deviations[self._name(index)], own[self._name(index)].settled
            if index.yearly:
                values = -np.cumsum(values, axis=0)
            if index.role == "cohort":
                cohort = CohortPaths(index.loading, settled, np.vstack([np.zeros(paths.count), values]))
                paths.cohorts.append(cohort)
                if anchored or index.yearly:  # the jump-off rate is known, also where its cohort is not
                    known = cohort.at(self.fit.last_counted_year - self.fit.ages, slice(None))
                    paths.varying.append((-index.loading[:, None] * known, np.ones((paths.steps, 1))))
                continue
            late = settled + 1 - paths.first_year
            values = np.vstack([np.zeros((late, paths.count)), values]) if late > 0 else values[-late:]
            paths.drivers.append((index.loading, values))
        return {name: deviations[name][len(series.pending) :] for name, series in own.items()}

    def _name(self, index: Index) -> str:
        return series_name(index, self.fit.sex)

    def _reach(self, last_year: int) -> Reach:
        def reach(series: Series) -> int:
            last = last_year - int(self.fit.ages[0]) if series.role == "cohort" else last_year
            return max(last, int(series.labels[-1]) + 1)

        return reach

    def _rates(self, years: Ints, predictor: Floats) -> Rates:
        return Rates(self.fit.link, self.fit.ages, self.fit.surface.widths, years, predictor)

    def _face_values(self) -> dict[str, Floats]:
        """Each year as estimated. The youngest cohorts live on, so they are as their weights leave them."""
        found = {}
        for index in self.fit.indexes:
            young = (index.reach < 1) & (index.role == "cohort")
            completed = self.dynamics.completed[self._name(index)].values
            found[self._name(index)] = np.where(young, completed, index.values)
        return found

    def _terms(self, years: Ints, central: Mapping[str, Floats], past: Mapping[str, Floats]) -> Floats:
        fit = self.fit
        terms = fit.level[:, None] + np.outer(fit.slope, years - years[0])
        for index in fit.indexes:
            values = np.concatenate([past[self._name(index)], central[self._name(index)]])
            labels = years - fit.ages[:, None] if index.role == "cohort" else years
            terms += index.loading[:, None] * values[np.maximum(labels - index.labels[0], 0)]
        return terms


class ImprovementForecaster(LevelForecaster):
    """The terms add up to the year's fall in the log rate."""

    def forecast(self, last_year: int) -> Forecast:
        own, fit = super().forecast(last_year), self.fit
        years, count = own.rates.years, own.fitted.shape[1]
        assert fit.base is not None
        if fit.kind == "indirect":
            own.fitted[:, 0] = 0
            fitted = fit.base - np.cumsum(own.fitted, axis=1)
        else:
            fitted = fit.base[:, :count] - own.fitted
        # Where the data may have ended, the level is carried on by the improvements projected from there.
        forecasts = {name: found.forecasts for name, found in self.dynamics.completed.items()}
        projected = np.cumsum(self._terms(years[:count], own.central, forecasts), axis=1)
        past, chances = fitted.copy(), chance_of_last(fit.information.years[:count])
        for end in np.flatnonzero(chances[:-1]):
            carried = (fitted + projected)[:, end, None] - projected[:, end + 1 :]
            past[:, end + 1 :] += chances[end] * (carried - fitted[:, end + 1 :])
        future = past[:, -1:] - np.cumsum(own.rates.predictor[:, count:], axis=1)
        return Forecast(self._rates(years, np.hstack([past, future])), fitted, own.fitted, own.central)

    def passing(self) -> Floats:
        return np.zeros(len(self.fit.ages))
