"""Models of a group: first a trend that all populations share, then each one's deviation from it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from qxflow._errors import StudyError, spans
from qxflow.data_contracts.inputs import coverage
from qxflow.data_contracts.inputs.window import Basis
from qxflow.data_contracts.study import Settings
from qxflow.data_contracts.study.sections import Sections
from qxflow.families.base import Defaults
from qxflow.families.model_plan import ModelPlan
from qxflow.families.registry import register
from qxflow.families.surfaces import surface_of
from qxflow.families.terms import Terms, fit_options, indexes_of
from qxflow.models.declaration import Model, TwoStageModel
from qxflow.models.dynamics.system import DynamicsOptions
from qxflow.models.fit import Fit
from qxflow.models.fitting import two_stage
from qxflow.models.fitting.group import Group, sum_of_group
from qxflow.models.process import parse_process
from qxflow.models.remarks import Remark, note
from qxflow.models.surface import Surface

_TITLES = {
    "a": "Own level against the group, by age",
    "b": "Ages at which it deviates from the group",
    "k": "Own deviation from the common trend",
}


@register
class TwoStage(Terms):
    """A model whose common trend is that of the first population, as in the augmented common factor model."""

    model: TwoStageModel

    @classmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        return isinstance(model, TwoStageModel)

    @property
    def needs_group(self) -> bool:
        return True

    @property
    def projects_apart(self) -> bool:
        return True

    @property
    def special_keys(self) -> tuple[str, ...]:
        return (*super().special_keys, "model.weak_deviation", "dynamics.deviation", "dynamics.stationary")

    @property
    def steady_settings(self) -> Settings:
        return {"dynamics.stationary": True, "model.weak_deviation": "level"}

    def defaults(self, study: Sections, basis: Basis) -> Defaults:
        reverting = "AR1.1" if study.dynamics.stationary else None
        process = self.model.deviation_process or reverting or study.dynamics.period or self.model.period
        return replace(super().defaults(study, basis), deviation=process)

    def problems(self, study: Sections) -> Iterator[str]:
        written = study.dynamics.deviation
        for name in written.values() if isinstance(written, dict) else [written] if written else []:
            process = parse_process(name)
            if study.dynamics.stationary and (process.d or process.family == "VARI"):
                yield (
                    f"dynamics.stationary cannot make {name} revert. Use ARp.j, ARIMA(p,0,q) or auto for the "
                    "deviation."
                )

    def remarks(self, plan: ModelPlan, populations_listed: bool) -> list[Remark]:
        return []

    def common_sexes(self, plan: ModelPlan) -> tuple[str, ...]:
        return plan.window.sexes

    def group(self, populations: Surface) -> Group:
        """Make from the cells of all populations those to which the common trend is fitted."""
        return Group(populations.select(populations.populations[0]))

    def _group_of(self, plan: ModelPlan, sex: str) -> Group:
        return self.group(surface_of(plan, sex).between(*plan.study.data.years))

    def group_surface(self, plan: ModelPlan, sex: str) -> Surface:
        return self._group_of(plan, sex).surface

    def fit_common(self, plan: ModelPlan, sex: str) -> Fit:
        return two_stage.fit_common(self.model, self._group_of(plan, sex), fit_options(plan))

    def fit_surface(self, plan: ModelPlan, surface: Surface, common: Fit | None) -> list[Fit]:
        assert common
        if surface.populations[0] == common.population:
            return [common]
        return [two_stage.fit_deviation(self.model, common, surface, fit_options(plan))]

    @property
    def index_names(self) -> list[str]:
        return [*indexes_of(self.model), *indexes_of(self.model.deviation)]

    @property
    def term_titles(self) -> Mapping[str, str]:
        return {**super().term_titles, **_TITLES}


@register
class LiLee(TwoStage):
    """A model whose common trend is that of the sum of all populations, of which some are projected."""

    has_targets = True

    @classmethod
    def suits(cls, model: Model, estimator: str | None) -> bool:
        return isinstance(model, TwoStageModel) and model.common == "sum"

    @property
    def estimators(self) -> tuple[str, ...]:
        return ("ml",)

    @property
    def needs_counts(self) -> bool:
        return True

    @property
    def can_refit(self) -> bool:
        return True

    @property
    def projects_apart(self) -> bool:
        return False

    @property
    def special_keys(self) -> tuple[str, ...]:
        return (*super().special_keys, "model.target_years")

    def fixed_settings(self, study: Sections, years: tuple[int, int], held: dict[str, set[int]]) -> Settings:
        first, last = study.model.target_years or years
        if first < years[0] and not study.data.lookback:
            raise StudyError(
                f"model.target_years starts in {first}, before the group's {years[0]}. Start data.years "
                "earlier, or the target later."
            )
        first = max(first, years[0])
        if min(last, years[1]) - first + 1 < coverage.FEWEST_YEARS:
            raise StudyError(
                f"model.target_years must share at least {coverage.FEWEST_YEARS} years with the group's "
                f"{spans(range(years[0], years[1] + 1))}."
            )
        coverage.require_years("model.target_years", (first, last), held, list(held))
        return {"model.target_years": (first, last)}

    def remarks(self, plan: ModelPlan, populations_listed: bool) -> list[Remark]:
        """Name a population that dominates the group. A group that the user listed is meant to be so."""
        window = plan.window
        shared = window.years <= min(window.last_years.values())
        deaths = np.nansum(np.where(window.kept, window.values["deaths"], 0)[..., shared], axis=(0, 2, 3))
        if deaths.max() <= deaths.sum() * (1 / 2 if len(deaths) > 2 else 2 / 3):
            return []
        text = (
            f"{window.populations[deaths.argmax()]} has {deaths.max() / deaths.sum():.0%} of the group's "
            "deaths, so the common trend is mostly its own, and the others follow it."
        )
        advice = " List the group that you mean in data.populations, with it or without it."
        return [note(text) if populations_listed else Remark(text + advice)]

    def group(self, populations: Surface) -> Group:
        return sum_of_group(populations)

    def dynamics_options(self, plan: ModelPlan, population: str) -> DynamicsOptions:
        """The published Li-Lee standards take the maximum likelihood estimate of the covariance."""
        return replace(super().dynamics_options(plan, population), unbiased=False)
