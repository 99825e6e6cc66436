"""Exact sample quantiles without sorting every path."""

from collections.abc import Sequence

import numpy as np

from qxflow.models.arrays import Floats, Ints


def quantiles(values: Floats, probabilities: Sequence[float]) -> Floats:
    """Of each row, interpolating between order statistics as `numpy.quantile` does."""
    count = values.shape[1]
    position = np.asarray(probabilities) * (count - 1)
    below = position.astype(int)
    low, high = np.hsplit(
        _order_statistics(values, np.concatenate([below, np.minimum(below + 1, count - 1)])), 2
    )
    return np.minimum(low + (high - low) * (position - below), high)


def _order_statistics(values: Floats, ranks: Ints) -> Floats:
    """Count the values into equal bins, and sort only the bins that hold a wanted rank.

    On processors where NumPy's AVX-512 sort is slow, a full sort takes a fifth of the whole simulation.
    """
    rows, count = values.shape
    bins = count // 4 + 1
    least = values.min(axis=1, keepdims=True)
    spread = values.max(axis=1, keepdims=True) - least
    if not ((spread > 1e-290) & (spread < np.inf)).all():
        return np.sort(values)[:, ranks]
    scaled = values - least
    scaled *= (bins - 1) / spread
    keys = scaled.astype(np.intp)
    keys += bins * np.arange(rows)[:, None]
    counts = np.bincount(keys.ravel(), minlength=rows * bins)
    ends, overall = counts.cumsum(), ranks + count * np.arange(rows)[:, None]
    holding = np.searchsorted(ends, overall, side="right")
    wanted = np.zeros(len(counts), dtype=bool)
    wanted[holding] = True
    picked = np.flatnonzero(wanted.take(keys))
    few = values.take(picked)
    return few[np.lexsort((few, keys.take(picked)))][
        (counts * wanted).cumsum()[holding] - ends[holding] + overall
    ]
