"""Tasks that check, report and store a run's results."""

import logging

from prefect.runtime import flow_run

from qxflow.data_contracts.checkpoint import Evidence, Quality
from qxflow.data_contracts.outputs.suite import check_outputs
from qxflow.planning.plan import Plan
from qxflow.reports.page import render
from qxflow.stages.manifest import installed_packages
from qxflow.stages.outcome import Outcome
from qxflow.store.attempt import Attempt
from qxflow.store.manifest import Manifest, QualityEntry, quality_file
from qxflow.store.record import Record, StoredRun
from qxflow.tasks.base import stage

log = logging.getLogger("qxflow")


@stage("check outputs")
def check(plan: Plan, outcome: Outcome) -> Quality:
    """Run the suites of a projection's tables, and give their evidence after that of the inputs."""
    quality = dict(plan.quality)
    check_outputs(outcome.tables, quality)
    return quality


@stage("write tables", retried=True)
def write(attempt: Attempt, manifest: Manifest, outcome: Outcome, quality: Quality) -> Manifest:
    """Stage the tables and the evidence, and give the manifest with their hashes and the run's id."""
    return {
        "run_id": attempt.id,
        "started": attempt.started,
        "prefect_flow_run_id": flow_run.id,
        **manifest,
        "installed": installed_packages(),
        "tables": attempt.write_tables(outcome.tables),
        "quality": {name: _written(attempt, name, evidence) for name, evidence in quality.items()},
    }


def _written(attempt: Attempt, name: str, evidence: Evidence) -> QualityEntry:
    held = {
        line["expectation_config"]["meta"]["number"]: line["success"] for line in evidence.result["results"]
    }
    return {
        "suite_sha256": attempt.write_json(quality_file(name, "suite"), evidence.suite),
        "result_sha256": attempt.write_json(quality_file(name, "result"), evidence.result),
        "rows": evidence.rows,
        "expectations": [
            {
                "type": expectation["type"],
                "description": expectation["description"],
                "severity": expectation["severity"],
                "success": held[expectation["meta"]["number"]],
            }
            for expectation in evidence.suite["expectations"]
        ],
    }


@stage("report")
def report(manifest: Manifest, outcome: Outcome) -> str:
    """Render the run's report."""
    log.info("Writing the report")
    return render(Record(manifest, outcome.tables))


@stage("commit")
def commit(attempt: Attempt, manifest: Manifest, page: str) -> StoredRun:
    """Put the run in the store. Its ledger line is written once, so this is never tried again."""
    log.info("Committing run %s", attempt.id)
    return attempt.commit(manifest, page)
