"""The rates from which a projection starts."""

import numpy as np

from qxflow._errors import spans
from qxflow.models.arrays import Flags, Floats
from qxflow.models.dynamics.series import series_name
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.likelihood import apply_link, invert_link
from qxflow.models.projection.residual_level import residual_level
from qxflow.models.projection.trend import ShockPosterior
from qxflow.models.remarks import Remark


def observed_jump_off(fit: Fit, fitted: Floats) -> tuple[Floats, list[Remark]]:
    """The link of the crude rates. A rate of 0 would stay 0 for ever, so there the fitted one stands in."""
    crude = fit.surface.crude()[0, :, fit.jump_off_year - fit.surface.years[0]]
    usable: Flags = (crude > 0) & ((crude < 1) | (fit.link == "log"))
    text = (
        f"{fit.jump_off_year} has no deaths, or no usable cell, at age {spans(fit.ages[~usable])}, so those "
        "ages "
        'jump off from the fitted rate. For a small population prefer projection.jump_off = "adjusted" or '
        '"fitted".'
    )
    start = np.where(usable, apply_link(fit.link, np.where(usable, crude, 0.5)), fitted)
    return start, [] if usable.all() else [Remark(text, fit.subject)]


def adjusted_jump_off(fit: Fit, dynamics: Dynamics, fitted: Floats) -> Floats:
    """The fitted rates, plus the lasting part of the residuals, less the last year's passing part."""
    residual = residual_level(fit)
    start = fitted + residual.basis @ residual.level
    loadings = {series_name(index, fit.sex): index.loading for index in fit.indexes if index.role == "period"}
    for component in dynamics.components if fit.kind == "level" else ():
        # Any process but a random walk has its own view of what will pass.
        if (component.process.p, component.process.d, component.process.q) == (0, 1, 0):
            for series, shocks in zip(component.series, component.residuals.T, strict=True):
                if series.name in loadings and series.labels[-1] == fit.jump_off_year:
                    start -= loadings[series.name] * ShockPosterior(shocks).passing_disturbance()
    return start


def rescaled(fit: Fit, later: Floats, fitted: Floats, start: Floats) -> Floats:
    """Later predictors, with every rate multiplied by the ratio of the jump-off rate to the fitted one."""
    shifted = later + (start - fitted)[:, None]
    if fit.link == "logit":
        scaled = (
            invert_link("logit", later)
            * (invert_link("logit", start) / invert_link("logit", fitted))[:, None]
        )
        # A ratio of probabilities can carry q past 1. There the ratio of odds is used instead.
        valid = ((scaled > 0) & (scaled < 1)).all(axis=1)
        shifted[valid] = apply_link("logit", scaled[valid])
    return shifted
