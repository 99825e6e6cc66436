"""A population that follows a common fit, at its own level by age."""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats, stream
from qxflow.models.fit import Fit, Parameter, SamplingError
from qxflow.models.fitting.assessment import Loading, assess
from qxflow.models.fitting.fit_model import FitOptions
from qxflow.models.fitting.results import goodness_of_fit
from qxflow.models.information import unclipped
from qxflow.models.likelihood import LEAST_SQUARES
from qxflow.models.surface import Surface

_MOST_STEPS = 100


def fit_level(
    surface: Surface, offset: Floats, loading: Floats, options: FitOptions, earlier_parameters: int = 0
) -> Fit:
    """The maximum likelihood level of each age. `loading` is that of the common index in `offset`."""
    weights, likelihood = surface.clipped_weights(options.clip), surface.likelihood
    events, level = (weights * surface.events).sum(axis=(0, 2)), np.zeros(len(surface.ages))
    if likelihood is not LEAST_SQUARES:  # an age at which nobody ever died counts half a death
        events = np.where(events > 0, events, 0.5)
    for steps in range(1, _MOST_STEPS + 1):  # noqa: B007
        _, expected, variance = likelihood.moments(offset + level[:, None], weights * surface.sizes)
        precision = variance.sum(axis=(0, 2))
        step = (events - expected.sum(axis=(0, 2))) / precision
        level += step.clip(-1, 1)
        if np.abs(step).max() < 1e-10:
            break
    predictor, error = offset + level[:, None], None
    (goodness,) = goodness_of_fit(surface, weights, predictor, len(level) + earlier_parameters, steps)
    if options.bootstrap:
        random = stream(options.seed, surface.populations[0], surface.sex, "bootstrap")
        spread = np.sqrt((1 if surface.counted else goodness.dispersion) / precision)
        draws = spread[:, None] * random.standard_normal((len(level), options.bootstrap))
        error = SamplingError(draws - draws.mean(axis=1, keepdims=True), np.zeros_like(draws))
    kept = unclipped(surface.presence, options.clip)
    information, _ = assess(surface, weights, kept, predictor, 0, [Loading(loading[None])])
    return Fit(
        surface=surface,
        weights=weights[0],
        information=replace(information, correction=0.0),
        predictor=predictor[0],
        level=level,
        slope=np.zeros_like(level),
        indexes=(),
        parameters=(Parameter("a", "age", surface.ages, level),),
        goodness=goodness,
        sampling_error=error,
    )
