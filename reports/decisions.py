"""Who decided what on a run, and when which run was in force."""

from qxflow.reports.document import Table
from qxflow.store.history import Period, Summary
from qxflow.store.ledger import Entry

DECISION_WORDS = {
    None: "This run has not been approved.",
    "waiting": "This run waits for more approvals.",
    "in force": "This run is approved, and in force.",
    "replaced": "This run was approved, and a later one has replaced it.",
    "rejected": "This run was rejected.",
    "withdrawn": "This run's approval was withdrawn.",
}


def minute_of(time: str) -> str:
    return time[:16].replace("T", " ")


def reason_of(decision: Entry) -> str:
    despite = decision.get("despite") and f"despite a FAILED verdict: {decision['despite']}"
    return "; ".join(filter(None, [decision.get("reason"), despite]))


def decisions_table(run: Summary) -> Table:
    decisions = [("approved", line) for line in run["approvals"]] + [
        ("rejected", line) for line in run["rejections"]
    ]
    rows = [
        [
            minute_of(line["time"]),
            act
            + (
                ", withdrawn since"
                if "withdrawn" in line
                else ", by its maker"
                if line.get("own_run")
                else ""
            ),
            line["by"],
            ("by the desk" if "desk" in line else "yes") if "key" in line else "no",
            reason_of(line) or "–",
        ]
        for act, line in sorted(decisions, key=lambda decision: decision[1]["sequence"])
    ]
    return Table("", ["When (UTC)", "Decision", "By", "Signed", "Reason"], rows, labels=5)


def people_and_reason(period: Period) -> tuple[str, str]:
    """Say who put a run in force, and why."""
    people = ", ".join(
        dict.fromkeys(line["by"] + " (its maker)" * bool(line.get("own_run")) for line in period.approvals)
    )
    why = "; ".join(dict.fromkeys(filter(None, map(reason_of, period.approvals))))
    if period.withdrawal:
        why = "Back in force, as {by} withdrew {run_id}: {reason}".format(**period.withdrawal)
    return people, why
