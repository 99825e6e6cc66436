"""Simulated paths around a best estimate."""

from dataclasses import dataclass

from qxflow.models.arrays import Floats
from qxflow.models.projection.best_estimate import BestEstimate
from qxflow.models.projection.forecast import Forecaster, Sampling
from qxflow.models.projection.historical import historical_paths
from qxflow.models.projection.jump_off import JumpOff
from qxflow.models.projection.rate_paths import RatePaths
from qxflow.models.projection.uncertainty import add_unexplained, smooth_over_age


@dataclass(frozen=True)
class Simulation:
    """`deviations` are each series' distances from its central path, (step, path), after its last label.

    Historical paths move no index. Theirs are the parts of the log rates' distance from the best estimate.
    """

    deviations: dict[str, Floats]
    rates: RatePaths


def simulate(
    model: Forecaster, best: BestEstimate, jump_off: JumpOff, sampling: Sampling, last_year: int
) -> Simulation:
    rates = best.rates.between(model.fit.jump_off_year + 1, last_year)
    if sampling.uncertainty == "historical":
        paths, parts = historical_paths(model.fit, rates, sampling)
        return Simulation(parts, paths)
    paths = RatePaths(rates, sampling.paths)
    full = sampling.uncertainty == "full"
    by_knot = add_unexplained(model.fit, paths, jump_off.method, sampling.seed) if full else None
    deviations = model.spread(paths, sampling, jump_off.anchored)
    if by_knot is not None:
        smooth_over_age(model.fit, paths, by_knot)
    return Simulation(deviations, paths)
