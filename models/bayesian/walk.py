"""The random walks of each posterior draw, as the weights leave them."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow.models.arrays import Floats, stream
from qxflow.models.completion import complete
from qxflow.models.fit import Fit, Index
from qxflow.models.information import FAINT


@dataclass(frozen=True)
class Walk:
    """The last value, the drift and sigma, each (chain, draw). `pending` is as in a Series.

    `mixing` (chain, draw, index) makes its standard shock from independent ones, so that they correlate.
    """

    last: Floats
    drift: Floats
    sigma: Floats
    mixing: Floats
    pending: Floats


def draws_of(fit: Fit, index: Index) -> Floats:
    """(chain, draw, label), at the index's own labels. Before the first that was sampled, that one's."""
    assert fit.posterior
    (first,) = (parameter.labels[0] for parameter in fit.parameters if parameter.term == index.name)
    return fit.posterior.terms[index.name][..., np.maximum(index.labels - first, 0)]


def walks_of(fit: Fit) -> dict[str, Walk]:
    periods = [index for index in fit.indexes if index.role == "period"]
    return {index.name: _walk(fit, index, place) for place, index in enumerate(periods)}


def _walk(fit: Fit, index: Index, place: int) -> Walk:
    """A light year still pins its index in a large population, so the sampler's own drift takes it in full.

    With such years, each draw is completed as a fitted index is, and its drift and sigma are drawn again.
    """
    assert fit.posterior
    drawn, root, pending = (
        draws_of(fit, index),
        fit.posterior.root[..., place, :],
        1 - index.reach[index.reach < 1],
    )
    sigma = np.linalg.norm(root, axis=-1)
    mixing = root / sigma[..., None]
    if np.isin(index.weights, (0, 1)).all():
        return Walk(drawn[..., -1], fit.posterior.drift[..., place], sigma, mixing, pending)
    units = complete([replace(index, values=unit) for unit in np.eye(len(index.labels))])
    first = int((index.weights >= FAINT).argmax())
    completed = (
        (drawn - drawn.mean(axis=(0, 1)) + index.values) @ np.array([unit.values for unit in units])
    )[..., first:]
    steps, random = np.diff(completed), stream(0, fit.population, fit.sex, "walk")
    mean, count = steps.mean(axis=-1), steps.shape[-1] - (1 - index.weights[first:]).sum()
    squares = ((steps - mean[..., None]) ** 2).sum(axis=-1)
    sigma = np.sqrt(squares / random.chisquare(max(count - 2, 1), mean.shape))
    error = (
        sigma
        * (mixing * random.standard_normal(mixing.shape)).sum(axis=-1)
        / np.sqrt(steps.shape[-1] - pending.sum())
    )
    return Walk(completed[..., -1], mean + error - error.mean(), sigma, mixing, pending)
