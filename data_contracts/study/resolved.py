"""A study with its defaults filled in. A key is still optional only if some models have no use for it."""

from typing import Literal, TypeVar

from qxflow.data_contracts.study import settings_of
from qxflow.data_contracts.study.sections import (
    DataSection,
    Estimator,
    ModelSection,
    OutputsSection,
    ProjectionSection,
    Sections,
    Sex,
)


class ResolvedData(DataSection):
    populations: tuple[str, ...]
    sexes: tuple[Sex, ...]
    ages: tuple[int, int]
    years: tuple[int, int]


class ResolvedModel(ModelSection):
    name: str
    link: Literal["log", "logit"]
    clip: int
    estimator: Estimator


class ResolvedProjection(ProjectionSection):
    jump_off: str


class ResolvedOutputs(OutputsSection):
    ages: tuple[int, ...]
    rate_ages: tuple[int, ...]
    valuation_year: int
    cohort_years: tuple[int, ...]


class ScopedStudy(Sections):
    """Enough to cut the window of data, on which the defaults of the outputs depend."""

    data: ResolvedData
    model: ResolvedModel
    projection: ResolvedProjection

    @property
    def targets(self) -> tuple[str, ...]:
        return self.model.targets or self.data.populations

    @property
    def target_years(self) -> tuple[int, int]:
        return self.model.target_years or self.data.years

    @property
    def fitted_years(self) -> tuple[int, int]:
        """Of the targets. Years held out for validation are projected, not fitted."""
        first, last = self.target_years
        return first, last - (self.model.validation_years or 0)

    @property
    def projected_years(self) -> range:
        first = self.fitted_years[1] + 1
        return range(first, first + self.projection.horizon)


class ResolvedStudy(ScopedStudy):
    outputs: ResolvedOutputs

    @property
    def valuation_time(self) -> float:
        """The portfolio's date, as a year and its part."""
        year = self.outputs.valuation_year
        return self.valuation.when(year) if self.valuation else year


class StudyOnTables(ResolvedStudy):
    """A study without national data: it has no window and no model, and projects no population."""

    data: DataSection = DataSection()  # type: ignore[assignment]
    model: ModelSection = ModelSection()  # type: ignore[assignment]
    projection: ProjectionSection = ProjectionSection()  # type: ignore[assignment]

    @property
    def targets(self) -> tuple[str, ...]:
        return ()

    @property
    def fitted_years(self) -> tuple[int, int]:
        return (self.outputs.valuation_year - 1,) * 2


Filled = TypeVar("Filled", bound=ScopedStudy)


def narrowed(study: Sections, kind: type[Filled]) -> Filled:
    return kind.model_validate(settings_of(study))
