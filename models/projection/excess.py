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


def size_of_excess(excess: Excess, fit: Fit, expected: Rates, remarks: list[Remark]) -> Floats:
    """In log rates, by age."""
    if excess.size is None:
        size = _measured(fit, expected, excess)
        text = (
            f"the excess measured in {spans(excess.years)} is {np.expm1(size.min()):+.1%} to "
            f"{np.expm1(size.max()):+.1%}, by age. It halves every {excess.half_life:g} years."
        )
        remarks.append(note(text, fit.subject))
        return size
    if excess.size and fit.last_counted_year in excess.years:
        text = (
            f"projection.excess.size is added to a projection that starts from {fit.last_counted_year}'s own "
            "level, so a shock in that year counts twice. End the trend before the shock with "
            "model.trend_end, or give it weight 0."
        )
        remarks.append(Remark(text, fit.subject))
    return np.full(len(fit.ages), np.log1p(excess.size))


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
    left = 0.5 ** ((rates.years - np.mean(excess.years)) / excess.half_life)
    return rates.with_forces(rates.fitted_forces() * np.exp(np.outer(size, left)))
