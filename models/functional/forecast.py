"""The shocks of the functional model: one to each component, and a yearly residual."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.functional.fit import FunctionalFit
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.indexes import LevelForecaster
from qxflow.models.projection.rate_paths import RatePaths


def with_shared_shocks(dynamics: Dynamics) -> Dynamics:
    """Give scores that both sexes have one shock, so that on each path the sexes stay together.

    Other scores are uncorrelated by construction, and keep independent shocks.
    """
    spread, series = np.sqrt(dynamics.covariance.diagonal()), dynamics.series
    same = [
        [
            first.name.removesuffix(first.sex) == second.name.removesuffix(second.sex)
            and np.allclose(first.values, second.values, rtol=0, atol=1e-8)
            for second in series
        ]
        for first in series
    ]
    return replace(dynamics, covariance=np.where(same, np.outer(spread, spread), dynamics.covariance))


@dataclass(frozen=True)
class FunctionalForecaster(LevelForecaster):
    fit: FunctionalFit

    def spread(self, paths: RatePaths, sampling: Sampling, anchored: bool) -> dict[str, Floats]:
        # Full bands already have all that a model leaves unexplained.
        for number, loading in enumerate(self.fit.residual_root.T if sampling.uncertainty != "full" else ()):
            name = (self.fit.population, self.fit.sex, f"residual {number}")
            paths.drivers.append((loading, normal_draws(sampling.seed, name, paths.steps, paths.count)))
        return super().spread(paths, sampling, anchored)
