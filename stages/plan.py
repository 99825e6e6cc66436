"""A resolved study with its window of data: all that the later stages need."""

from collections.abc import Mapping
from dataclasses import dataclass

from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.window import Window
from qxflow.data_contracts.study.resolved import ResolvedStudy
from qxflow.models.arrays import Floats
from qxflow.models.declaration import (
    Model,
)
from qxflow.models.dynamics.system import DynamicsOptions
from qxflow.models.process import parse_process
from qxflow.models.projection.adjustments import Excess, LongTermRate
from qxflow.models.projection.best_estimate import Assumptions
from qxflow.models.projection.closing import Kannisto
from qxflow.models.remarks import Remark


@dataclass(frozen=True)
class Plan:
    study: ResolvedStudy
    model: Model
    window: Window
    closing: Kannisto | None
    given_forces: Mapping[tuple[str, str], Floats]
    findings: tuple[Finding, ...]
    remarks: tuple[Remark, ...]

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
    def jump_off(self) -> str:
        return "given" if self.given_forces else self.study.projection.jump_off

    def dynamics_options(self, population: str) -> DynamicsOptions:
        settings, processes = self.study.dynamics, {}
        for role in ("period", "deviation", "cohort"):
            for sex in self.window.sexes if (written := getattr(settings, role)) else ():
                processes[role, sex] = parse_process(written[sex] if isinstance(written, dict) else written)
        pinned = {
            name: parse_process(text) for name, text in (settings.pinned or {}).get(population, {}).items()
        }
        return DynamicsOptions(
            processes=processes,
            separate=settings.method == "separate",
            unbiased=self.model.name != "li_lee",
            lookback=settings.lookback,
            cohort_lookback=settings.cohort_lookback,
            clean_outliers=settings.clean_outliers,
            stationary=settings.stationary,
            pinned=pinned,
        )

    def assumptions(self, population: str, sex: str) -> Assumptions:
        projection, last = self.study.projection, self.fitted_years[1]
        excess = long_term = None
        if projection.excess:
            first_year, last_year = projection.excess.years or (last, last)
            excess = Excess(
                projection.excess.half_life, projection.excess.size, tuple(range(first_year, last_year + 1))
            )
        if projection.long_term:
            long_term = LongTermRate(
                projection.long_term.rate, projection.long_term.years, projection.long_term.taper
            )
        given = self.given_forces.get((population, sex))
        return Assumptions(last, self.jump_off, given, projection.smoothing, excess, long_term)
