"""The pages that list: what waits and what is in force, every run, and the ledger."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qxflow.desk.deciding import can_be_decided
from qxflow.desk.digest import Digest, Digests
from qxflow.desk.links import Paged, address, paged, run_address, run_link, study_link
from qxflow.reports.decisions import minute_of, people_and_reason, reason_of
from qxflow.reports.document import Block, Bullets, Link, Section, Table, Text
from qxflow.store.files import now
from qxflow.store.history import STORED, History, Period, Summary, moment_of
from qxflow.store.ledger import Entry

Query = Mapping[str, str]
_WAITING, _STUDIES, _LINES = 15, 15, 50
_VERDICTS = {"pass": "passes", "warn": "passes, with warnings", "fail": "FAILS", None: "none"}
EVENTS = ("started", *STORED, "unchanged", "failed", "interrupted", "approved", "rejected", "policy")


def pager(page: Paged[Any]) -> list[Block]:
    return [Text(page.place, style="aside"), Bullets(page.links)] if page.links else []


def waiting_runs(history: History) -> tuple[list[Summary], int]:
    """List the runs that await a decision, oldest first, and count those that a later approval overtook."""
    since = {study: period.approved_at for study, period in history.in_force().items()}
    undecided = [
        run
        for run in history.runs.values()
        if run["decision"] in (None, "waiting")
        and can_be_decided(run)
        and not (run["parent"] or run["rerun_of"])
    ]
    waiting = [run for run in undecided if run["started"] >= since.get(run["name"], "")]
    return waiting, len(undecided) - len(waiting)


def change_of(digest: Digest, baseline: str | None) -> str:
    """Word a run's change from a baseline run, or say that it was compared with another."""
    if digest.damage:
        return "DAMAGED"
    if digest.compared_with != baseline:
        return f"not compared with {baseline}" if baseline else "compared with a run that is not in force"
    return digest.change or ("no figure in common" if baseline else "the first run")


def first_page(history: History, digests: Digests, query: Query) -> list[Section]:
    if not history.runs:
        return [Section("This store has no runs yet", [Text("Make one with: qxflow run study.toml")])]
    waiting, overtaken = waiting_runs(history)
    in_force = {study: period.run_id for study, period in history.in_force().items()}
    page, needed = paged(waiting, _WAITING, "/", query), history.policy.approvals if history.policy else 1
    rows = [
        [
            run_link(run["run_id"]),
            study_link(run["name"], digest.synthetic),
            f"{minute_of(run['finished'])} by {run['user']}",
            _VERDICTS[run.get("verdict")] + "; needs review" * bool(run.get("needs_review")),
            change_of(digest, in_force.get(run["name"])),
            f"{len(history.counted(run['run_id'], now()))} of {needed}",
        ]
        for run, digest in zip(page.items, digests.of(page.items), strict=True)
    ]
    columns = ["Run", "Study", "Made (UTC)", "Verdict", "Change since the approved run", "Approvals"]
    blocks: list[Block] = (
        [Table("", columns, rows, labels=6), *pager(page)] if rows else [Text("Nothing waits.")]
    )
    if overtaken:
        text = f"Not listed: {overtaken:,} made before the assumptions in force were approved. See all runs."
        blocks.append(Bullets([Link(text, "/runs")]))
    return [Section(f"Waiting for a decision ({len(waiting):,})", blocks), _in_force(history, digests)]


def _in_force(history: History, digests: Digests) -> Section:
    periods, studies = history.in_force(), dict[str, None]()
    monitors = dict[str, Summary]()
    for run in (run for run in history.runs.values() if run["status"] in STORED and "name" in run):
        studies[run["name"]] = None
        if run["kind"] == "monitor" and not run["rerun_of"]:
            monitors[run["name"]] = run
    names = sorted(studies)
    # Each run that is opened may cost a request, so a store of many studies has them only for the first.
    detailed = names[:_STUDIES]
    opened = [history.runs[periods[name].run_id] for name in detailed if name in periods]
    opened += [monitors[name] for name in detailed if name in monitors]
    digest_of = dict(zip((run["run_id"] for run in opened), digests.of(opened), strict=True))
    rows = []
    for name in names:
        period, monitor = periods.get(name), monitors.get(name)
        digest = digest_of.get(period.run_id, Digest()) if period else Digest()
        standing = (
            [run_link(period.run_id), minute_of(period.start), people_and_reason(period)[0]]
            if period
            else ["none", "", ""]
        )
        word = (
            _monitor_word(monitor, digest_of.get(monitor["run_id"]), period) if monitor else "not monitored"
        )
        if period and digest.damage:
            standing[0] = Link(f"DAMAGED: {period.run_id}", run_address(period.run_id))
        rows.append([study_link(name, digest.synthetic), *standing, word])
    return Section(
        "In force", [Table("", ["Study", "Run", "Since (UTC)", "Approved by", "Monitor"], rows, labels=5)]
    )


def _monitor_word(monitor: Summary, digest: Digest | None, period: Period | None) -> Link:
    words = (
        "DAMAGED"
        if digest and digest.damage
        else digest.words
        if digest
        else "ALARM"
        if monitor.get("needs_review")
        else "No alarm"
    )
    against = digest.compared_with if digest else None
    is_old = not period or (against != period.run_id if against else monitor["started"] < period.start)
    when = f"{monitor['finished'][:10]}{', against a run that is not in force' * is_old}"
    return Link(f"{words} ({when})", run_address(monitor["run_id"]))


def runs_table(runs: Iterable[Summary]) -> Table:
    rows = [
        [
            run_link(run["run_id"]),
            study_link(run.get("name", "")),
            run.get("kind", "")
            + ", in a sweep" * bool(run.get("parent"))
            + ", a rerun" * bool(run.get("rerun_of")),
            f"{minute_of(run.get('started', ''))} by {run.get('user', '')}",
            run["status"],
            _VERDICTS[run["verdict"]] if run.get("verdict") else "",
            run["decision"] or "",
        ]
        for run in runs
    ]
    return Table(
        "", ["Run", "Study", "Kind", "Started (UTC)", "Status", "Verdict", "Decision"], rows, labels=7
    )


def all_runs(history: History, query: Query) -> list[Section]:
    runs = [
        run for run in reversed(history.runs.values()) if query.get("study") in (None, "", run.get("name"))
    ]
    page = paged(runs, _LINES, "/runs", query)
    return [
        Section("Newest first", [runs_table(page.items), *pager(page)] if runs else [Text("There are none.")])
    ]


def ledger_lines(entries: Sequence[Entry], history: History, query: Query) -> Section:
    """List the lines that pass the query's filters, newest first."""
    study, event, person, since, until = (
        query.get(name, "").strip() for name in ("study", "event", "person", "from", "until")
    )
    since, until = (text and moment_of(text).date().isoformat() for text in (since, until))

    def study_of(entry: Entry) -> str:
        return history.runs.get(entry["run_id"], {}).get("name", "")

    found = [
        entry
        for entry in reversed(entries)
        if event in ("", entry["event"])
        and since <= entry["time"][:10] <= (until or "9")
        and (not study or study == study_of(entry))
        and (not person or person.casefold() in (entry.get("by") or entry["user"]).casefold())
    ]
    page = paged(found, _LINES, "/ledger", query)
    rows = [
        [
            str(entry["sequence"]),
            minute_of(entry["time"]),
            entry["event"],
            run_link(entry["run_id"]) if entry["run_id"] else "",
            study_of(entry),
            (entry.get("by") or entry["user"]),
            ("by the desk" if "desk" in entry else "yes") if "key" in entry else "",
            reason_of(entry) or entry.get("details", {}).get("error", ""),
            entry["hash"][:12],
        ]
        for entry in page.items
    ]
    columns = ["Line", "When (UTC)", "Event", "Run", "Study", "Person", "Signed", "Reason", "Hash"]
    return Section(
        "Lines", [Table("", columns, rows, labels=9), *pager(page)] if rows else [Text("No line fits.")]
    )


def periods_on(history: History, query: Query) -> Section:
    """List what was in force at the end of the query's day, or at any time."""
    day = query.get("on", "").strip()
    moment = moment_of(day) if day else None
    page = paged(
        [period for period in reversed(history.periods) if period.holds_at(moment)], _LINES, "/history", query
    )
    rows = [
        [
            study_link(period.study),
            run_link(period.run_id),
            minute_of(period.start),
            minute_of(period.end) if period.end else "now",
            *people_and_reason(period),
            Link("pack.zip", run_address(period.run_id, "pack.zip")),
        ]
        for period in page.items
    ]
    table = Table(
        "", ["Study", "Run", "From (UTC)", "Until", "Approved by", "Why", "For the auditor"], rows, labels=7
    )
    title = f"In force at the end of {day}, in UTC" if day else "In force at any time"
    return Section(title, [table, *pager(page)] if rows else [Text("No assumptions were in force.")])


def ledger_state(entries: Sequence[Entry], history: History, problems: Sequence[str]) -> Section:
    check = Bullets([Link("Check every file of every run as well", address("/verify"))])
    if problems:
        return Section("The ledger does NOT verify", [Bullets(problems[:20]), check], "wide verdict fail")
    if not entries:
        return Section("The ledger is empty", [Text("No run has been made in this store.")], "wide")
    policy = "The store has no policy, so anyone who can write to it can approve."
    if history.policy:
        first = history.policies[0].entry["sequence"]
        earlier = [entry for entry in entries[: first - 1] if entry["event"] in ("approved", "rejected")]
        policy = (
            f"Since line {first}, each decision is signed, and keeps to the policy of its time. A run now "
            f"needs {history.policy.approvals} of the signers, other than its maker."
        )
        if earlier:
            unsigned = sum("signature" not in entry for entry in earlier)
            policy += f" Decisions before any policy: {len(earlier):,}, of which unsigned: {unsigned:,}."
    text = f"Each of its {len(entries):,} lines follows from the one before. {policy}"
    return Section(
        "The ledger verifies",
        [Text(text), Text(f"Its last hash is {entries[-1]['hash']}.", style="aside"), check],
        "wide verdict",
    )
