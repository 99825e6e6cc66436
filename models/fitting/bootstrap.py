"""The sampling error of a fit, from refits to deaths drawn from the fit itself."""

from dataclasses import replace

import numpy as np

from qxflow.models.arrays import Floats, stream
from qxflow.models.fit import Fit, SamplingError
from qxflow.models.fitting.engine import SAMPLE_TOLERANCE, Fitter, Outcome, Solution
from qxflow.models.information import FAINT, chance_of_last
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
    samples = np.zeros((count, *expected.shape))
    for place, population in enumerate(surface.populations):
        # Only cells that count are drawn, so the others cannot change the draws.
        random, own = stream(seed, population, surface.sex, "bootstrap"), used[place]
        means = np.broadcast_to(expected[place][own], (count, int(own.sum())))
        if surface.counted:
            samples[:, place, own] = draw_deaths(likelihood, means, surface.sizes[place][own], random)
            continue
        # Without head counts, the residuals of each age tell how noisy it is.
        squares = np.where(own, (surface.events[place] - expected[place]) ** 2 / variance[place], 0)
        noise = np.average(squares, axis=1, weights=fitter.weights[place])
        spread = np.sqrt(variance[place] * noise[:, None])[own]
        samples[:, place, own] = means + spread * random.standard_normal(means.shape)
    if likelihood is BINOMIAL:
        samples = np.clip(samples, 0, surface.sizes)
    return fitter.resolve(
        samples, solution.vector, None if offset is None else offset[None], SAMPLE_TOLERANCE
    )


def sampling_error(fit: Fit, refits: Solution, place: int, direct: bool) -> SamplingError:
    """Each converged refit's error: by age, its last value and its trend over the window."""
    information, converged = fit.information, refits.predictor[refits.outcome == Outcome.CONVERGED, place]
    used = np.minimum(information.cells, information.unclipped) * (fit.weights > 0)
    # Measured from their own mean, so that the bootstrap widens the bands without moving them.
    gap = np.where(used > 0, converged - converged.mean(axis=0), 0)
    level = (gap * chance_of_last(used)).sum(axis=2)
    if direct:  # the predictor is already a yearly change
        return SamplingError(level.T, ((gap * used).sum(axis=2) / used.sum(axis=1)).T)
    time = np.arange(used.shape[1])
    time = time - ((used * time).sum(axis=1) / used.sum(axis=1))[:, None]
    spread = np.maximum((used * time**2).sum(axis=1), 1e-9)
    return SamplingError(level.T, ((gap * used * time).sum(axis=2) / spread).T)


def with_chance_variances(fit: Fit, fitter: Fitter, refits: Solution, place: int) -> Fit:
    """How much the yearly changes of each period index differ between the refits."""
    vectors, indexes = refits.vector[refits.outcome == Outcome.CONVERGED], []
    for index in fit.indexes:
        factor, full = fitter.layout.by_name[index.name], index.weights >= FAINT
        if index.role != "cohort" and (pairs := full[1:] & full[:-1]).any():
            values = fitter.layout.values(vectors, factor)[:, place if factor.copies > 1 else 0, : len(full)]
            # A refit may come out with the opposite sign.
            values = values * np.where(values[:, full] @ index.values[full] < 0, -1, 1)[:, None]
            index = replace(index, chance_variance=float(np.median(np.diff(values)[:, pairs].var(axis=0))))
        indexes.append(index)
    return replace(fit, indexes=tuple(indexes))
