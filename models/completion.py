"""An index as its weights leave it: each value as far as it is informed, and for the rest what stands in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Flags, Floats
from qxflow.models.fit import Index
from qxflow.models.information import FAINT, layers

# Given (label, index) values of which the first so many are known, the rest; or None to leave them.
Continuation = Callable[[Floats, int], Floats | None]


@dataclass(frozen=True)
class Completed:
    """`values` follow the index's labels. `forecasts` are what stands in where the data may have ended."""

    values: Floats
    forecasts: Floats


def complete(indexes: Sequence[Index], continuation: Continuation | None = None) -> list[Completed]:
    """The mean over the layers, for indexes that have the same weights.

    In a layer, a gap is bridged by a straight line: that is maximum likelihood for a random walk. After the
    layer's last value, `continuation` gives what a projection from there would have.
    """
    weights, reach = indexes[0].weights, indexes[0].reach
    if weights.min() == 1:
        return [Completed(index.values, index.values) for index in indexes]
    by_end: dict[int, list[tuple[float, Floats]]] = {}
    for chance, level in layers(np.concatenate([weights, reach])):
        filled = np.column_stack([_bridged(index, weights >= level) for index in indexes])
        by_end.setdefault(int((reach >= level).sum()), []).append((chance, filled))
    values, forecasts = np.zeros((2, len(weights), len(indexes)))
    ended = np.zeros((len(weights), 1))
    for end, found in by_end.items():
        chance = sum(own for own, _ in found)
        filled = np.average([own for _, own in found], axis=0, weights=[own for own, _ in found])
        if continuation and end < len(weights) and (later := continuation(filled, end)) is not None:
            filled[end:] = later
        values += chance * filled
        forecasts[end:] += chance * filled[end:]
        ended[end:] += chance
    forecasts = np.where(ended > 0, forecasts / np.maximum(ended, 1e-300), values)
    first = int((weights >= FAINT).argmax())
    values[:first] = values[first]
    return [Completed(values[:, place], forecasts[:, place]) for place in range(len(indexes))]


def _bridged(index: Index, there: Flags) -> Floats:
    if not there.any():
        there = index.weights == index.weights.max()
    labels, values = index.labels[there], index.values[there]
    if index.yearly:
        return np.where(there, index.values, values.mean())
    bridged = np.interp(index.labels, labels, values)
    if index.role == "period" and len(labels) > 1:
        beyond = index.labels - np.clip(index.labels, labels[0], labels[-1])
        bridged += beyond * (values[-1] - values[0]) / (labels[-1] - labels[0])
    return bridged
