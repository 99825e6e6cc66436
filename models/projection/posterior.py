"""Forecasts of a sampled model, in which each path continues one posterior draw."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from qxflow.models.arrays import Floats, stream
from qxflow.models.bayesian.walk import draws_of, walks_of
from qxflow.models.dynamics.paths import central_paths, normal_draws
from qxflow.models.fit import Index
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.indexes import LevelForecaster
from qxflow.models.projection.rate_paths import CohortPaths, RatePaths
from qxflow.models.projection.uncertainty import add_estimation_error

# From (chain, draw, ...) to (..., path).
PerPath = Callable[[Floats], Floats]


class PosteriorForecaster(LevelForecaster):
    def spread(self, paths: RatePaths, sampling: Sampling, anchored: bool) -> dict[str, Floats]:
        fit, posterior = self.fit, self.fit.posterior
        assert posterior
        chosen = np.arange(sampling.paths) % posterior.drift[..., 0].size

        def per_path(draws: Floats) -> Floats:
            return draws.swapaxes(0, 1).reshape(-1, *draws.shape[2:])[chosen].T

        deviations, start = self._periods(paths, sampling, per_path)
        for index in fit.indexes:
            if index.role == "cohort":
                deviations[self._name(index)], now = self._cohort(index, paths, sampling, per_path)
                start += now
        level, years = np.zeros_like(start), paths.best.years - fit.surface.years[0]
        for name, term in fit.by_age.items():
            apart = per_path(posterior.terms[name] - posterior.terms[name].mean(axis=(0, 1)))
            if term.trend:
                paths.varying.append((apart, years[:, None]))
                start += apart * (years[0] - 1)
            elif not (term.period or term.cohort):
                level += apart
        paths.varying.append((-start if anchored else level, np.ones((paths.steps, 1))))
        if posterior.size is not None:
            size = per_path(posterior.size)

            @lru_cache(maxsize=128)
            def noise(step: int, row: int) -> Floats:
                random = stream(sampling.seed, fit.population, fit.sex, "overdispersion", step, row)
                return np.log(np.maximum(random.standard_gamma(size) / size, 1e-300))

            paths.noise = noise
        if sampling.uncertainty == "full":  # the draws hold the error of the coefficients already
            add_estimation_error(fit, self.dynamics, deviations, sampling.seed, coefficients=False)
        return self._add_indexes(paths, deviations, anchored)

    def _periods(
        self, paths: RatePaths, sampling: Sampling, per_path: PerPath
    ) -> tuple[dict[str, Floats], Floats]:
        """Each index's distance from its central path, and their effect (age, path) in the jump-off year."""
        fit, walks, deviations = self.fit, walks_of(self.fit), {}
        assert fit.posterior
        periods = [index for index in fit.indexes if index.role == "period"]
        pending = np.concatenate([walks[periods[0].name].pending, np.ones(paths.steps)])[:, None]
        draws = [
            normal_draws(sampling.seed, (fit.population, self._name(index)), len(pending), paths.count)
            for index in periods
        ]
        start, loadings = (
            np.zeros((len(fit.ages), paths.count)),
            {term.period: name for name, term in fit.by_age.items()},
        )
        for index in periods:
            walk = walks[index.name]
            last, shocks = (
                per_path(walk.last),
                sum(share * own for share, own in zip(per_path(walk.mixing), draws, strict=True)),
            )
            moves = (
                pending * (per_path(walk.drift) - walk.drift.mean())
                + np.sqrt(pending) * per_path(walk.sigma) * shocks
            )
            deviations[self._name(index)] = own = last - walk.last.mean() + np.cumsum(moves, axis=0)
            start += np.outer(index.loading, last - walk.last.mean())
            if name := loadings.get(index.name):
                central = walk.last.mean() + walk.drift.mean() * np.arange(1, paths.steps + 1)
                loading = per_path(fit.posterior.terms[name]) - index.loading[:, None]
                paths.varying.append((loading, central[:, None] + own[len(walk.pending) :]))
                start += loading * last
        return deviations, start

    def _cohort(
        self, index: Index, paths: RatePaths, sampling: Sampling, per_path: PerPath
    ) -> tuple[Floats, Floats]:
        """The later cohorts' distance from their central path, and the effect of the others at the jump-
        off.
        """
        fit, name, reach = self.fit, self._name(index), self._reach(paths.last_year)
        assert fit.posterior
        (component,) = (own for own in self.dynamics.components if own.series[0].name == name)
        (series,), process = component.series, component.process
        central, drawn = central_paths(self.dynamics, fit.sex, reach)[name], draws_of(fit, index)
        apart = per_path(drawn - drawn.mean(axis=(0, 1)))
        past = series.values[:, None] + apart[-len(series.values) :]
        constant, *lags, sigma = per_path(fit.posterior.cohorts[index.name])
        centred = list(np.diff(past, process.d, axis=0) - constant)
        for shock in sigma * normal_draws(sampling.seed, (fit.population, name), len(central), paths.count):
            centred.append(shock + sum(weight * centred[-lag] for lag, weight in enumerate(lags, start=1)))
        future = np.array(centred[-len(central) :]) + constant
        future = past[-1] + np.cumsum(future, axis=0) if process.d else future
        known, pending = np.split(apart, [len(apart) - len(series.pending)])
        rows = np.vstack([0 * known[:1], known, np.zeros((len(pending) + len(central), paths.count))])
        paths.cohorts.append(CohortPaths(index.loading, int(index.labels[0]) - 1, rows))
        now = index.loading[:, None] * paths.cohorts[-1].at(fit.jump_off_year - fit.ages, slice(None))
        return np.vstack([pending, future - central[:, None]]), now
