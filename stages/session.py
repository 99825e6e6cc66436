"""A study that grows step by step in memory: a fit, then forecasts from it, then simulations of those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.outputs.suite import check_outputs
from qxflow.data_contracts.outputs.tables import Tables
from qxflow.data_contracts.study import Settings
from qxflow.planning.make import make_plan
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study, changed
from qxflow.stages import pipeline, remedy
from qxflow.stages.assemble import assemble
from qxflow.stages.fit import Projectable, projectable
from qxflow.stages.ingest import ingest, with_assumption_files
from qxflow.stages.jobs import single_blas_thread
from qxflow.stages.manifest import describe
from qxflow.stages.outcome import Outcome
from qxflow.stages.reuse import ReusingFits
from qxflow.stages.validate import validate
from qxflow.store.manifest import Manifest
from qxflow.store.record import Record


class LazyRecord(Record):
    """A record whose manifest is made when it is first read, as that takes longer than a small fit."""

    def __init__(self, make_manifest: Callable[[], Manifest], tables: Tables) -> None:
        self._make_manifest, self._tables = make_manifest, tables

    @cached_property
    def manifest(self) -> Manifest:  # type: ignore[override]
        return self._make_manifest()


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
        return replace(self, study=study, dataset=dataset, plan=validate(make_plan(study, dataset), dataset))

    def fitted(self) -> Outcome:
        """Give the tables of the data, the fits and the dynamics."""
        with single_blas_thread():
            outcome = assemble(self.plan, *pipeline.fit_all(self.plan, self.mapper), [])
        return replace(outcome, tables={name: table for name, table in outcome.tables.items() if len(table)})

    def projected(self) -> Outcome:
        """Give all the tables of a run."""
        with single_blas_thread():
            outcome = pipeline.compute(self.plan, self.mapper)
        check_outputs(outcome.tables)
        return outcome

    def members(self) -> Projectable:
        """Give the fits that can be projected, with their dynamics."""
        with single_blas_thread():
            return projectable(*pipeline.fit_all(self.plan, self.mapper))

    def record(self, outcome: Outcome) -> Record:
        """Give an outcome its manifest, which for a failing verdict says what to do."""

        def manifest() -> Manifest:
            advised = outcome
            if "verdict" in outcome.tables and remedy.fails(outcome):
                with single_blas_thread():
                    advised = remedy.with_remedy(self.study, self.plan, self.dataset, outcome)
            return describe("projection", self.study, self.plan, self.dataset.inputs, advised)

        return LazyRecord(manifest, outcome.tables)
