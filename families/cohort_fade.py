"""Cohort-fade: a model without terms or time series, which gives its future rates itself."""

from collections.abc import Mapping, Sequence
from typing import Any

from qxflow._errors import DataError
from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.rules import value_at
from qxflow.data_contracts.study.sections import Sections
from qxflow.families.base import Defaults, Family, FitJob, FittedComponent
from qxflow.families.model_plan import ModelPlan
from qxflow.families.registry import register
from qxflow.families.surfaces import surface_of
from qxflow.models.cohort_fade.fit import fit_cohort_fade
from qxflow.models.declaration import ClosedFormModel, Model
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection.forecast import Forecaster
from qxflow.models.projection.outlooks import OutlookForecaster

_NO_DYNAMICS = "it has no time series to estimate"
# The keys that it has no use for: the values that it takes all the same, and the reason.
_IDLE_KEYS: dict[str, tuple[tuple[object, ...], str]] = {
    "model.link": (("log",), "it works on log rates"),
    "model.clip": ((), "it smooths over generations, and gives thin ones the long-run pace"),
    "model.family": ((), "it has no likelihood"),
    **{f"dynamics.{key}": ((), _NO_DYNAMICS) for key in ("period", "pinned", "method", "clean_outliers")},
    "dynamics.lookback": ((), f"{_NO_DYNAMICS}; data.lookback shortens its window"),
    "outputs.capital_refits": ((), "the value-at-risk needs a model whose next year can be simulated"),
}
_TITLES = {
    "L": "Long-run improvement by age",
    "C": "Recent improvement of the generation now at that age",
    "J": "Log death rate at the jump-off",
    "LG": "The group's long-run improvement",
    "CG": "The group's recent improvement by generation",
    "JG": "The group's log death rate",
    "gap": "Gap to the group's log death rate",
    "R": "Pace that each generation starts with",
    "Lambda": "Long-term improvement that it fades into",
}


@register
class CohortFade(Family):
    """A model in closed form, from the counts of a whole group, with bands from past errors."""

    has_targets = True
    has_long_term = True
    unused_keys = tuple(_IDLE_KEYS)

    @classmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        return isinstance(model, ClosedFormModel)

    @property
    def estimators(self) -> tuple[str, ...]:
        return ("closed_form",)

    @property
    def uses_group(self) -> bool:
        return True

    @property
    def needs_counts(self) -> bool:
        return True

    @property
    def recommended_settings(self) -> Settings:
        return {"projection.jump_off": None, "projection.uncertainty": "historical"}

    def defaults(self, study: Sections, basis: Basis) -> Defaults:
        return Defaults("closed_form")

    def fixed_settings(self, study: Sections, years: tuple[int, int], held: dict[str, set[int]]) -> Settings:
        return {"projection.uncertainty": "historical"}

    def refusals(self, study: Sections) -> dict[str, str]:
        reasons = {
            key: reason
            for key, (taken, reason) in _IDLE_KEYS.items()
            if value_at(study, key) not in (None, 0, *taken)
        }
        projection = study.projection
        if projection.long_term and projection.long_term.cohort_years:
            reasons["projection.long_term.cohort_years"] = "it fades along generations by itself"
        if projection.jump_off == "adjusted":
            reasons["projection.jump_off"] = "its own jump-off is a smoothed observed level already"
        if "uncertainty" in projection.model_fields_set and projection.uncertainty != "historical":
            reasons["projection.uncertainty"] = 'it has no shocks of its own, so its bands are "historical"'
        return {key: f"Remove it: {reason}." for key, reason in reasons.items()}

    def check(self, plan: ModelPlan) -> None:
        if (plan.window.widths > 1).any():
            raise DataError(
                f"{self.model.name} follows generations, so it needs single years of age. Use 1x1 data."
            )

    def jobs(self, plan: ModelPlan) -> list[FitJob]:
        return [FitJob()]

    def fit(
        self, plan: ModelPlan, job: FitJob, common: Fit | None, components: Sequence[FittedComponent]
    ) -> list[Fit]:
        long_term = next(iter(plan.assumptions.values())).long_term
        surfaces = [surface_of(plan, sex) for sex in plan.window.sexes]
        return fit_cohort_fade(
            surfaces, plan.targets, long_term.by_age(plan.window.ages) if long_term else None
        )

    def read_by_fit(self, plan: ModelPlan) -> object:
        return plan.study.projection.long_term

    def forecaster(self, fit: Fit, dynamics: Dynamics) -> Forecaster:
        return OutlookForecaster(fit)

    @property
    def term_titles(self) -> Mapping[str, str]:
        return _TITLES

    def describe_fit(self, settings: Mapping[str, Any]) -> str:
        return (
            "Every term is a ratio of weighted sums of deaths. Nothing is optimised, and no series is "
            "modelled."
        )
