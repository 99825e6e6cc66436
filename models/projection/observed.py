"""Crude rates in the form of a table that life expectancies can be read from."""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Flags
from qxflow.models.fit import Fit
from qxflow.models.likelihood import apply_link
from qxflow.models.projection.closing import FITTED_AGES
from qxflow.models.projection.rates import Rates

_NO_DEATHS = 1e-12


@np.errstate(all="ignore")
def observed_rates(fit: Fit, model: Rates, used: Flags) -> Rates:
    """The model's rates stand in for cells not `used`, and for those that closing cannot take."""
    surface = fit.surface
    model = model.between(surface.years[0], surface.years[-1])
    crude = surface.likelihood.crude(surface.events[0], surface.sizes[0])
    usable = used & ((crude < 1) | (fit.link == "log"))
    usable[-FITTED_AGES:] &= crude[-FITTED_AGES:] > 0
    predictor = np.where(usable, apply_link(fit.link, np.maximum(crude, _NO_DEATHS)), model.predictor)
    return replace(model, predictor=predictor, closed_shift=None, response=None)
