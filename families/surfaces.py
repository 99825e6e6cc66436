"""A plan's cells in the terms of a likelihood."""

from dataclasses import replace

import numpy as np

from qxflow._errors import spans
from qxflow.data_contracts.inputs.cells import name_cells
from qxflow.families.model_plan import ModelPlan
from qxflow.models.fit import Fit
from qxflow.models.information import chance_of_last
from qxflow.models.likelihood import BINOMIAL, LEAST_SQUARES, POISSON, Likelihood
from qxflow.models.remarks import Remark, note
from qxflow.models.surface import Surface

_RADIX = 100_000


@np.errstate(all="ignore")
def surface_of(plan: ModelPlan, sex: str, population: str | None = None, lightest: float = 0) -> Surface:
    """Give one sex's cells, of one population or of all.

    A cell whose weight is under the share `lightest` of the heaviest at its age gets none.
    """
    window = plan.window
    place = window.populations.index(population) if population else 0
    chosen = (window.sexes.index(sex), slice(place, place + 1 if population else None))
    values = {name: grid[chosen] for name, grid in window.values.items()}
    counted, widths = window.basis == "counts", window.widths[:, None]
    forces = window.forces(chosen)
    probabilities = values.get("qx", -np.expm1(-widths * forces))
    likelihood: Likelihood
    if plan.study.model.link == "logit" and counted:
        likelihood, events = BINOMIAL, values["deaths"]
        # Lives at the start. In an age group that follows from a constant force.
        lives = np.where(events > 0, events / probabilities, values["exposure"] / widths)
        sizes = np.where(widths == 1, values["exposure"] + events / 2, lives)
    elif plan.study.model.link == "logit":
        surviving = np.cumprod(1 - np.nan_to_num(probabilities[:, :-1]), axis=1)
        rebuilt = _RADIX * np.concatenate([np.ones_like(probabilities[:, :1]), surviving], axis=1)
        sizes = np.where(np.isnan(values["lx"]), rebuilt, values["lx"]) if "lx" in values else rebuilt
        likelihood, events = BINOMIAL, probabilities * sizes
    elif counted and plan.study.model.estimator != "least_squares":
        likelihood, events, sizes = POISSON, values["deaths"], values["exposure"]
    else:
        likelihood, events, sizes, counted = LEAST_SQUARES, np.log(forces), np.ones_like(forces), False
    seen = window.kept[chosen] & np.isfinite(events) & (sizes > 0)
    shares = window.shares(chosen)
    if lightest:
        shares = np.where(shares < lightest * shares.max(axis=2, keepdims=True), 0, shares)
    return Surface(
        populations=window.populations[chosen[1]],
        sex=sex,
        ages=window.ages,
        widths=window.widths,
        years=window.years,
        events=np.where(seen, events, 0),
        sizes=np.where(seen, sizes, 1),
        seen=seen,
        weights=window.weights(chosen) * seen * (shares > 0),
        shares=shares,
        likelihood=likelihood,
        counted=counted,
        provisional=window.provisional[chosen] if window.provisional.any() else None,
    )


def deaths_from_65(plan: ModelPlan, fit: Fit) -> float:
    """Count the deaths from age 65, at 16 ages at least, in the last year that counts. Rates tell none."""
    window = plan.window
    if window.basis != "counts":
        return np.inf
    deaths = window.values["deaths"][window.place_of(fit.population, fit.sex)]
    fitted = np.nan_to_num(deaths[:, fit.surface.years - window.years[0]])
    last = fitted * chance_of_last(fit.information.cells)
    return max(float(last[fit.ages >= min(65, fit.ages[-1] - 15)].sum()), 1)


def with_remarks(fit: Fit, *remarks: Remark) -> Fit:
    """Put remarks before the fit's own."""
    return replace(fit, remarks=(*remarks, *fit.remarks))


def cells_left_out(plan: ModelPlan, fit: Fit) -> list[Remark]:
    """Name the cells that the study keeps and the likelihood cannot use."""
    window, surface = plan.window, fit.surface
    if surface.seen.all():
        return []
    kept = window.kept[window.place_of(fit.population, fit.sex)]
    ages, years = np.nonzero(kept[:, surface.years - window.years[0]] & ~surface.seen[0])
    if not len(ages):
        return []
    cells = name_cells(surface.years[years], surface.ages[ages], most=4)
    if surface.likelihood is not LEAST_SQUARES:
        return [note(f"{len(ages)} cells without exposure have weight 0: {cells}.", fit.subject)]
    text = (
        f"{len(ages)} cells without deaths have no log rate and were left out, which biases least squares "
        "upwards"
    )
    return [Remark(f"{text}: {cells}. With deaths and exposures, maximum likelihood uses them.", fit.subject)]


def lighter_years(fit: Fit) -> list[Remark]:
    """Name the years that count for less than their weights say."""
    partial = fit.surface.years[fit.information.years < 0.99 * fit.information.cells.max(axis=0)]
    text = "too few ages are left to tell the trend, so it keeps mostly to that of the other years, in:"
    return [Remark(text, fit.subject, warning=False, detail=spans(partial))] if len(partial) else []
