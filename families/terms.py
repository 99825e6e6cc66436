"""Models whose rate is a sum of declared terms, such as Lee-Carter and CBD. One fitter serves them all."""

from collections.abc import Mapping, Sequence
from typing import Any

from qxflow._errors import DataError, StudyError
from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.study.sections import Sections
from qxflow.families.base import Defaults, Family, FitJob, FittedComponent
from qxflow.families.model_plan import ModelPlan
from qxflow.families.registry import register
from qxflow.families.surfaces import cells_left_out, lighter_years, surface_of, with_remarks
from qxflow.models.catalogue import LEE_CARTER, LEE_CARTER_FROM_FIRST, is_built_in
from qxflow.models.declaration import Link, Model, has_cohort, is_pooled, parameter_axes
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.fitting.fit_model import FitOptions, fit_model
from qxflow.models.projection.forecast import Forecaster
from qxflow.models.projection.indexes import LevelForecaster
from qxflow.models.remarks import Remark, note
from qxflow.models.surface import Surface

BOOTSTRAP_REFITS = 100
_TITLES = {
    "A": "Common level by age",
    "B": "Common pace of improvement by age",
    "K": "Common trend",
    "a": "Level by age",
    "b": "Pace of improvement by age",
    "k": "Trend",
    "k1": "Level over time",
    "k2": "Slope with age over time",
    "k3": "Curvature with age over time",
    "g": "Effect of the year of birth",
}


def fit_options(plan: ModelPlan) -> FitOptions:
    """Read from the study how the fitter is to work."""
    model, projection = plan.study.model, plan.study.projection
    refits = BOOTSTRAP_REFITS if projection.uncertainty == "full" and projection.paths else 0
    return FitOptions(
        model.clip, model.estimator == "direct", refits, projection.seed, bool(model.weak_deviation)
    )


def indexes_of(model: Model) -> list[str]:
    """Name a declaration's parameters that run over years or cohorts."""
    return [name for name, axis in parameter_axes(model).items() if axis in ("year", "cohort")]


@register
class Terms(Family):
    """A model that is fitted in one step, by maximum likelihood or by least squares."""

    @classmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        return bool(model.terms)

    @property
    def estimators(self) -> tuple[str, ...]:
        return ("ml", "least_squares") if self.needs_group else ("ml", "least_squares", "bayesian")

    @property
    def needs_group(self) -> bool:
        return is_pooled(self.model)

    @property
    def can_refit(self) -> bool:
        return not self.needs_group

    @property
    def projects_apart(self) -> bool:
        """Whether, as its authors do, each time series is by default estimated on its own."""
        return self.model.name == "common_age_effect"

    def defaults(self, study: Sections, basis: Basis) -> Defaults:
        link = study.model.link or self.default_link(study, basis)
        estimator = study.model.estimator or self.default_estimator(link, basis)
        if estimator == "ml" and link == "log" and basis != "counts":
            raise DataError(
                "The Poisson likelihood needs deaths and exposures. For rates, use model.estimator = "
                '"least_squares".'
            )
        poisson = link == "log" and basis == "counts" and estimator != "least_squares"
        return Defaults(
            estimator,
            link,
            self.model.clip,
            family="poisson" if poisson else None,
            period=self.model.period,
            cohort=self.model.cohort if has_cohort(self.model) else None,
            method="separate" if self.projects_apart else "port",
        )

    def default_link(self, study: Sections, basis: Basis) -> Link:
        if study.model.estimator == "least_squares" or study.model.family:
            return "log"
        return "logit" if basis == "qx" else self.model.link

    def default_estimator(self, link: Link, basis: Basis) -> str:
        return "least_squares" if link == "log" and basis != "counts" else self.estimators[0]

    def for_data(self, basis: Basis) -> Model:
        return LEE_CARTER_FROM_FIRST if self.model is LEE_CARTER and basis == "qx" else self.model

    def check(self, plan: ModelPlan) -> None:
        fewest = sum(bool(term.period) for term in self.model.terms) + 1
        if len(plan.window.ages) < fewest:
            raise StudyError(f"{self.model.name} needs at least {fewest} ages. Widen data.ages.")

    def remarks(self, plan: ModelPlan, populations_listed: bool) -> list[Remark]:
        text = "Each population is projected on its own, so the populations can drift apart."
        return [note(text)] if self.projects_apart else []

    def jobs(self, plan: ModelPlan) -> list[FitJob]:
        return [FitJob(sex) for sex in plan.window.sexes] if is_pooled(self.model) else super().jobs(plan)

    def fit(
        self, plan: ModelPlan, job: FitJob, common: Fit | None, components: Sequence[FittedComponent]
    ) -> list[Fit]:
        assert job.sex
        surface = surface_of(plan, job.sex, job.population).between(*plan.fitted_years)
        fits = self.fit_surface(plan, surface, common)
        return [with_remarks(fit, *cells_left_out(plan, fit), *lighter_years(fit)) for fit in fits]

    def read_by_fit(self, plan: ModelPlan) -> object:
        options = fit_options(plan)
        return options if options.bootstrap else None

    def fit_surface(self, plan: ModelPlan, surface: Surface, common: Fit | None) -> list[Fit]:
        return fit_model(self.model, surface, fit_options(plan))

    def forecaster(self, fit: Fit, dynamics: Dynamics) -> Forecaster:
        return LevelForecaster(fit, dynamics)

    @property
    def index_names(self) -> list[str]:
        return indexes_of(self.model)

    @property
    def term_titles(self) -> Mapping[str, str]:
        return _TITLES if is_built_in(self.model.name) else {}  # a user's own letters may mean anything

    def describe_fit(self, settings: Mapping[str, Any]) -> str:
        if settings["link"] == "logit":
            return (
                "Deaths are binomial among the lives at the start of the year, fitted by maximum likelihood."
            )
        if "family" not in settings:
            return "The log rates are fitted by least squares."
        return "Deaths are Poisson with mean exposure × m, fitted by maximum likelihood."
