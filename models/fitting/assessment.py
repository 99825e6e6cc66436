"""How far the cell weights inform a fit's years and period indexes. Everything later reads this."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qxflow.models.arrays import Floats
from qxflow.models.information import Information, of_indexes, relative, usual
from qxflow.models.surface import Surface


@dataclass(frozen=True)
class Loading:
    """A period index's loading, (population, age), and whether the populations share that index."""

    values: Floats
    shared: bool = False


def assess(
    surface: Surface,
    weights: Floats,
    unclipped: Floats,
    predictor: Floats,
    place: int,
    loadings: Sequence[Loading],
) -> tuple[Information, list[tuple[Floats, Floats | float]]]:
    """The information of the population at `place`, and each index's weights and correction by year."""
    cells = surface.presence
    if (cells == cells[:1, :1]).all():
        years = relative(cells[0, 0])
        return Information(cells[place], unclipped[place], years), [(years, 0.0)] * len(loadings)
    with np.errstate(all="ignore"):
        _, expected, variance = surface.likelihood.moments(predictor, surface.sizes)
    if any(one.shared for one in loadings):
        # Members' residuals cancel only within a year, and a year that lacks one has absorbed the others'.
        together = np.where(cells.any(axis=2, keepdims=True), cells, 1).min(axis=0)
        weights = weights * np.maximum(together, 1e-100)
    residual, variance = usual(weights, surface.events - expected, variance, surface.years)
    variance = variance * unclipped

    def measure(rows: slice, chosen: Sequence[Loading]) -> tuple[Floats, Floats]:
        stacked = np.column_stack([one.values[rows].ravel() for one in chosen])
        return of_indexes(
            np.concatenate(cells[rows]),
            np.concatenate(residual[rows]),
            np.concatenate(variance[rows]),
            stacked,
        )

    own = slice(place, place + 1)
    years = measure(own, loadings)[0]
    estimates: dict[int, tuple[Floats, Floats | float]] = {}
    for shared in {one.shared for one in loadings}:
        numbers = [number for number, one in enumerate(loadings) if one.shared == shared]
        informed, corrections = measure(slice(None) if shared else own, [loadings[n] for n in numbers])
        estimates |= {number: (informed, row) for number, row in zip(numbers, corrections, strict=True)}
    found = [estimates[number] for number in range(len(loadings))]
    correction = sum(np.outer(one.values[place], row) for one, (_, row) in zip(loadings, found, strict=True))
    return Information(cells[place], unclipped[place], relative(years), correction), found
