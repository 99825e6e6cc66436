"""Tasks that read and check data."""

import logging

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.planning.plan import Plan
from qxflow.planning.study import Study
from qxflow.stages import ingest as reading
from qxflow.stages import nowcast as nowcasting
from qxflow.stages import validate as checking
from qxflow.stages.download import SecretLoader
from qxflow.store.attempt import Attempt
from qxflow.store.record import StoredRun
from qxflow.tasks.base import stage

log = logging.getLogger("qxflow")


@stage("ingest", retried=True)
def ingest(study: Study, attempt: Attempt, load_secret: SecretLoader) -> Dataset:
    """Download and read the study's files, and keep a snapshot of each."""
    log.info("Reading the data")
    dataset = reading.read_files(study, load_secret)
    for file in dataset.inputs:
        attempt.snapshot(file.snapshot, file.sha256, file.size)
    return dataset


@stage("ingest", retried=True)
def ingest_snapshots(study: Study, run: StoredRun) -> Dataset:
    """Read the snapshots of a stored run."""
    log.info("Reading the snapshots of run %s", run.id)
    return reading.read_snapshots(study, run)


@stage("nowcast")
def nowcast(study: Study, dataset: Dataset) -> Dataset:
    """Add the years that weekly deaths complete, as provisional cells."""
    log.info("Making the nowcast")
    return nowcasting.nowcast(study, dataset)


@stage("validate")
def validate(plan: Plan, dataset: Dataset) -> Plan:
    """Run the suites of the inputs, and give the plan with its findings and their evidence."""
    log.info("Checking the data")
    return checking.validate(plan, dataset, with_evidence=True)
