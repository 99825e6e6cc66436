"""The random walk of each posterior draw, as the weights leave it."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats, stream
from qxflow.models.completion import complete
from qxflow.models.fit import Fit
from qxflow.models.information import FAINT


@dataclass(frozen=True)
class Walk:
    """The last k, the drift and sigma, each (chain, draw). `pending` is as in a Series."""

    last: Floats
    drift: Floats
    sigma: Floats
    pending: Floats


def walk_of(fit: Fit) -> Walk:
    """A light year still pins its k in a large population, so the sampler's own drift takes it in full.

    With such years, each draw's k is completed as a fitted index is, and its drift and sigma are drawn again.
    """
    (index,), posterior = fit.indexes, fit.posterior
    assert posterior
    pending = 1 - index.reach[index.reach < 1]
    if np.isin(index.weights, (0, 1)).all():
        return Walk(posterior.k[..., len(index.labels) - 1], posterior.drift, posterior.sigma, pending)
    k = posterior.k[..., : len(index.labels)]
    k = k - k.mean(axis=(0, 1)) + index.values
    units = complete([replace(index, values=unit) for unit in np.eye(len(index.labels))])
    first = int((index.weights >= FAINT).argmax())
    completed = (k @ np.array([unit.values for unit in units]))[..., first:]
    steps, random = np.diff(completed), stream(0, fit.population, fit.sex, "walk")
    mean, count = steps.mean(axis=-1), steps.shape[-1] - (1 - index.weights[first:]).sum()
    squares = ((steps - mean[..., None]) ** 2).sum(axis=-1)
    sigma = np.sqrt(squares / random.chisquare(max(count - 2, 1), mean.shape))
    error = sigma * random.standard_normal(mean.shape) / np.sqrt(steps.shape[-1] - pending.sum())
    return Walk(completed[..., -1], mean + error - error.mean(), sigma, pending)
