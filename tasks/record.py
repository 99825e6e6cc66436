"""Tasks that check, report and store a run's results."""

import logging
import re
from collections.abc import Sequence

from prefect.artifacts import create_markdown_artifact

from qxflow.data_contracts.outputs.suite import check_outputs
from qxflow.data_contracts.outputs.tables import Tables
from qxflow.reports.page import render
from qxflow.reports.summary import as_markdown
from qxflow.store.attempt import Attempt
from qxflow.store.manifest import Manifest
from qxflow.store.record import Record, StoredRun
from qxflow.tasks.base import stage

log = logging.getLogger("qxflow")

check = stage("check outputs")(check_outputs)


@stage("write tables")
def write_tables(attempt: Attempt, tables: Tables) -> dict:
    return attempt.write_tables(tables)


@stage("report")
def report(manifest: Manifest, tables: Tables) -> str:
    log.info("Writing the report")
    return render(Record(manifest, tables))


@stage("commit")
def commit(attempt: Attempt, manifest: Manifest, page: str) -> StoredRun:
    log.info("Committing run %s", attempt.id)
    return attempt.commit(manifest, page)


@stage("publish")
def publish(name: str, run: StoredRun, unchanged: bool = False, doubts: Sequence[str] = ()) -> None:
    key = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")
    opening = "Nothing has changed since this run, so no new table was made.\n\n" if unchanged else ""
    create_markdown_artifact(
        "\n\n".join([*doubts, opening + as_markdown(run)]),
        key=f"qxflow-{key or 'study'}",
        description="qxflow summary",
    )
