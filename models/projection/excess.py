"""Extra mortality that fades."""

from dataclasses import dataclass

import numpy as np

from qxflow._errors import spans
from qxflow.models.arrays import Floats
from qxflow.models.fit import Fit
from qxflow.models.projection.rates import Rates
from qxflow.models.remarks import Remark, note

# Wide enough to average out the noise of a small population, narrow enough to show who a pandemic hit.
_AGE_BANDWIDTH = 10.0


@dataclass(frozen=True)
class Excess:
    """It halves from the middle of `years`. Its size there is given, or else measured.

    `trust` (age, year) is how far each cell of those years counts in that.
    """

    half_life: float
    years: tuple[int, ...]
    trust: Floats
    size: float | None = None
    # In log rates, at every age from 0 to 120. It replaces `size`.
    by_age: Floats | None = None

    @property
    def measured(self) -> bool:
        return self.size is None and self.by_age is None


def size_of_excess(excess: Excess, fit: Fit, expected: Rates, remarks: list[Remark]) -> Floats:
    """In log rates, by age."""
    if excess.measured:
        size = _measured(fit, expected, excess)
        text = (
            f"the excess measured in {spans(excess.years)} is {np.expm1(size.min()):+z.1%} to "
            f"{np.expm1(size.max()):+z.1%}, by age. It halves every {excess.half_life:g} years."
        )
        remarks.append(note(text, fit.subject))
        return size
    if excess.size != 0 and fit.last_counted_year >= excess.years[0]:
        text = (
            f"projection.excess.size is added to a projection that starts from {fit.last_counted_year}'s own "
            "level, so a shock in that year counts twice. End the trend before the shock with "
            "model.trend_end, or give it weight 0."
        )
        remarks.append(Remark(text, fit.subject))
    if excess.by_age is not None:
        return np.interp(
            fit.ages + (fit.surface.widths - 1) / 2, np.arange(len(excess.by_age)), excess.by_age
        )
    return np.full(len(fit.ages), np.log1p(excess.size or 0))


def _measured(fit: Fit, rates: Rates, excess: Excess) -> Floats:
    """ln(actual / expected) in those years, smoothed over ages."""
    surface, years, likelihood = fit.surface, excess.years, fit.surface.likelihood
    columns = np.array(years) - surface.years[0]
    seen, sizes = surface.seen[0][:, columns] * excess.trust, surface.sizes[0][:, columns]
    predictor = rates.between(years[0], years[-1]).predictor
    actual = sizes * likelihood.crude(surface.events[0][:, columns], sizes)
    expected = sizes * likelihood.crude(likelihood.moments(predictor, sizes)[1], sizes)
    kernel = np.exp(-0.5 * ((fit.ages - fit.ages[:, None]) / _AGE_BANDWIDTH) ** 2)
    # Half a death on each side keeps the ratio finite where nobody died.
    padding = 0.5 if surface.counted else 1e-12
    return np.log(
        (kernel @ (seen * actual).sum(axis=1) + padding) / (kernel @ (seen * expected).sum(axis=1) + padding)
    )


def add_excess(rates: Rates, size: Floats, excess: Excess) -> Rates:
    """Before its own year it has its full size. Closing each year carries it to the oldest ages by itself."""
    left = 0.5 ** (np.maximum(rates.years - np.mean(excess.years), 0) / excess.half_life)
    shocked = rates.with_forces(rates.fitted_forces() * np.exp(np.outer(size, left)))
    if not (rates.closing or rates.split) or (rates.response is None and excess.by_age is None):
        return shocked
    closed = rates.closed_logs()
    oldest = size[-1:] if excess.by_age is None else excess.by_age[len(excess.by_age) - len(closed) :]
    return shocked.with_closed(closed + np.outer(oldest, left))
