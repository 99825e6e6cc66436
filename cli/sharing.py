"""The commands that turn stored runs into something to hand on."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from qxflow._errors import StudyError, suggest
from qxflow.cli import output
from qxflow.cli.options import AsJson, RunName, StorePath, whole_numbers
from qxflow.data_contracts.places import require_local

if TYPE_CHECKING:
    from qxflow.store.record import Record, StoredRun
    from qxflow.store.runs import Store

ReportFile = Annotated[
    Path | None, Option("--output", "-o", metavar="FILE", help="Write the report to this HTML file.")
]


def report(
    run: RunName = "latest",
    target: ReportFile = None,
    open_it: Annotated[bool, Option("--open", help="Open it in the browser.")] = False,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Print the path of a run's report, open it, or copy it.

    Example: qxflow report latest --open
    """
    from qxflow.store.runs import Store

    place = Store(store)
    stored = place.open(run)
    page = stored.checked("report.html", stored.manifest["report_sha256"])
    path = _write(target, page, place) if target else stored.report_path
    if open_it:
        import webbrowser

        webbrowser.open(path.as_uri())
    if as_json:
        output.print_json({"run_id": stored.id, "path": str(path)})
    else:
        output.say(str(path))


def diff(
    before: Annotated[str, Argument(metavar="RUN_A", help="The earlier run.")],
    after: Annotated[str, Argument(metavar="RUN_B", help="The later run.")],
    target: ReportFile = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Explain, step by step, how life expectancies, annuities and liabilities moved between two runs.

    Example: qxflow diff approved latest --output change.html
    """
    from qxflow.reports.analyses.change import bridge_tables
    from qxflow.reports.page import render
    from qxflow.reports.portfolio.liabilities import liability_bridge
    from qxflow.stages.analyses.bridge import diff_runs
    from qxflow.store.manifest import valuation_year
    from qxflow.store.runs import Store

    place = Store(store)
    record: Record = diff_runs(projection_run(place, before), projection_run(place, after))
    path = target and _write(target, render(record).encode(errors="replace"), place)
    output.clear_progress()
    if as_json:
        about = {
            "before": record.manifest["compared_with"],
            "after": record.manifest["run_id"],
            "notes": record.manifest["notes"],
        }
        tables = {name: record.arrow(name).to_pylist() for name in record.names}
        output.print_json(
            about | {"year": valuation_year(record.manifest), "report": path and str(path)} | tables
        )
        return
    for table in (*bridge_tables(record), *liability_bridge(record)):
        output.print_table(table)
    for note in record.manifest["notes"]:
        output.bullet(note)
    if "revisions" in record.names:
        output.say(f"{len(record.arrow('revisions')):,} values of the earlier window were revised.")
    again = output.command_line("diff", before, after, "--output", "change.html", store=place)
    output.say(
        f"Report: {path}"
        if path
        else f"For waterfalls, revised cells and actual against expected deaths: {again}"
    )


def export(
    run: RunName = "latest",
    formats: Annotated[
        list[str] | None,
        Option(
            "--format",
            metavar="NAME",
            help="xlsx, csv, xtbml, paper or data-docs; repeatable. Default: the first three.",
        ),
    ] = None,
    paths: Annotated[
        str | None,
        Option(metavar="LIST", help="Write these paths' simulated rates as Parquet, such as 0-99."),
    ] = None,
    folder: Annotated[
        Path | None, Option("--output", "-o", metavar="FOLDER", help="Default: ./qxflow-export/<run id>.")
    ] = None,
    store: StorePath = None,
    as_json: AsJson = False,
    end_at_one: Annotated[
        bool, Option("--end-at-one", help="Set q to 1 at the last age of the basis and the tables.")
    ] = False,
) -> None:
    """Write a run's q tables, scales and basis as Excel, CSV and XTbML, or simulated rates as Parquet.

    Example: qxflow export latest --format xlsx --output tables
    """
    from qxflow.reports.exports import data_docs
    from qxflow.reports.exports.formats import FORMATS, export_paths, export_tables
    from qxflow.store.runs import Store

    place = Store(store)
    chosen = [
        {"excel": "xlsx", "xml": "xtbml"}.get(name, name)
        for text in formats or ()
        for name in text.lower().split(",")
    ]
    known = (*FORMATS, "paper", data_docs.FORMAT)
    for name in set(chosen) - set(known):
        raise StudyError(
            f"--format: there is no format {name!r}. {suggest(name, known)} For Parquet, use --paths."
        )
    of_tables = [name for name in chosen if name in FORMATS] if chosen or paths else FORMATS
    stored = projection_run(place, run) if of_tables or paths or "paper" in chosen else place.open(run)
    folder = outside(folder or Path("qxflow-export", stored.id), place)
    pages = data_docs.export_data_docs(stored, folder) if data_docs.FORMAT in chosen else []
    files = list(pages)
    if "paper" in chosen:
        from qxflow.reports.exports.paper import paper

        files.append(_write(folder / "paper.docx", paper(place, stored), place))
    if paths:
        from qxflow.stages.analyses.rate_paths import rate_paths

        files.append(export_paths(stored, folder, rate_paths(stored, whole_numbers(paths, "--paths"))))
    files += export_tables(stored, folder, of_tables, end_at_one) if of_tables else []
    output.clear_progress()
    output.print_failure(stored.manifest, error=as_json)
    if as_json:
        output.print_json({"run_id": stored.id, "path": str(folder), "files": list(map(str, files))})
    else:
        output.say(f"Wrote {len(files)} file{'s' * (len(files) != 1)} to {folder}")
        if pages:
            output.say(f"Data Docs: {pages[0]}. Their pages load styles and scripts from the internet.")


def projection_run(store: Store, reference: str) -> StoredRun:
    run = store.open(reference)
    if run.manifest["kind"] != "projection":
        raise StudyError(
            f"Run {run.id} is a {run.manifest['kind']}, and has no rates of its own. Choose a projection "
            "from: qxflow runs"
        )
    if not run.manifest["tables"]["rates"]["rows"] and "basis" not in run.names:
        raise StudyError(
            f"Run {run.id} projected nothing, because no fit converged. See: qxflow show {run.id}"
        )
    return run


def outside(path: Path, store: Store | None) -> Path:
    require_local(path, "--output")
    path = path.resolve()
    name = store.backend.name_of(path) if store else None
    if name and name.partition("/")[0] in ("runs", "inputs", "approvals", "ledger.jsonl", "ledger.head"):
        raise StudyError(f"{path} is part of the store, which must not change. Choose another --output.")
    return path


def _write(path: Path, content: bytes, store: Store) -> Path:
    from qxflow.store.files import writing

    path = outside(path, store)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return path
