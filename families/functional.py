"""The functional model: principal components of smooth curves, with ratios that keep the series together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qxflow._errors import DataError, StudyError
from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.sections import Sections
from qxflow.families.base import Defaults, Family, FitJob, FittedComponent
from qxflow.families.model_plan import ModelPlan
from qxflow.families.registry import register
from qxflow.families.surfaces import cells_left_out, surface_of, with_remarks
from qxflow.models.declaration import FunctionalModel, Model
from qxflow.models.dynamics.arima import Search
from qxflow.models.dynamics.system import Dynamics, DynamicsOptions
from qxflow.models.fit import Fit
from qxflow.models.functional.fit import MOST_COMPONENTS, FunctionalFit, fit_functional
from qxflow.models.functional.forecast import FunctionalForecaster, with_shared_shocks
from qxflow.models.process import parse_process
from qxflow.models.projection.forecast import Forecaster

_FEWEST_AGES, _NUMBERS = 5, range(1, MOST_COMPONENTS + 1)
# The first score is the trend, so it keeps its drift. One that is differenced twice would follow its last few
# years for ever. With a second lag, a ratio that has moved one way is forecast as a large, slow cycle.
_SEARCHES = {f"K{number}": Search(most_differences=1) for number in _NUMBERS}
_SEARCHES |= {"K1": Search(fewest_differences=1, most_differences=1, constant=True)}
_SEARCHES |= {f"k{number}": Search(most_differences=0, most_lags=1, constant=False) for number in _NUMBERS}
_TITLES = {
    "B": "Age pattern of the mean's component",
    "K": "Score of the mean's component",
    "b": "Age pattern of the ratio's component",
    "k": "Score of the ratio's component",
}


@register
class Functional(Family):
    """Its estimator "ml" smooths counts, and "least_squares" takes the log rates as they are."""

    has_targets = True
    unused_keys = ("model.clip", "model.link", "model.family")
    minor_indexes = tuple(f"{letter}{number}" for letter in "Kk" for number in _NUMBERS[1:])

    @classmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        return isinstance(model, FunctionalModel)

    @property
    def estimators(self) -> tuple[str, ...]:
        return ("ml", "least_squares")

    @property
    def uses_group(self) -> bool:
        return True

    @property
    def special_keys(self) -> tuple[str, ...]:
        return (*super().special_keys, "dynamics.deviation")

    @property
    def steady_settings(self) -> Settings:
        return {"dynamics.period": "RWD"}

    def defaults(self, study: Sections, basis: Basis) -> Defaults:
        if study.model.estimator == "ml" and basis != "counts":
            raise DataError(
                'Smoothing needs deaths and exposures. For rates, use model.estimator = "least_squares".'
            )
        estimator = "ml" if basis == "counts" else "least_squares"
        return Defaults(estimator, period="auto", deviation="auto", method="separate")

    def refusals(self, study: Sections) -> dict[str, str]:
        model = study.model
        unfit = {"model.link": model.link == "logit", "model.clip": model.clip, "model.family": model.family}
        return {key: "Remove it: it works on whole curves of log rates." for key in unfit if unfit[key]}

    def problems(self, study: Sections) -> Iterator[str]:
        written = study.dynamics.deviation
        for name in written.values() if isinstance(written, dict) else [written] if written else []:
            if (process := parse_process(name)).d or process.family == "VARI":
                yield f"dynamics.deviation: under {name} the ratios drift. Use ARp.j, ARIMA(p,0,q) or auto."

    def check(self, plan: ModelPlan) -> None:
        if len(plan.window.ages) < _FEWEST_AGES:
            raise StudyError(f"{self.model.name} needs at least {_FEWEST_AGES} ages. Widen data.ages.")

    def jobs(self, plan: ModelPlan) -> list[FitJob]:
        return [FitJob()]

    def fit(
        self, plan: ModelPlan, job: FitJob, common: Fit | None, components: Sequence[FittedComponent]
    ) -> list[Fit]:
        surfaces = [
            surface_of(plan, sex, population).between(*plan.fitted_years)
            for population in plan.window.populations
            for sex in plan.window.sexes
        ]
        fits = fit_functional(surfaces, plan.targets)
        return [with_remarks(fit, *cells_left_out(plan, fit)) for fit in fits]

    def dynamics_options(self, plan: ModelPlan, population: str) -> DynamicsOptions:
        return replace(super().dynamics_options(plan, population), stationary=True, searches=_SEARCHES)

    def estimate(self, plan: ModelPlan, fits: Sequence[Fit]) -> Dynamics:
        return with_shared_shocks(super().estimate(plan, fits))

    def forecaster(self, fit: Fit, dynamics: Dynamics) -> Forecaster:
        assert isinstance(fit, FunctionalFit)
        return FunctionalForecaster(fit, dynamics)

    @property
    def index_names(self) -> list[str]:
        return [f"{letter}{number}" for letter in "Kk" for number in _NUMBERS]

    @property
    def term_titles(self) -> Mapping[str, str]:
        numbered = {f"{letter}{n}": f"{title} {n}" for letter, title in _TITLES.items() for n in _NUMBERS}
        return {"A": "Mean log death rate", "a": "Mean log ratio to it"} | numbered

    def describe_fit(self, settings: Mapping[str, Any]) -> str:
        if settings["estimator"] == "least_squares":
            return "The components are those of the log rates, without smoothing."
        return "Each year is smoothed over age by penalised Poisson likelihood, which weights ages by deaths."
