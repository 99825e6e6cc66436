"""Models whose terms describe the yearly improvement of the rate, and not the rate itself."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.study.rules import log_link_only
from qxflow.data_contracts.study.sections import Sections
from qxflow.families.base import Defaults
from qxflow.families.registry import register
from qxflow.families.terms import Terms
from qxflow.models.declaration import ImprovementModel, Link, Model
from qxflow.models.dynamics.system import Dynamics
from qxflow.models.fit import Fit
from qxflow.models.projection.forecast import Forecaster
from qxflow.models.projection.indexes import ImprovementForecaster

_TITLES = {
    "a": "Average yearly improvement by age",
    "b": "Response to good and bad years, by age",
    "k": "Good and bad years",
    "k1": "Level of the year's improvement",
    "k2": "Slope of the year's improvement with age",
    "g": "Extra improvement by year of birth",
    "log_rate_first_year": "Log death rate in the first year",
}
_ESTIMATORS = {
    "indirect": "with the improvements summed over time",
    "direct": "each year against the year before",
}


@register
class Improvement(Terms):
    """A model of ln m(x,t-1) - ln m(x,t), which is projected from the last observed rates."""

    @classmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        return isinstance(model, ImprovementModel)

    @property
    def estimators(self) -> tuple[str, ...]:
        return tuple(_ESTIMATORS)

    @property
    def can_refit(self) -> bool:
        return False

    def defaults(self, study: Sections, basis: Basis) -> Defaults:
        return replace(super().defaults(study, basis), jump_off="observed")

    def default_link(self, study: Sections, basis: Basis) -> Link:
        return "log"

    def default_estimator(self, link: Link, basis: Basis) -> str:
        return self.estimators[0]

    def problems(self, study: Sections) -> Iterator[str]:
        yield from log_link_only(study, self.estimator or self.model.name)

    def forecaster(self, fit: Fit, dynamics: Dynamics) -> Forecaster:
        return ImprovementForecaster(fit, dynamics)

    @property
    def term_titles(self) -> Mapping[str, str]:
        return _TITLES

    def formula(self, link: Link) -> str:
        return f"ln m(x,t-1) - ln m(x,t) = {self.model.formula}"

    def describe_fit(self, settings: Mapping[str, Any]) -> str:
        return f"{super().describe_fit(settings).removesuffix('.')}, {_ESTIMATORS[settings['estimator']]}."
