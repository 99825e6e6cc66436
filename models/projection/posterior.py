"""Forecasts of Bayesian Lee-Carter, in which each path continues one posterior draw."""

from functools import lru_cache

import numpy as np

from qxflow.models.arrays import Floats, stream
from qxflow.models.bayesian.walk import walk_of
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.indexes import LevelForecaster
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.uncertainty import add_estimation_error


class PosteriorForecaster(LevelForecaster):
    def spread(self, paths: RatePaths, sampling: Sampling, anchored: bool) -> dict[str, Floats]:
        fit, (index,), posterior = self.fit, self.fit.indexes, self.fit.posterior
        assert posterior
        name, walk = self._name(index), walk_of(fit)
        chosen = np.arange(sampling.paths) % walk.drift.size

        def per_path(draws: Floats) -> Floats:
            return draws.swapaxes(0, 1).reshape(-1, *draws.shape[2:])[chosen].T

        pending = np.concatenate([walk.pending, np.ones(paths.steps)])[:, None]
        draws = normal_draws(sampling.seed, (fit.population, name), len(pending), sampling.paths)
        drift, last = per_path(walk.drift), per_path(walk.last)
        moves = pending * (drift - walk.drift.mean()) + np.sqrt(pending) * per_path(walk.sigma) * draws
        deviations = {name: last - walk.last.mean() + np.cumsum(moves, axis=0)}
        central = walk.last.mean() + walk.drift.mean() * np.arange(1, paths.steps + 1)
        values = central[:, None] + deviations[name][len(walk.pending) :]
        level = per_path(posterior.a) - fit.level[:, None]
        loading = per_path(posterior.b) - index.loading[:, None]
        if anchored:
            level = -loading * last - np.outer(index.loading, last - walk.last.mean())
        paths.varying += [(level, np.ones((paths.steps, 1))), (loading, values)]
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
