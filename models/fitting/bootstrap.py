"""The sampling error of a fit, from refits to deaths drawn from the fit itself."""

import numpy as np

from qxflow.models.arrays import Floats, stream
from qxflow.models.fit import SamplingError
from qxflow.models.fitting.engine import SAMPLE_TOLERANCE, Fitter, Outcome, Solution
from qxflow.models.likelihood import BINOMIAL, POISSON, Likelihood


def draw_deaths(
    likelihood: Likelihood, expected: Floats, sizes: Floats, random: np.random.Generator
) -> Floats:
    if likelihood is POISSON:
        return random.poisson(expected).astype(float)
    lives = np.maximum(np.round(sizes), 1)
    return random.binomial(lives.astype(np.int64), expected / sizes) * (sizes / lives)


def refit_samples(
    fitter: Fitter, solution: Solution, offset: Floats | None, count: int, seed: int
) -> Solution:
    """`count` refits, each to its own sample."""
    surface, likelihood = fitter.surface, fitter.likelihood
    used = fitter.weights > 0
    _, expected, variance = likelihood.moments(np.where(used, solution.predictor[0], -1.0), surface.sizes)
    samples = np.empty((count, *expected.shape))
    for place, population in enumerate(surface.populations):
        random = stream(seed, population, surface.sex, "bootstrap")
        means = np.broadcast_to(expected[place], (count, *expected.shape[1:]))
        if surface.counted:
            samples[:, place] = draw_deaths(likelihood, means, surface.sizes[place], random)
            continue
        # Without head counts, the residuals of each age tell how noisy it is.
        squares = used[place] * (surface.events[place] - expected[place]) ** 2 / variance[place]
        spread = np.sqrt(variance[place] * (squares.sum(axis=1) / used[place].sum(axis=1))[:, None])
        samples[:, place] = means + spread * random.standard_normal(means.shape)
    if likelihood is BINOMIAL:
        samples = np.clip(samples, 0, surface.sizes)
    return fitter.resolve(
        samples, solution.vector, None if offset is None else offset[None], SAMPLE_TOLERANCE
    )


def sampling_error(fitter: Fitter, refits: Solution, place: int, direct: bool) -> SamplingError:
    """Each converged refit's error: by age, its last value and its trend over the window."""
    used, converged = fitter.weights[place] > 0, refits.predictor[refits.outcome == Outcome.CONVERGED, place]
    # Measured from their own mean, so that the bootstrap widens the bands without moving them.
    gap = used * (converged - converged.mean(axis=0))
    last = used.shape[1] - 1 - used[:, ::-1].argmax(axis=1)
    level = gap[:, np.arange(len(used)), last]
    if direct:  # the predictor is already a yearly change
        return SamplingError(level.T, (gap.sum(axis=2) / used.sum(axis=1)).T)
    time = np.arange(used.shape[1])
    time = used * (time - ((used * time).sum(axis=1) / used.sum(axis=1))[:, None])
    return SamplingError(level.T, ((gap * time).sum(axis=2) / np.maximum((time**2).sum(axis=1), 1e-9)).T)
