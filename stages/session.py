"""A study that grows step by step in memory: a fit, then forecasts from it, then simulations of those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.plausibility import settings_read
from qxflow.data_contracts.outputs.suite import check_outputs
from qxflow.data_contracts.outputs.tables import Tables
from qxflow.data_contracts.study import Settings
from qxflow.models.fit import Fit
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study, changed
from qxflow.stages import pipeline, remedy
from qxflow.stages.assemble import assemble
from qxflow.stages.ingest import ingest, with_assumption_files
from qxflow.stages.jobs import single_blas_thread
from qxflow.stages.manifest import describe
from qxflow.stages.outcome import Outcome
from qxflow.stages.reuse import ReusingFits
from qxflow.stages.validate import validate
from qxflow.store.manifest import Manifest
from qxflow.store.record import Record


class LazyRecord(Record):
    """A record whose tables and manifest are made when first read, as they take longer than a fit."""

    def __init__(self, outcome: Callable[[], Outcome], manifest_of: Callable[[Outcome], Manifest]) -> None:
        self._outcome, self._manifest_of = cache(outcome), manifest_of

    @cached_property
    def _tables(self) -> Tables:  # type: ignore[override]
        return self._outcome().tables

    @cached_property
    def manifest(self) -> Manifest:  # type: ignore[override]
        return self._manifest_of(self._outcome())


@dataclass(frozen=True)
class Session:
    """A study with its data as they were read, and the fits that were made of them so far."""

    study: Study
    dataset: Dataset
    plan: Plan
    mapper: ReusingFits

    @classmethod
    def of(cls, study: Study) -> Self:
        """Read and check a study's data."""
        dataset = ingest(study)
        return cls(study, dataset, validate(make_plan(study, dataset), dataset), ReusingFits())

    def with_settings(self, settings: Settings) -> Self:
        """Go on with other assumptions. The data are not read again."""
        study = changed(self.study, settings)
        names_files = {"projection.jump_off", "projection.excess"} & settings.keys()
        dataset = with_assumption_files(study, self.dataset) if names_files else self.dataset
        plan, checked = make_plan(study, dataset), self.plan
        if dataset.inputs != self.dataset.inputs or settings_read(plan.study) != settings_read(checked.study):
            return replace(self, study=study, dataset=dataset, plan=validate(plan, dataset))
        plan = replace(plan, window=checked.window, findings=checked.findings)
        return replace(self, study=study, dataset=dataset, plan=plan)

    def fits(self) -> tuple[list[Fit], pipeline.ByPopulation]:
        """Give the fits and each population's dynamics. Each is made only once."""
        with single_blas_thread():
            return pipeline.fit_all(self.plan, self.mapper)

    def fitted(self, fits: Sequence[Fit], dynamics: pipeline.ByPopulation) -> Outcome:
        """Give the tables of the data, the fits and the dynamics."""
        outcome = assemble(self.plan, fits, dynamics, [])
        return replace(outcome, tables={name: table for name, table in outcome.tables.items() if len(table)})

    def projected(self) -> Outcome:
        """Give all the tables of a run."""
        with single_blas_thread():
            outcome = pipeline.compute(self.plan, self.mapper)
        check_outputs(outcome.tables)
        return outcome

    def record(self, outcome: Callable[[], Outcome]) -> Record:
        """Give an outcome its manifest, which for a failing verdict says what to do."""
        return LazyRecord(outcome, self._manifest_of)

    def _manifest_of(self, outcome: Outcome) -> Manifest:
        if "verdict" in outcome.tables and remedy.fails(outcome):
            with single_blas_thread():
                outcome = remedy.with_remedy(self.study, self.plan, self.dataset, outcome)
        return describe("projection", self.study, self.plan, self.dataset.inputs, outcome)
