"""The shocks of the functional model: one to each component, and a yearly residual."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.dynamics.series import Series
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.functional.fit import FunctionalFit
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.indexes import LevelForecaster
from qxflow.models.projection.rate_paths import RatePaths


def with_shared_shocks(dynamics: Dynamics) -> Dynamics:
    """Give scores that both sexes have one shock and one error, so that on each path the sexes stay together.

    With only two series, one's ratio is the inverse of the other's, so those shocks are opposite. Other
    scores are uncorrelated by construction, and keep independent shocks.
    """

    def term(series: Series) -> str:
        return series.name.removesuffix(series.sex)

    def likeness(first: Series, second: Series) -> int:
        signs = (1, -1) if term(first) == term(second) else ()
        return next((sign for sign in signs if np.allclose(first.values, sign * second.values, 0, 1e-8)), 0)

    spread = np.sqrt(dynamics.covariance.diagonal())
    signs = np.array([[likeness(first, second) for second in dynamics.series] for first in dynamics.series])
    components = tuple(
        replace(
            part,
            series=tuple(
                score if score.owner else replace(score, shared_as=term(score)) for score in part.series
            ),
        )
        for part in dynamics.components
    )
    covariance = np.where(signs != 0, signs * np.outer(spread, spread), dynamics.covariance)
    return replace(dynamics, components=components, covariance=covariance)


@dataclass(frozen=True)
class FunctionalForecaster(LevelForecaster):
    fit: FunctionalFit

    def spread(self, paths: RatePaths, sampling: Sampling, anchored: bool) -> dict[str, Floats]:
        # Full bands already have all that a model leaves unexplained.
        for number, loading in enumerate(self.fit.residual_root.T if sampling.uncertainty != "full" else ()):
            name = (self.fit.population, self.fit.sex, f"residual {number}")
            paths.drivers.append((loading, normal_draws(sampling.seed, name, paths.steps, paths.count)))
        return super().spread(paths, sampling, anchored)
