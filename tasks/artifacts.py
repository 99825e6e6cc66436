"""What a run shows in Prefect's UI."""

import re
from collections.abc import Iterator, Sequence

from prefect.artifacts import create_markdown_artifact, create_table_artifact

from qxflow.reports.document import Table
from qxflow.reports.summary import as_markdown, checks_table, inert, summary_tables, verdict_table
from qxflow.store.manifest import synthetic_label
from qxflow.store.record import StoredRun
from qxflow.tasks.base import stage


@stage("show results")
def show(run: StoredRun, unchanged: bool, doubts: Sequence[str]) -> None:
    """Attach a summary, and tables of the headline figures, the verdict and the data checks."""
    manifest = run.manifest
    study = re.sub(r"[^a-z0-9]+", "-", manifest["name"].lower()).strip("-") or "study"
    key = f"qxflow-{study}" if manifest["kind"] == "projection" else f"qxflow-{study}-{manifest['kind']}"
    opening = "Nothing has changed since this run, so no new table was made.\n\n" if unchanged else ""
    text = "\n\n".join([*map(inert, doubts), opening + as_markdown(run)])
    create_markdown_artifact(text, key=key, description="qxflow summary")
    for topic, table in () if unchanged else _tables(run):
        rows = [dict(zip(map(inert, table.columns), map(inert, row), strict=True)) for row in table.rows]
        description = inert(f"{table.heading}{synthetic_label(manifest)}")
        create_table_artifact(rows, key=f"{key}-{topic}", description=description)


def _tables(run: StoredRun) -> Iterator[tuple[str, Table]]:
    for number, table in enumerate(summary_tables(run), start=1):
        yield "headline" if number == 1 else f"headline-{number}", table
    if "verdict" in run.names:
        yield "verdict", verdict_table(run)
    if "checks" in run.names:
        yield "data-checks", checks_table(run)
