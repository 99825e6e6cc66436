"""An upper quantile of a costly function, from only the samples that can reach it."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from qxflow.models.arrays import Floats, Ints

_SAMPLES_PER_FEATURE, _FEWEST_FIRST, _FEWEST_IN_TAIL = 3, 250, 26


def upper_tail(value_of: Callable[[Ints], Floats], features: Floats, level: float) -> tuple[Floats, int]:
    """Values (sample, output) for quantiles from `level` up, and how many samples were worked out.

    A regression on the `features` ranks the samples. They are worked out from the top, in rounds that each
    go as deep again, until a round brings none near the tail. So a poor ranking goes on to the end. The
    others get the lowest value. If `value_of` gives NaN for a sample, all are worked out, to count those.
    """
    design = np.column_stack([np.ones(len(features)), features / (features.std(axis=0) + 1e-300)])
    known = np.arange(len(design)) < max(_FEWEST_FIRST, _SAMPLES_PER_FEATURE * design.shape[1])
    first, tail = value_of(np.flatnonzero(known)), max(round((1 - level) * len(design)) + 1, _FEWEST_IN_TAIL)
    values = np.full((len(design), first.shape[1]), -np.inf)
    values[known], outputs, depth = first, list(range(first.shape[1])), 0
    while outputs and len(left := np.flatnonzero(~known)):
        size = len(left) if np.isnan(values).any() else max(depth, 2 * tail)
        rounds = {
            output: left[np.argsort(-design[left] @ _ranking(design[known], values[known, output]))[:size]]
            for output in outputs
        }
        wanted = np.unique(np.concatenate(list(rounds.values())))
        values[wanted], known[wanted], depth = value_of(wanted), True, depth + size
        outputs = [
            output
            for output, own in rounds.items()
            if np.isnan(values).any()
            or values[own, output].max() >= np.sort(values[:, output])[-3 * tail // 2]
        ]
    values[~known] = values[known].min(axis=0)
    return values, int(known.sum())


def _ranking(design: Floats, values: Floats) -> Floats:
    """On normal scores, which a few explosive samples cannot sway. The high ones count most."""
    ranks = (values.argsort().argsort() + 1) / (len(values) + 1)
    return np.linalg.lstsq(design * ranks[:, None], ndtri(ranks) * ranks, rcond=1e-10)[0].astype(float)
