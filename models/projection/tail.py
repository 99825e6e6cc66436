"""An upper quantile of a costly function, from only the samples that can reach it."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from qxflow.models.arrays import Floats, Ints

_SAMPLES_PER_FEATURE, _FEWEST_FIRST, _FEWEST_IN_TAIL = 3, 250, 26


def upper_tail(value_of: Callable[[Ints], Floats], features: Floats, level: float) -> tuple[Floats, int]:
    """Values (sample, output) for quantiles from `level` up, and how many samples were worked out.

    A regression on the `features` ranks the samples. They are worked out from the top, until a whole round
    brings none into twice the tail. The others get the lowest value. All are worked out if the ranking shows
    little skill, or if `value_of` gives NaN for a sample, so that those can be counted.
    """
    design = np.column_stack([np.ones(len(features)), features / (features.std(axis=0) + 1e-300)])
    known = np.arange(len(design)) < max(_FEWEST_FIRST, _SAMPLES_PER_FEATURE * design.shape[1])
    first, tail = value_of(np.flatnonzero(known)), max(round((1 - level) * len(design)) + 1, _FEWEST_IN_TAIL)
    values = np.full((len(design), first.shape[1]), -np.inf)
    values[known], outputs, skilled = first, list(range(first.shape[1])), None
    while outputs and not known.all():
        wanted, rounds = ~known, {}
        if skilled is not False and not np.isnan(values).any():
            for output in outputs:
                guesses = design[~known] @ _ranking(design[known], values[known, output])
                rounds[output] = np.flatnonzero(~known)[np.argsort(-guesses)[: tail * 3 // 2]]
            wanted = np.isin(np.arange(len(design)), np.concatenate(list(rounds.values())))
        values[wanted], known = value_of(np.flatnonzero(wanted)), known | wanted
        if skilled is None:
            skilled = all(
                np.median(values[own, output]) > np.quantile(first[:, output], 0.8)
                for output, own in rounds.items()
            )
        if skilled and not np.isnan(values).any():
            outputs = [
                output
                for output, own in rounds.items()
                if values[own, output].max() >= np.sort(values[:, output])[-2 * tail]
            ]
    values[~known] = values[known].min(axis=0)
    return values, int(known.sum())


def _ranking(design: Floats, values: Floats) -> Floats:
    """On normal scores, which a few explosive samples cannot sway. The high ones count most."""
    ranks = (values.argsort().argsort() + 1) / (len(values) + 1)
    return np.linalg.lstsq(design * ranks[:, None], ndtri(ranks) * ranks, rcond=1e-10)[0].astype(float)
