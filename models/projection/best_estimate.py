"""The zero-shock projection: a model's own forecast, then steps that each take rates and give rates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.projection.close_once import close_once, pace_of
from qxflow.models.projection.closing import Kannisto
from qxflow.models.projection.excess import Excess, add_excess, size_of_excess
from qxflow.models.projection.forecast import Forecaster
from qxflow.models.projection.jump_off import JumpOff, jump_off_level, start_from
from qxflow.models.projection.long_term import LongTermRate, converge
from qxflow.models.projection.rates import Rates
from qxflow.models.projection.smoothing import smooth
from qxflow.models.projection.split import Split
from qxflow.models.remarks import Remark


@dataclass(frozen=True)
class Assumptions:
    last_data_year: int
    jump_off: JumpOff
    closing: Kannisto | None
    long_term: LongTermRate | None = None
    excess: Excess | None = None
    smoothing: str | None = None
    split: Split | None = None
    close_once: bool = False


@dataclass(frozen=True)
class BestEstimate:
    """`rates` run from the first fitted year, and show the data years as the model has them.

    The projection may continue from other rates than those: `starts` has them for the jump-off year and the
    last data year. `trend` runs from there, without an excess or smoothing. `improvements` (age, year) are
    there if the model describes them.
    """

    rates: Rates
    unsmoothed: Rates
    trend: Rates
    starts: Rates
    improvements: Floats | None
    central: Mapping[str, Floats]
    remarks: tuple[Remark, ...]


def best_estimate(model: Forecaster, assumptions: Assumptions, last_year: int) -> BestEstimate:
    fit, forecast, remarks = model.fit, model.forecast(last_year), list[Remark]()
    own = replace(forecast.rates, closing=assumptions.closing, split=assumptions.split)
    start, last = fit.jump_off_year, assumptions.last_data_year
    started = start_from(
        own.between(start), jump_off_level(model, forecast, assumptions.jump_off, last, remarks)
    )
    if assumptions.close_once:
        started = close_once(started, pace_of(model), fit.subject, remarks)
    shown = own.then(started.between(start + 1))

    ahead = started.between(last)
    if assumptions.long_term:
        ahead = converge(ahead, assumptions.long_term)
    trend = ahead
    if assumptions.excess:
        size = size_of_excess(assumptions.excess, fit, shown, remarks)
        ahead = add_excess(ahead, size, assumptions.excess)
    smoothed = smooth(ahead, assumptions.smoothing, fit.subject, remarks) if assumptions.smoothing else ahead

    improvements = forecast.improvements
    if improvements is not None:
        changes = [np.diff(rates.predictor) for rates in (started.between(start, last), ahead)]
        improvements = np.hstack([improvements, -np.hstack(changes)])
    return BestEstimate(
        rates=shown.then(smoothed.between(last + 1)),
        unsmoothed=shown.then(ahead.between(last + 1)),
        trend=trend,
        starts=started.between(start, start).then(smoothed.between(last, last)),
        improvements=improvements,
        central=forecast.central,
        remarks=tuple(remarks),
    )
