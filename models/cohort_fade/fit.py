"""Cohort-fade as a Fit: the mean of its estimates over the layers of the weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qxflow._errors import DataError, spans
from qxflow.models.arrays import Floats
from qxflow.models.cohort_fade.group import LARGEST_MEMBER, Estimate, Group
from qxflow.models.cohort_fade.recipe import Counts
from qxflow.models.fit import Fit, Parameter
from qxflow.models.fitting.results import goodness_of_fit
from qxflow.models.information import Information, layers, relative
from qxflow.models.remarks import Remark, note
from qxflow.models.surface import Surface

# Each layer is a whole estimate, so a column of weights is taken in this many steps.
_MOST_LAYERS = 20


def fit_cohort_fade(
    surfaces: Sequence[Surface],
    targets: Sequence[str],
    long_term: Floats | None,
    largest: float = LARGEST_MEMBER,
) -> list[Fit]:
    """`surfaces` hold the whole group, a sex each."""
    presence = np.array([surface.presence for surface in surfaces])
    remarks = []
    if len(layers(presence)) > _MOST_LAYERS:
        presence = np.ceil(presence * _MOST_LAYERS) / _MOST_LAYERS
        remarks.append(note(f"cohort_fade rounds the cells' weights up to steps of {1 / _MOST_LAYERS:g}."))
    groups = [
        (
            chance,
            Group(
                {s.sex: _counts(s, own >= level) for s, own in zip(surfaces, presence, strict=True)},
                long_term,
                largest,
            ),
        )
        for chance, level in layers(presence)
    ]
    fits = []
    for target in targets:
        for surface in surfaces:
            own, place = surface.select(target), surface.populations.index(target)
            if len(empty := own.ages[~own.weights[0].any(axis=1)]):
                raise DataError(
                    f"{target} {own.sex} has no usable cell at age {spans(empty)}, so no jump-off there. "
                    "Narrow data.ages or exclude less."
                )
            estimates = [(chance, group.estimate(place, own.sex)) for chance, group in groups]
            fits.append(_as_fit(own, estimates, tuple(remarks)))
    return fits


def _counts(surface: Surface, there: np.ndarray) -> Counts:
    """A cell that is there and not seen has no exposure."""
    return Counts(surface.events, np.where(surface.seen, surface.sizes, np.where(there, 0, np.nan)), there)


def _as_fit(surface: Surface, estimates: list[tuple[float, Estimate]], remarks: tuple[Remark, ...]) -> Fit:
    cells, chances = surface.presence[0], [chance for chance, _ in estimates]
    predictor = np.average(
        [own.outlook.log_rates(len(surface.years)) for _, own in estimates], axis=0, weights=chances
    )
    terms = {
        name: np.average([own.terms[name] for _, own in estimates], axis=0, weights=chances)
        for name in estimates[0][1].terms
    }
    # L, C and J are the population's own parameters.
    (goodness,) = goodness_of_fit(surface, surface.weights, predictor[None], 3 * len(surface.ages), steps=0)
    return Fit(
        surface=surface,
        weights=surface.weights[0],
        information=Information(cells, np.ones_like(cells), relative(cells.max(axis=0))),
        predictor=predictor,
        level=terms["J"],
        slope=np.zeros(len(surface.ages)),
        indexes=(),
        parameters=tuple(Parameter(name, "age", surface.ages, values) for name, values in terms.items()),
        goodness=replace(
            goodness, aic=np.nan, bic=np.nan
        ),  # a smoother's likelihood compares with no model's
        remarks=remarks,
        outlooks=tuple((chance, own.outlook) for chance, own in estimates),
    )
