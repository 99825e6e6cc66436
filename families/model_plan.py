"""What one model needs to be fitted and projected."""

from collections.abc import Mapping
from dataclasses import dataclass

from qxflow.data_contracts.inputs.window import Window
from qxflow.data_contracts.study.resolved import ResolvedStudy
from qxflow.models.projection.best_estimate import Assumptions
from qxflow.models.projection.closing import LAST_AGE, Kannisto
from qxflow.models.projection.forecast import Sampling
from qxflow.models.projection.split import Split


@dataclass(frozen=True)
class ModelPlan:
    """A study with its defaults filled in, its window of data, and its assumptions by population and sex.

    Single ages have a `closing` and age groups a `split`. With neither, there are no life tables.
    """

    study: ResolvedStudy
    window: Window
    closing: Kannisto | None
    split: Split | None
    assumptions: Mapping[tuple[str, str], Assumptions]

    @property
    def has_life_tables(self) -> bool:
        return bool(self.closing or self.split)

    @property
    def has_excess(self) -> bool:
        return any(assumed.excess for assumed in self.assumptions.values())

    @property
    def targets(self) -> tuple[str, ...]:
        return self.study.targets

    @property
    def fitted_years(self) -> tuple[int, int]:
        return self.study.fitted_years

    @property
    def projected_years(self) -> range:
        return self.study.projected_years

    @property
    def sampling(self) -> Sampling:
        projection = self.study.projection
        return Sampling(projection.paths, projection.seed, projection.uncertainty)

    def last_data_year(self, population: str) -> int:
        return min(self.fitted_years[1], self.window.last_years[population])

    def years_projected_for(self, population: str) -> range:
        """Give the projected years, and any before them for which this population has no data."""
        return range(self.last_data_year(population) + 1, self.projected_years.stop)

    def lifetime_end(self, year: int) -> int:
        """Give the last year that the life tables of `year` reach."""
        return year + LAST_AGE - min(self.study.outputs.ages) if self.has_life_tables else year
