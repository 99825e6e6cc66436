"""The commands that decide on runs, and say who may."""

from __future__ import annotations

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from qxflow._errors import StudyError
from qxflow.cli import output
from qxflow.cli.options import AsJson, KeyFile, RunName, StorePath, load_key
from qxflow.reports.document import Table

if TYPE_CHECKING:
    from qxflow.store.history import Period, Summary
    from qxflow.store.policy import Policy
    from qxflow.store.runs import Store

Name = Annotated[
    str | None,
    Option(
        metavar="NAME", help="Who decides. Default: the logged-in user. Under a policy it is the key's name."
    ),
]


def approve(
    run: RunName,
    reason: Annotated[str, Option("--reason", metavar="TEXT", help="Why the run is accepted.")] = "",
    by: Name = None,
    despite: Annotated[
        str, Option("--despite", metavar="TEXT", help="Why the run is accepted though it fails the verdict.")
    ] = "",
    key: KeyFile = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Record who accepts a run, and why. Later runs of the study are compared with it.

    Example: qxflow approve latest --reason "Committee of 3 March"
    """
    from qxflow.store import approvals
    from qxflow.store.runs import Store

    place = Store(store)
    before = place.summary(run)
    summary = approvals.approve(place, before, by, reason.strip(), despite.strip(), load_key(key))
    approval, waits = summary["approvals"][-1], summary["decision"] == "waiting"
    _after_decision(place, summary, approval, by, changed=not waits)
    if summary.get("verdict") == "fail":
        output.say("This run FAILS the verdict, and is approved all the same.", "bold red", error=as_json)
    if before["rejections"] and before["decision"] != "in force":
        earlier = "{by} had rejected this run: {reason}".format(**before["rejections"][-1])
        output.say(earlier, "yellow", error=as_json)
    if as_json:
        output.print_json(summary)
        return
    if waits:
        output.say(f"Recorded the approval by {approval['by']}. {output.waiting_for(place, summary)}")
    else:
        output.say(
            'Approved run {run_id}. Later runs of the study "{name}" will be compared with it.'.format(
                **summary
            )
        )
    output.say_how_decided(approval)
    if not key:
        output.say("To sign it, approve again with --key and your SSH private key.")
    output.say(f"Keep this hash in the minutes, for verify --contains: {approval['hash']}")
    if not (reason + despite).strip():
        output.say("No reason was recorded. An auditor will want one: approve again with --reason.", "yellow")
    if not waits:
        output.say(f"Next: {output.command_line('export', summary['run_id'], store=place)}")


def reject(
    run: RunName,
    reason: Annotated[str, Option("--reason", metavar="TEXT", help="Why the run is refused.")],
    by: Name = None,
    key: KeyFile = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Refuse a run, or withdraw its approval. The run approved before is then in force.

    Example: qxflow reject latest --reason "The 2024 exposures are provisional"
    """
    from qxflow.store import approvals
    from qxflow.store.runs import Store

    place = Store(store)
    before = place.summary(run)
    summary = approvals.reject(place, before, by, reason.strip(), load_key(key))
    rejection, was_in_force = summary["rejections"][-1], before["decision"] == "in force"
    _after_decision(place, summary, rejection, by, changed=summary["decision"] == "withdrawn")
    period = place.read()[0].in_force().get(summary["name"])
    if as_json:
        output.print_json(summary | {"in_force": period and period.run_id})
        return
    act = "Withdrew the approval of" if summary["decision"] == "withdrawn" else "Rejected"
    output.say(f"{act} run {summary['run_id']}.")
    output.say_how_decided(rejection)
    state = f"run {period.run_id} is {'now' if was_in_force else 'still'}" if period else "no run is"
    output.say(f'For the study "{summary["name"]}", {state} in force.', "yellow" if was_in_force else "")


def _after_decision(
    store: Store, run: Summary, decision: dict[str, Any], by: str | None, changed: bool
) -> None:
    from qxflow.flows.runtime.events import announce_change

    if by and by != decision["by"]:
        store.warn(
            f"Under the store's policy the name is the key's, so this is recorded as by {decision['by']}."
        )
    if changed and (warning := announce_change(store, run)):
        store.warn(warning)


def policy(
    signers: Annotated[
        Path | None,
        Option("--signers", metavar="FILE", help="Who may approve, as lines of: NAME PUBLIC-KEY."),
    ] = None,
    approvals: Annotated[
        int | None, Option(min=1, metavar="N", help="How many of them must. Default: as before, or 1.")
    ] = None,
    key: KeyFile = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Show or set who may approve runs in a store, and how many must.

    Only a current signer can change a policy, with --key. Under one, a run's maker cannot approve it.

    Example: qxflow policy --signers signers --approvals 2
    """
    from qxflow.store.approvals import set_policy
    from qxflow.store.runs import Store

    place = Store(store)
    if signers or approvals:
        set_policy(place, signers, approvals, load_key(key))
    elif key:
        raise StudyError("--key signs a change of policy. Say what changes, with --signers or --approvals.")
    current = place.whole("qxflow cannot tell what its policy is").policy
    if as_json:
        output.print_json(_policy_as_json(current) if current else None)
    elif current:
        _print_policy(_policy_as_json(current))
    else:
        output.say(f"{place.address} has no policy, so anyone who can write to it can approve any run.")
        output.say(f"To set one: {output.command_line('policy', '--signers', 'FILE', store=place)}")


def _policy_as_json(current: Policy) -> dict[str, Any]:
    from qxflow.store.ssh import key_fingerprint

    def moment(seconds: float) -> str | None:
        return datetime.fromtimestamp(seconds, UTC).isoformat() if abs(seconds) != float("inf") else None

    signers = [
        {
            "names": line.names,
            "key": key_fingerprint(line.key),
            "valid_after": moment(line.first),
            "valid_before": moment(line.last),
            "desk": line.desk,
        }
        for line in current.signers.listed
    ]
    about = {key: current.entry.get(key) for key in ("by", "time", "key", "sequence", "hash")}
    return {"approvals": current.approvals, "signers": signers} | about


def _print_policy(shown: dict[str, Any]) -> None:
    rows = [
        [
            line["names"] + (f", at the desk {line['desk']}" if line["desk"] else ""),
            line["key"],
            *((line[key] or "")[:10] for key in ("valid_after", "valid_before")),
        ]
        for line in shown["signers"]
    ]
    caption = f"A run needs the approval of {shown['approvals']} of these people, other than its maker"
    output.print_table(Table(caption, ["Signer", "Key", "From", "Until"], rows, labels=4))
    output.say(
        "Set {time} by {by}. Keep this hash in the minutes, for verify --contains: {hash}".format(**shown)
    )


def history(
    name: Annotated[str | None, Option("--study", metavar="NAME", help="Only this study.")] = None,
    on: Annotated[
        str | None,
        Option(
            "--on", metavar="DATE", help="What was in force at the end of this day in UTC, as 2026-03-31."
        ),
    ] = None,
    store: StorePath = None,
    as_json: AsJson = False,
) -> None:
    """Show which assumptions were in force when, and who approved them.

    Example: qxflow history --on 2026-03-31
    """
    from qxflow._errors import suggest
    from qxflow.store.history import moment_of
    from qxflow.store.runs import Store

    place, moment = Store(store), moment_of(on) if on is not None else None
    past = place.whole("qxflow cannot tell what was in force")
    if not (studies := sorted({run["name"] for run in past.runs.values()})):
        raise StudyError(f"There are no runs in {place.address}. Choose the store with --store.")
    if name is not None and name not in studies:
        raise StudyError(f"{place.address} has no study {name!r}. {suggest(name, studies)}")
    periods = sorted(
        (period for period in past.periods if name in (None, period.study) and period.holds_at(moment)),
        key=lambda period: period.study,
    )
    when = f" on {on}" if on else ""
    if as_json:
        output.print_json([period.as_json() for period in periods])
    elif periods:
        columns = ["Study", "Run", "From (UTC)", "Until", "Approved by", "Why"]
        output.print_table(Table(f"Assumptions in force{when}", columns, list(map(_row, periods)), labels=6))
    else:
        output.say(f"No assumptions{f' of {name}' if name else ''} were in force{when or ' at any time'}.")


def _row(period: Period) -> list[str]:
    from qxflow.reports.decisions import minute_of, people_and_reason

    times = [minute_of(time) if time else "now" for time in (period.start, period.end)]
    return [period.study, period.run_id, *times, *people_and_reason(period)]
