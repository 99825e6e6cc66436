"""Paths for any model, from how far the long national histories strayed from their projections."""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats, Ints
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.fit import Fit
from qxflow.models.information import reach
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.rates import Rates

# Standard deviations in log rates: of a year's lasting shock, and of the error in the yearly trend.
YEARLY_STEP, TREND_ERROR = 0.02, 0.004
# That of a year's passing noise, in a population too large for chance to matter.
_YEARLY_NOISE = 0.02


def young_share(ages: Ints) -> Floats:
    """The further error of the young ages, as a multiple of that at all ages."""
    return np.interp(ages, [20, 70], [3, 0])


def historical_paths(fit: Fit, best: Rates, sampling: Sampling) -> tuple[RatePaths, dict[str, Floats]]:
    """ln m gains P(h) + young_share(x) Q(h) + noise. All sexes and populations share the draws of P and Q."""
    paths = RatePaths(replace(best, link="log", predictor=np.log(best.fitted_forces())), sampling.paths)
    # The years before the jump-off count as far as the data may have ended before them.
    pending = 1 - reach(fit.information.years)[fit.surface.years <= fit.jump_off_year]
    lengths = np.concatenate([pending[pending > 0], np.ones(paths.steps)])[:, None]

    def wander(name: str) -> Floats:
        draws = normal_draws(sampling.seed, ("historical", name), len(lengths) + 1, paths.count)
        moves = YEARLY_STEP * np.sqrt(lengths) * draws[1:] + TREND_ERROR * lengths * draws[0]
        return np.cumsum(moves, axis=0)[-paths.steps :]

    everyone, young = wander("P"), wander("Q")
    draws = normal_draws(sampling.seed, (fit.population, fit.sex, "historical"), paths.steps + 1, paths.count)
    noise = np.sqrt(_YEARLY_NOISE**2 + 1 / sampling.deaths) * (draws[1:] + draws[0] / np.sqrt(3))
    paths.drivers += [(np.ones(len(fit.ages)), everyone + noise), (young_share(fit.ages), young)]
    return paths, {"P": everyone, "Q": young, "noise": noise}
