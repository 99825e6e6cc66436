"""Fit a plan's model: the common stage per sex if it has one, then each job."""

from dataclasses import dataclass, replace

import numpy as np

from qxflow._errors import spans
from qxflow.data_contracts.inputs.cells import name_cells
from qxflow.models.cohort_fade.fit import fit_cohort_fade
from qxflow.models.declaration import ClosedFormModel, TwoStageModel, is_pooled
from qxflow.models.fit import Fit
from qxflow.models.fitting import two_stage
from qxflow.models.fitting.fit_model import FitOptions, fit_model
from qxflow.models.fitting.group import Group, sum_of_group
from qxflow.models.likelihood import BINOMIAL, LEAST_SQUARES, POISSON, Likelihood
from qxflow.models.remarks import Remark, note
from qxflow.models.surface import Surface
from qxflow.planning.plan import Plan

BOOTSTRAP_REFITS = 100
# A lighter cell moves nothing, and a year of them makes the sampler diverge.
_LEAST_SAMPLED = 0.02
_RADIX = 100_000


@dataclass(frozen=True)
class FitJob:
    """Without a population, all populations share one likelihood. Without a sex, all sexes go too."""

    sex: str
    population: str | None

    def __str__(self) -> str:
        return f"{self.population or 'all populations'} {self.sex}".strip()


def fit_jobs(plan: Plan) -> list[FitJob]:
    if isinstance(plan.model, ClosedFormModel):
        return [FitJob("", None)]
    populations = [None] if is_pooled(plan.model) else plan.targets
    return [FitJob(sex, population) for population in populations for sex in plan.window.sexes]


def common_sexes(plan: Plan) -> tuple[str, ...]:
    return plan.window.sexes if isinstance(plan.model, TwoStageModel) else ()


@np.errstate(all="ignore")
def surface_of(plan: Plan, sex: str, population: str | None = None) -> Surface:
    """The window's cells in the terms of the likelihood."""
    window = plan.window
    place = window.populations.index(population) if population else 0
    own = (window.sexes.index(sex), slice(place, place + 1 if population else None))
    values = {name: grid[own] for name, grid in window.values.items()}
    counted, widths = window.basis == "counts", window.widths[:, None]
    forces = window.forces(own)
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
    seen = window.kept[own] & np.isfinite(events) & (sizes > 0)
    shares = window.shares(own)
    if plan.study.model.estimator == "bayesian":
        shares = np.where(shares < _LEAST_SAMPLED * shares.max(axis=2, keepdims=True), 0, shares)
    return Surface(
        populations=window.populations[own[1]],
        sex=sex,
        ages=window.ages,
        widths=window.widths,
        years=window.years,
        events=np.where(seen, events, 0),
        sizes=np.where(seen, sizes, 1),
        seen=seen,
        weights=window.weights(own) * seen * (shares > 0),
        shares=shares,
        likelihood=likelihood,
        counted=counted,
    )


def fit_options(plan: Plan) -> FitOptions:
    model, projection = plan.study.model, plan.study.projection
    refits = BOOTSTRAP_REFITS if projection.uncertainty == "full" and projection.paths else 0
    return FitOptions(
        model.clip, model.estimator == "direct", refits, projection.seed, bool(model.weak_deviation)
    )


def group_of(plan: Plan, sex: str) -> Group:
    """What the common stage is fitted to."""
    assert isinstance(plan.model, TwoStageModel)
    members = surface_of(plan, sex).between(*plan.study.data.years)
    return (
        sum_of_group(members) if plan.model.common == "sum" else Group(members.select(members.populations[0]))
    )


def fit_common(plan: Plan, sex: str) -> Fit:
    assert isinstance(plan.model, TwoStageModel)
    return two_stage.fit_common(plan.model, group_of(plan, sex), fit_options(plan))


def fit(plan: Plan, job: FitJob, common: Fit | None) -> list[Fit]:
    if isinstance(plan.model, ClosedFormModel):
        long_term = plan.long_term.by_age(plan.window.ages) if plan.long_term else None
        return fit_cohort_fade([surface_of(plan, sex) for sex in plan.window.sexes], plan.targets, long_term)
    surface = surface_of(plan, job.sex, job.population).between(*plan.fitted_years)
    if plan.study.model.estimator == "bayesian":
        from qxflow.families.bayesian import fit_bayesian

        fits = [fit_bayesian(plan, surface)]
    elif common and isinstance(plan.model, TwoStageModel):
        own = job.population == common.population
        fits = [common if own else two_stage.fit_deviation(plan.model, common, surface, fit_options(plan))]
    else:
        fits = fit_model(plan.model, surface, fit_options(plan))
    return remarked(plan, fits)


def remarked(plan: Plan, fits: list[Fit]) -> list[Fit]:
    return [
        replace(one, remarks=(*_left_out(plan, one), *_lighter_years(plan, one), *one.remarks))
        for one in fits
    ]


def _left_out(plan: Plan, one: Fit) -> list[Remark]:
    window, surface = plan.window, one.surface
    if surface.seen.all():
        return []
    kept = window.kept[window.sexes.index(one.sex), window.populations.index(one.population)]
    ages, years = np.nonzero(kept[:, surface.years - window.years[0]] & ~surface.seen[0])
    if not len(ages) or plan.study.model.estimator == "bayesian":
        return []
    cells = name_cells(surface.years[years], surface.ages[ages], most=4)
    if surface.likelihood is not LEAST_SQUARES:
        return [note(f"{len(ages)} cells without exposure have weight 0: {cells}.", one.subject)]
    text = (
        f"{len(ages)} cells without deaths have no log rate and were left out, which biases least squares "
        "upwards"
    )
    return [Remark(f"{text}: {cells}. With deaths and exposures, maximum likelihood uses them.", one.subject)]


def _lighter_years(plan: Plan, one: Fit) -> list[Remark]:
    """Years that count for less than their weights say."""
    window, years, remarks = plan.window, one.surface.years, []
    fullest = one.information.cells.max(axis=0)
    if len(partial := years[one.information.years < 0.99 * fullest]):
        text = "too few ages are left to tell the trend, so it keeps mostly to that of the other years, in:"
        remarks.append(Remark(text, one.subject, warning=False, detail=spans(partial)))
    weights = window.year_weights[years - window.years[0]]
    if plan.study.model.estimator == "bayesian" and len(
        faint := years[(weights > 0) & (weights < _LEAST_SAMPLED)]
    ):
        remarks.append(note(f"The sampler takes the weights below {_LEAST_SAMPLED} in {spans(faint)} as 0."))
    return remarks
