"""The mean and principal components of the series' geometric mean, and of each one's ratio to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qxflow._errors import DataError, spans
from qxflow.models.arrays import Floats, Ints
from qxflow.models.fit import Fit, Index, Parameter, Role
from qxflow.models.fitting.results import goodness_of_fit, new_index
from qxflow.models.functional.curves import Curves, curves_of
from qxflow.models.information import FAINT, Information, relative
from qxflow.models.remarks import Remark, note
from qxflow.models.surface import Surface

MOST_COMPONENTS = 6
# A component that moves no log rate by more than about this is rounding.
_NEGLIGIBLE = 1e-9
# The residual's directions are kept up to this share of its variance.
_RESIDUAL_SHARE = 0.9
_FEWEST_YEARS = 4


@dataclass(frozen=True)
class FunctionalFit(Fit):
    """`residual_root` (age, direction) is a root of the covariance of what the components leave."""

    residual_root: Floats = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True)
class Components:
    """Curves as `mean` (age) + `loadings` (age, component) @ `scores` (component, year)."""

    mean: Floats
    loadings: Floats
    scores: Floats


def principal_components(curves: Floats, weights: Floats) -> Components:
    """Reduce (age, year) curves. Each loading has length 1 and a sum that is not negative."""
    mean = np.average(curves, axis=1, weights=weights)
    centred = curves - mean[:, None]
    directions, sizes, _ = np.linalg.svd(centred * np.sqrt(weights), full_matrices=False)
    count = min(MOST_COMPONENTS, int((weights >= FAINT).sum()) - 1, max(int((sizes > _NEGLIGIBLE).sum()), 1))
    loadings = directions[:, :count] * np.where(directions[:, :count].sum(axis=0) < 0, -1, 1)
    return Components(mean, loadings, loadings.T @ centred)


def fit_functional(surfaces: Sequence[Surface], targets: Sequence[str]) -> list[Fit]:
    """Fit all series, a surface each, and give the fits of those that belong to the targets."""
    curves = [curves_of(surface) for surface in surfaces]
    weights = relative(np.min([series.weights for series in curves], axis=0))
    if (weights >= FAINT).sum() < _FEWEST_YEARS:
        raise DataError(
            f"The functional model needs at least {_FEWEST_YEARS} years in which every population and sex "
            "counts. Widen data.years, or exclude less."
        )
    logs = np.mean([series.logs for series in curves], axis=0)
    product, fits = principal_components(logs, weights), []
    converged = all(series.converged for series in curves)
    for surface, series in zip(surfaces, curves, strict=True):
        if surface.populations[0] in targets:
            ratio = principal_components(series.logs - logs, weights) if len(surfaces) > 1 else None
            fit = _as_fit(surface, series, weights, product, ratio)
            problem = "the smoothing over age did not converge. Narrow data.ages to those that have deaths."
            fits.append(fit if converged else replace(fit, problem=problem))
    return fits


def _terms(
    part: Components, letters: str, role: Role, owner: str, surface: Surface, weights: Floats
) -> tuple[list[Index], list[Parameter]]:
    """Name a part's mean, loadings and scores by these three letters."""
    known, indexes = weights > 0, []
    parameters = [Parameter(letters[0], "age", surface.ages, part.mean)]
    for number, (loading, scores) in enumerate(zip(part.loadings.T, part.scores, strict=True), start=1):
        name = f"{letters[2]}{number}"
        indexes.append(new_index(name, role, owner, surface.years, scores, weights, loading))
        parameters.append(Parameter(f"{letters[1]}{number}", "age", surface.ages, loading))
        parameters.append(Parameter(name, "year", surface.years[known], scores[known]))
    return indexes, parameters


def _as_fit(
    surface: Surface, curves: Curves, weights: Floats, product: Components, ratio: Components | None
) -> Fit:
    indexes, parameters = _terms(product, "ABK", "period", "", surface, weights)
    level = product.mean
    if ratio:
        more = _terms(ratio, "abk", "deviation", surface.populations[0], surface, weights)
        indexes, parameters, level = indexes + more[0], parameters + more[1], level + ratio.mean
    moves = [np.outer(i.loading, np.interp(surface.years, i.labels, i.values)) for i in indexes]
    predictor = level[:, None] + np.sum(moves, axis=0)
    cells = np.minimum(surface.presence[0], weights)
    counted = surface.weights * np.minimum(weights / np.maximum(curves.weights, 1e-300), 1) * (weights > 0)
    ages, years = len(surface.ages), int((weights > 0).sum())
    # Orthonormal loadings, and scores that are centred and uncorrelated.
    counts = [len(part.scores) for part in (product, ratio) if part]
    n_parameters = ages + sum(count * (ages + years - 1 - count) for count in counts)
    # Smoothing binds an unknown part of those parameters, so the dispersion allows for none.
    (goodness,) = goodness_of_fit(surface, counted, predictor[None], 0, steps=0)
    return FunctionalFit(
        surface=surface,
        weights=counted[0],
        information=Information(cells, np.ones_like(cells), weights),
        predictor=predictor,
        level=level,
        slope=np.zeros(ages),
        indexes=tuple(indexes),
        parameters=tuple(parameters),
        # It maximises no likelihood that another model's compares with.
        goodness=replace(goodness, aic=np.nan, bic=np.nan, n_parameters=n_parameters),
        remarks=tuple(_remarks(surface, curves, weights)),
        residual_root=_residual_root(curves.logs - predictor, weights),
    )


def _residual_root(residuals: Floats, weights: Floats) -> Floats:
    """Keep the main directions, scaled so that each age has its whole variance."""
    directions, sizes, _ = np.linalg.svd(residuals * np.sqrt(weights / weights.sum()), full_matrices=False)
    root = directions * sizes * np.where(directions.sum(axis=0) < 0, -1, 1)
    kept = root[:, : int(np.searchsorted(np.cumsum(sizes**2), _RESIDUAL_SHARE * (sizes**2).sum())) + 1]
    return kept * (np.linalg.norm(root, axis=1) / np.maximum(np.linalg.norm(kept, axis=1), 1e-300))[:, None]


def _remarks(surface: Surface, curves: Curves, weights: Floats) -> list[Remark]:
    subject, remarks = f"{surface.populations[0]} {surface.sex}", []
    lighter: Ints = surface.years[weights < 0.99 * relative(curves.weights)]
    if len(lighter):
        text = (
            "the functional model counts a year only as far as every population and sex has it, so less in:"
        )
        remarks.append(Remark(text, subject, detail=spans(lighter)))
    if len(filled := surface.years[curves.filled & (weights > 0)]):
        remarks.append(
            note(f"cells without weight follow their age's nearby years in {spans(filled)}.", subject)
        )
    return remarks
