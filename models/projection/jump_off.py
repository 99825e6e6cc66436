"""The rates from which a projection starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qxflow._errors import spans
from qxflow.models.arrays import Floats
from qxflow.models.fit import Fit
from qxflow.models.information import FAINT, chance_of_last
from qxflow.models.likelihood import apply_link, invert_link
from qxflow.models.projection.forecast import Forecast, Forecaster
from qxflow.models.projection.life_table import PREDICTOR_LIMIT, from_force
from qxflow.models.projection.rates import Rates
from qxflow.models.projection.residual_level import residual_level
from qxflow.models.remarks import Remark, note


@dataclass(frozen=True)
class JumpOff:
    """`method` is "fitted", "observed", "adjusted" or "given". `given` has a year's forces by age."""

    method: str
    given: Callable[[int], Floats] | None = None

    @property
    def anchored(self) -> bool:
        """Whether the jump-off rates are known, and not estimated."""
        return self.method in ("observed", "given")


def jump_off_level(
    model: Forecaster, forecast: Forecast, jump_off: JumpOff, last_data_year: int, remarks: list[Remark]
) -> Floats:
    """The link of the rates in the jump-off year."""
    fit = model.fit
    level = forecast.rates.at(fit.jump_off_year)
    if jump_off.given:
        year = fit.last_counted_year
        text = f"The jump-off file is taken as the rates of {year}, the last year that counts."
        early = year < last_data_year
        remarks.append(
            Remark(f"{text} If it holds later rates, they are improved twice.") if early else note(text)
        )
        return (
            level + from_force(fit.link, jump_off.given(year), fit.surface.widths) - forecast.rates.at(year)
        )
    if jump_off.method != "fitted":
        level = level + _ahead_of_group(fit) * (forecast.fitted[:, -1] - level)
    if jump_off.method == "observed":
        return level + _last_residuals(fit, forecast.fitted, remarks)
    if jump_off.method == "adjusted":
        residual = residual_level(fit)
        return level + residual.basis @ residual.level - model.passing()
    return level


def _ahead_of_group(fit: Fit) -> float:
    """The share of a shared index's doubt about the jump-off year that this population's own data remove."""
    year = fit.jump_off_year
    own = fit.information.years[year - fit.surface.years[0]]
    shared = [index for index in fit.indexes if index.role == "period" and not index.owner]
    known = min((index.weights[year - index.labels[0]] for index in shared), default=1)
    return float((own - known) / (1 - known)) if own > known else 0.0


def _last_residuals(fit: Fit, fitted: Floats, remarks: list[Remark]) -> Floats:
    """How far each age's last crude rate lies from the fit. A rate of 0 would stay 0, so it is not used."""
    count = fitted.shape[1]
    crude, last = fit.surface.crude()[0, :, :count], chance_of_last(fit.information.cells[:, :count])
    usable = (crude > 0) & ((crude < 1) | (fit.link == "log"))
    if (lacking := (last * ~usable).sum(axis=1) >= FAINT).any():
        text = (
            f"{fit.last_counted_year} has no deaths, or no usable cell, at age {spans(fit.ages[lacking])}, "
            "so those ages jump off from the fitted rate. For a small population prefer projection.jump_off "
            "= "
            '"adjusted" or "fitted".'
        )
        remarks.append(Remark(text, fit.subject))
    if (earlier := fit.information.cells[:, fit.last_counted_year - fit.surface.years[0]] == 0).any():
        text = (
            f"age {spans(fit.ages[earlier])} has no weight in {fit.last_counted_year}, so it jumps off at "
            "its last observed distance from the fit."
        )
        remarks.append(note(text, fit.subject))
    residuals = np.where(usable, apply_link(fit.link, np.where(usable, crude, 0.5)) - fitted, 0)
    return (last * residuals).sum(axis=1)


def start_from(rates: Rates, level: Floats) -> Rates:
    """Every rate multiplied by the ratio of the jump-off rate to that of the first year."""
    own = np.clip(rates.predictor, -PREDICTOR_LIMIT, PREDICTOR_LIMIT)
    shifted = own + (level - own[:, 0])[:, None]
    if rates.link == "logit":
        ratio = invert_link("logit", level) / invert_link("logit", own[:, 0])
        scaled = invert_link("logit", own) * ratio[:, None]
        # A ratio of probabilities can carry q past 1. There the ratio of odds is used instead.
        valid = ((scaled > 0) & (scaled < 1)).all(axis=1) & (ratio != 1)
        shifted[valid] = apply_link("logit", scaled[valid])
    return replace(rates, predictor=np.clip(shifted, -PREDICTOR_LIMIT, PREDICTOR_LIMIT))
