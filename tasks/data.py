"""Tasks that read and check data."""

import logging

from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.study import Study
from qxflow.planning.plan import Plan
from qxflow.stages import ingest as reading
from qxflow.stages import validate as checking
from qxflow.store.attempt import Attempt
from qxflow.store.record import StoredRun
from qxflow.tasks.base import stage
from qxflow.tasks.blocks import load_secret

log = logging.getLogger("qxflow")


@stage("ingest")
def ingest(study: Study, attempt: Attempt) -> Dataset:
    log.info("Reading the data")
    dataset = reading.ingest(study, load_secret)
    for file in dataset.inputs:
        attempt.snapshot(file.path, file.sha256, file.grouped)
    return dataset


@stage("ingest")
def ingest_snapshots(study: Study, run: StoredRun) -> Dataset:
    log.info("Reading the snapshots of run %s", run.id)
    return reading.ingest_snapshots(study, run)


@stage("validate")
def validate(plan: Plan, dataset: Dataset) -> Plan:
    log.info("Checking the data")
    return checking.validate(plan, dataset)
