"""The commands that browse and verify stored runs. None of them loads Prefect."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from qxflow.cli import output
from qxflow.cli.options import AsJson, RunName, StorePath
from qxflow.reports.document import Table

_DECISIONS = {
    "in force": "in force, approved",
    "replaced": "replaced, once approved",
    "waiting": "waits for more approvals",
    "rejected": "rejected",
    "withdrawn": "approval withdrawn",
}


def runs(
    name: Annotated[str | None, Option("--study", metavar="NAME", help="Only this study's runs.")] = None,
    limit: Annotated[
        int | None, Option(min=1, metavar="N", help="Only the last N. Default: 30, and all with --json.")
    ] = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """List the runs in a store, failed ones too, newest last.

    Example: qxflow runs --study belgium
    """
    from qxflow.store.runs import Store

    place = Store(store)
    place.recover()
    history, problems = place.read()
    found = [run for run in history.runs.values() if name in (None, run.get("name"))]
    if problems:
        output.say(
            f"Warning: this list may be incomplete, as the ledger is damaged. {problems[0]}", error=True
        )
    if as_json:
        output.print_json(found[-(limit or 0) :])
    elif not (found or problems):
        output.say(
            f"There are no runs{f' of {name}' if name else ''} in {place.address}. Make one with: qxflow demo"
        )
    elif found:
        rows = [
            [run["run_id"], run.get("name", ""), run.get("kind", ""), run["status"], _remark(run)]
            for run in found[-(limit or 30) :]
        ]
        caption = f"The last {len(rows)} of {len(found)} runs" if len(rows) < len(found) else ""
        output.print_table(Table(caption, ["Run", "Study", "Kind", "Status", ""], rows, labels=5))


def _remark(run: dict[str, Any]) -> str:
    standing = [approval for approval in run["approvals"] if "withdrawn" not in approval]
    remarks = {
        "fails the verdict": run.get("verdict") == "fail",
        _DECISIONS.get(run["decision"], ""): run["decision"],
        "by its maker": standing and all(approval["own_run"] for approval in standing),
        "signed": any("key" in approval for approval in standing),
        "ALARM" if run.get("kind") == "monitor" else "needs review": run.get("needs_review")
        and not run["decision"],
        "sweep member": run.get("parent"),
        "rerun": run.get("rerun_of"),
        f"warnings: {run.get('n_warnings')}": run.get("n_warnings"),
    }
    return ", ".join(text for text, applies in remarks.items() if applies)


def show(run: RunName = "latest", store: StorePath = None, as_json: AsJson = False) -> None:
    """Show one run: its figures, warnings, inputs and approvals.

    Example: qxflow show latest
    """
    from qxflow.store.history import STORED
    from qxflow.store.manifest import synthetic_label
    from qxflow.store.runs import Store

    place = Store(store)
    summary = place.summary(run)
    stored = place.open_summary(summary) if summary["status"] in STORED else None
    if as_json:
        places = {"path": str(stored.path), "location": stored.where("")} if stored else {}
        output.print_json(summary | (stored.manifest | places if stored else {}))
        return
    if stored:
        output.print_failure(stored.manifest)
    synthetic = synthetic_label(stored.manifest) if stored else ""
    output.say(f"{summary.get('name')}{synthetic}: run {summary['run_id']} is {summary['status']}", "bold")
    output.say(f"Started {summary.get('started')} by {summary.get('user')}.")
    if "key" in summary:
        output.say(f"Its maker signed it with the key {summary['key']}.")
    for key, label in (
        ("error", "Cause:"),
        ("same_as", "Nothing had changed since run"),
        ("parent", "A member of the sweep"),
        ("rerun_of", "A rerun of"),
    ):
        if summary.get(key):
            output.say(f"{label} {summary[key]}")
    output.print_warnings(summary.get("warnings", ()))
    for decision in sorted(
        [*summary["approvals"], *summary["rejections"]], key=lambda line: line["sequence"]
    ):
        act = "Approved" if decision in summary["approvals"] else "Rejected"
        output.say(f"{act} {decision['time']} by {decision['by']}: {decision['reason']}")
        output.say_how_decided(decision)
        if "despite" in decision:
            output.say(f"Despite the verdict: {decision['despite']}")
    if summary["decision"] == "waiting":
        output.say(output.waiting_for(place, summary), "bold")
    elif summary["decision"]:
        output.say(f"Its state: {_DECISIONS[summary['decision']]}.", "bold")
    if stored:
        from qxflow.reports.summary import summary_tables

        output.say()
        inputs = [[entry["sha256"][:12], entry["name"]] for entry in stored.manifest["inputs"]]
        for table in (*summary_tables(stored), Table("Inputs", ["SHA-256", "File"], inputs, labels=2)):
            output.print_table(table)
        output.print_warnings(stored.manifest["warnings"], most=None)
        output.say(f"Tables: {', '.join(stored.names)}\nReport: {stored.report_path}")


def verify(
    run: Annotated[str | None, Argument(metavar="[RUN]", help="One run. Default: the whole store.")] = None,
    signers: Annotated[
        Path | None,
        Option(
            "--signers",
            metavar="FILE",
            help="Every approval must be signed by a key listed here, as lines of: NAME PUBLIC-KEY.",
        ),
    ] = None,
    contains: Annotated[
        str | None,
        Option("--contains", metavar="HASH", help="The ledger must hold this hash, kept from earlier."),
    ] = None,
    mend_line_ends: Annotated[
        bool,
        Option("--mend-line-ends", help="Undo a conversion between LF and CRLF, where checksums prove it."),
    ] = False,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Check the ledger, and every table, manifest, report and input against it.

    Example: qxflow verify
    """
    from qxflow.store import verify as verifying
    from qxflow.store.runs import Store

    verdict = verifying.verify(Store(store), run, signers, contains, mend_line_ends)
    if verdict.mended:
        output.say(
            f"Put back the line ends of {len(verdict.mended)} files. If the store is in Git, keep them so "
            'with the line "* -text" in a file .gitattributes in the store.',
            error=as_json,
        )
    if as_json:
        output.print_json({"ok": not verdict.problems, **asdict(verdict)})
    elif verdict.problems:
        opening = (
            "does not pass:" if signers or contains else "is damaged. Where no cure is given, use a backup:"
        )
        output.say(f"The store {opening}", "bold red")
        for problem in verdict.problems:
            output.bullet(problem[0].upper() + problem[1:] if problem.startswith("the ") else problem)
    else:
        output.say(
            f"Intact: the ledger, {verdict.runs} run{'s' * (verdict.runs != 1)} and {verdict.files} files."
        )
        for signature in verdict.signatures or ():
            subject = {"approved": "Run {run_id}", "rejected": "The rejection of {run_id}"}
            text = subject.get(signature["event"], "The policy")
            signer = "the desk {desk}" if "desk" in signature else "{signer}"
            output.bullet(
                f"{text}: signed by {signer} at {{time}}, in the name of {{by}}.".format(**signature)
            )
        if verdict.left_out:
            output.say(
                f"This is a pack. The store's other runs ({verdict.left_out}) are not in it, and not checked."
            )
        if verdict.policy and not signers:
            output.say(
                "The decisions keep to the store's policy. To hold that against a list from outside the "
                "store, add --signers FILE."
            )
        elif verdict.unchecked_signatures:
            output.say(
                f"Signed approvals: {verdict.unchecked_signatures}. Who signed them was not checked: add "
                "--signers FILE."
            )
        if verdict.unsigned_lines:
            output.say(f"No signature covers the last {verdict.unsigned_lines} lines of the ledger.")
        if contains:
            output.say("The ledger holds that hash, so nothing up to it was rewritten.")
        output.say(
            f"The ledger's last hash is {verdict.ledger_hash}. Keep it somewhere else, to show that nothing "
            "was rewritten."
        )
    raise Exit(int(bool(verdict.problems)))
