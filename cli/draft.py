"""A quick look at a study."""

import logging
from pathlib import Path

from typer import Exit

from qxflow._results import Result
from qxflow.cli import output
from qxflow.planning.study import Study
from qxflow.stages.in_memory import project_in_memory


def show_draft(study: Study, report: Path, as_json: bool) -> None:
    logging.getLogger("qxflow").info("Projecting a draft")
    record = project_in_memory(study, draft=True)
    manifest, path = dict(record.manifest), Result(record).write_report(report).resolve()
    output.print_failure(record.manifest, error=as_json)
    if as_json:
        keys = ("name", "draft", "status", "verdict", "synthetic", "warnings", "notes")
        output.print_run_as_json({key: manifest.get(key) for key in keys} | {"report": str(path)})
    else:
        output.print_outcome(record, "the draft", record.manifest["warnings"])
        output.say(f"Report: {path}")
        if manifest["verdict"] != "fail":
            output.say("Next:   run it without --draft, to store it and compare it with the approved run.")
    if manifest["status"] == "partial":
        raise Exit(3)
