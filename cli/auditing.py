"""The commands that browse, approve and verify stored runs. None of them loads Prefect."""

import os
import sys
from dataclasses import asdict
from getpass import getpass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from qxflow._errors import StudyError
from qxflow.cli import output
from qxflow.cli.options import AsJson, RunName, StorePath
from qxflow.reports.document import Table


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
    found = [run for run in place.history() if name in (None, run.get("name"))]
    if problems := place.ledger.read()[1]:
        output.say(
            f"Warning: this list may be incomplete, as the ledger is damaged. {problems[0]}", error=True
        )
    if as_json:
        output.print_json(found[-(limit or 0) :])
    elif not (found or problems):
        output.say(
            f"There are no runs{f' of {name}' if name else ''} in {place.path}. Make one with: qxflow demo"
        )
    elif found:
        rows = [
            [run["run_id"], run.get("name", ""), run.get("kind", ""), run["status"], _remark(run)]
            for run in found[-(limit or 30) :]
        ]
        caption = f"The last {len(rows)} of {len(found)} runs" if len(rows) < len(found) else ""
        output.print_table(Table(caption, ["Run", "Study", "Kind", "Status", ""], rows, labels=5))


def _remark(run: dict[str, Any]) -> str:
    remarks = {
        "fails the verdict": run.get("verdict") == "fail",
        "approved": run["approvals"],
        "by its maker": run["approvals"] and all(approval["own_run"] for approval in run["approvals"]),
        "signed": any("key" in approval for approval in run["approvals"]),
        "needs review": run.get("needs_review") and not run["approvals"],
        "sweep member": run.get("parent"),
        "rerun": run.get("rerun_of"),
        f"warnings: {run.get('n_warnings')}": run.get("n_warnings"),
    }
    return ", ".join(text for text, applies in remarks.items() if applies)


def show(run: RunName = "latest", store: StorePath = None, as_json: AsJson = False) -> None:
    """Show one run: its figures, warnings, inputs and approvals.

    Example: qxflow show latest
    """
    from qxflow.store.manifest import synthetic_label
    from qxflow.store.runs import STORED, Store

    place = Store(store)
    summary = place.summary(run)
    stored = place.open_summary(summary) if summary["status"] in STORED else None
    if as_json:
        output.print_json(summary | (stored.manifest | {"path": str(stored.path)} if stored else {}))
        return
    if stored:
        output.print_failure(stored.manifest)
    synthetic = synthetic_label(stored.manifest) if stored else ""
    output.say(f"{summary.get('name')}{synthetic}: run {summary['run_id']} is {summary['status']}", "bold")
    output.say(f"Started {summary.get('started')} by {summary.get('user')}.")
    for key, label in (
        ("error", "Cause:"),
        ("same_as", "Nothing had changed since run"),
        ("parent", "A member of the sweep"),
        ("rerun_of", "A rerun of"),
    ):
        if summary.get(key):
            output.say(f"{label} {summary[key]}")
    output.print_warnings(summary.get("warnings", ()))
    for approval in summary["approvals"]:
        output.say(f"Approved {approval['time']} by {approval['by']}: {approval['reason']}")
        _say_how(approval)
        if "despite" in approval:
            output.say(f"Despite the verdict: {approval['despite']}")
    if stored:
        from qxflow.reports.summary import summary_tables

        output.say()
        inputs = [[entry["sha256"][:12], entry["name"]] for entry in stored.manifest["inputs"]]
        for table in (*summary_tables(stored), Table("Inputs", ["SHA-256", "File"], inputs, labels=2)):
            output.print_table(table)
        output.print_warnings(stored.manifest["warnings"], most=None)
        output.say(f"Tables: {', '.join(stored.names)}\nReport: {stored.path / 'report.html'}")


def _say_how(approval: dict[str, Any]) -> None:
    output.say(f"Signed with the key {approval['key']}." if "key" in approval else "It is not signed.")
    if approval["own_run"]:
        output.say("This is a self-approval: it comes from the same user who made the run.", "yellow")


def _passphrase() -> str:
    if given := os.environ.get("QXFLOW_KEY_PASSPHRASE"):
        return given
    if sys.stdin is None:
        raise StudyError(
            "The key has a passphrase, and there is no terminal to ask in. Set QXFLOW_KEY_PASSPHRASE."
        )
    return getpass("The key's passphrase: ") if sys.stdin.isatty() else sys.stdin.readline().rstrip("\r\n")


def approve(
    run: RunName,
    reason: Annotated[str, Option("--reason", metavar="TEXT", help="Why the run is accepted.")] = "",
    by: Annotated[
        str | None,
        Option(metavar="NAME", help="Who approves. Default: the logged-in user, who is recorded anyway."),
    ] = None,
    despite: Annotated[
        str, Option("--despite", metavar="TEXT", help="Why the run is accepted though it fails the verdict.")
    ] = "",
    key: Annotated[
        Path | None, Option("--key", metavar="FILE", help="Sign with this OpenSSH private key.")
    ] = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Record who accepts a run, and why. Later runs of the study are compared with it.

    Example: qxflow approve latest --reason "Committee of 3 March"
    """
    from qxflow.store import approvals, ssh
    from qxflow.store import verify as verifying
    from qxflow.store.files import StoreError
    from qxflow.store.runs import Store

    place = Store(store)
    summary = place.summary(run)
    if problems := verifying.damage_to(place, summary["run_id"]):
        raise StoreError(f"A damaged run cannot be approved: {problems[0]}")
    private = ssh.load_key(key, _passphrase) if key else None
    summary = approvals.approve(place, summary, by, reason.strip(), despite.strip(), private)
    if summary.get("verdict") == "fail":
        output.say("This run FAILS the verdict, and is approved all the same.", "bold red", error=as_json)
    if as_json:
        output.print_json(summary)
        return
    output.say(
        'Approved run {run_id}. Later runs of the study "{name}" will be compared with it.'.format(**summary)
    )
    _say_how(summary["approvals"][-1])
    if not key:
        output.say("To sign it, approve again with --key and your SSH private key.")
    output.say(f"Keep this hash in the minutes, for verify --contains: {summary['approvals'][-1]['hash']}")
    if not (reason + despite).strip():
        output.say("No reason was recorded. An auditor will want one: approve again with --reason.", "yellow")
    output.say(f"Next: {output.command_line('export', summary['run_id'], store=place)}")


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
            output.bullet(problem)
    else:
        output.say(f"Intact: the ledger, {verdict.runs} runs and {verdict.files} files.")
        for signature in verdict.signatures or ():
            output.bullet(
                "Run {run_id}: signed by {signer} at {time}, in the name of {by}.".format(**signature)
            )
        if verdict.unchecked_signatures:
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
