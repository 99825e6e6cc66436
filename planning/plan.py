"""A resolved study with its window of data: all that the later stages need."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qxflow._errors import DataError
from qxflow.data_contracts.inputs.cells import Cells
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import Portfolio
from qxflow.data_contracts.inputs.window import Window
from qxflow.data_contracts.study.portfolio import TableFile
from qxflow.data_contracts.study.resolved import ResolvedStudy
from qxflow.models.arrays import Floats
from qxflow.models.declaration import (
    ClosedFormModel,
    Model,
)
from qxflow.models.dynamics.system import DynamicsOptions
from qxflow.models.information import FAINT
from qxflow.models.process import Process, parse_process
from qxflow.models.projection.best_estimate import Assumptions
from qxflow.models.projection.closing import Kannisto
from qxflow.models.projection.excess import Excess
from qxflow.models.projection.jump_off import JumpOff
from qxflow.models.projection.long_term import LongTermRate
from qxflow.models.projection.split import Split
from qxflow.models.remarks import Remark
from qxflow.planning.jump_off_file import given_forces

SHOCK_HALF_LIFE = 2.0


@dataclass(frozen=True)
class Plan:
    study: ResolvedStudy
    model: Model
    window: Window
    closing: Kannisto | None
    given_rates: Mapping[tuple[str, str], Cells]
    findings: tuple[Finding, ...]
    remarks: tuple[Remark, ...]
    split: Split | None = None
    challenger: "Plan | None" = None
    # Of an average. For stacking, each member also has a plan that ends before each held-out year.
    members: "tuple[Plan, ...]" = ()
    folds: "tuple[tuple[Plan, ...], ...]" = ()
    given_excess: Mapping[str, Floats] | None = None
    portfolio: Portfolio | None = None
    # With a portfolio: all cells of the targets, also outside the window.
    observed: Mapping[tuple[str, str], Cells] = field(default_factory=dict)

    @property
    def has_life_tables(self) -> bool:
        return bool(self.closing or self.split)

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
    def long_term(self) -> LongTermRate | None:
        given = self.study.projection.long_term
        return given.target(built_in=isinstance(self.model, ClosedFormModel)) if given else None

    def last_data_year(self, population: str) -> int:
        return min(self.fitted_years[1], self.window.last_years[population])

    def years_projected_for(self, population: str) -> range:
        """`projected_years`, and any before them that this population has no data for."""
        return range(self.last_data_year(population) + 1, self.projected_years.stop)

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

    def cohort_process(self, sex: str) -> Process | None:
        return self.dynamics_options("").processes.get(("cohort", sex))

    def assumptions(self, population: str, sex: str) -> Assumptions:
        projection, last = self.study.projection, self.last_data_year(population)
        jump_off = JumpOff(projection.jump_off)
        if cells := self.given_rates.get((population, sex)):
            subject = f"{population} {sex}"
            jump_off = JumpOff(
                "given", partial(given_forces, projection.jump_off, self.window, cells, subject)
            )
        excess = self.excess(population, sex)
        return Assumptions(
            last,
            jump_off,
            self.closing,
            self.long_term,
            excess,
            projection.smoothing,
            self.split,
            projection.closing == "parameters" and self.has_life_tables,
        )

    def excess(self, population: str, sex: str) -> Excess | None:
        """The study's own, or that of a shock inside which the believed data end."""
        window, given = self.window, self.study.projection.excess
        if not given and not self.study.data.shocks:
            return None
        trust = window.trust((window.sexes.index(sex), window.populations.index(population)))
        last = self.last_data_year(population)
        if not given or given.size is None:
            believed = trust.max(axis=0) >= FAINT * trust.max()
            last = int(window.years[believed & (window.years <= last)].max(initial=window.years[0]))
        if given:
            first, last = given.years or (given.year or last,) * 2
            years = tuple(range(first, last + 1))
            trust = trust[:, np.isin(window.years, years)]
            if not isinstance(given.size, TableFile):
                return Excess(given.half_life, years, trust, given.size)
            by_sex = self.given_excess or {}
            if not {sex, "total"} & by_sex.keys():
                raise DataError(f"{given.size.path} has no excess for {sex}. Add it.")
            return Excess(given.half_life, years, trust, by_age=by_sex.get(sex, by_sex.get("total")))
        if self.study.data.is_shock(last):
            return Excess(SHOCK_HALF_LIFE, (last,), trust[:, window.years == last])
        return None

    @property
    def has_excess(self) -> bool:
        return any(self.excess(population, sex) for population in self.targets for sex in self.window.sexes)
