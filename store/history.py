"""What a ledger's lines add up to: each run's state, the policy, and the assumptions in force at any time."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from qxflow._errors import StudyError
from qxflow.store.ledger import Entry

if TYPE_CHECKING:
    from qxflow.store.policy import Policy

STORED = ("complete", "partial")
Summary = dict[str, Any]
_SHOWN = ("by", "user", "time", "reason", "despite", "sequence", "key", "hash", "desk")
_NAMES = {"approved": "approval", "rejected": "rejection"}


def moment_of(text: str) -> datetime:
    """Read a date as the end of that day, or a date with a time. Without a zone, either is in UTC."""
    try:
        moment = datetime.fromisoformat(text := text.strip())
    except ValueError:
        raise StudyError(
            f"{text!r} is no date. Write it as 2026-03-31, or as 2026-03-31T14:00+01:00."
        ) from None
    if len(text) <= len("2026-03-31"):
        moment = datetime.combine(moment.date(), datetime.max.time())
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


@dataclass
class Period:
    """A time in which one run was a study's assumptions. `end` is None while it still is."""

    study: str
    run_id: str
    start: str
    # Who approved the run, and why.
    approvals: list[Entry]
    # How many it needed.
    needed: int
    # The rejection of a later run that brought this one back, if that is how the period began.
    withdrawal: Entry | None = None
    end: str | None = None

    @property
    def approved_at(self) -> str:
        """When the run had its approvals. That is before `start` if a withdrawal brought it back."""
        return self.approvals[: self.needed][-1]["time"] if self.withdrawal else self.start

    def holds_at(self, moment: datetime | None) -> bool:
        """Say whether the run was in force at this moment. None stands for any."""
        start, end = datetime.fromisoformat(self.start), self.end and datetime.fromisoformat(self.end)
        return moment is None or (start <= moment and (not end or moment < end))

    def as_json(self) -> dict[str, Any]:
        about = {"study": self.study, "run_id": self.run_id, "from": self.start, "until": self.end}
        return about | {"approvals": self.approvals, "withdrawal": self.withdrawal}


@dataclass
class History:
    """Each run has a `decision`: None, "waiting", "in force", "replaced", "rejected" or "withdrawn".

    `problems` names the lines that break the policy that held when they were written. They count for nothing.
    """

    # In the order in which they ended.
    runs: dict[str, Summary] = field(default_factory=dict)
    policies: list[Policy] = field(default_factory=list)
    periods: list[Period] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    _ends: dict[str, Entry] = field(default_factory=dict)
    # By run: the approvals that are not yet enough. By study: the runs that had enough, in order.
    _pending: dict[str, list[Entry]] = field(default_factory=dict)
    _approved: dict[str, dict[str, list[Entry]]] = field(default_factory=dict)
    _open: dict[str, Period] = field(default_factory=dict)
    _needed: dict[str, int] = field(default_factory=dict)
    _changed: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, entries: list[Entry]) -> History:
        history = cls()
        for entry in entries:
            history._add(entry)
        return history

    @property
    def policy(self) -> Policy | None:
        return self.policies[-1] if self.policies else None

    def manifest_sha256(self, run_id: str) -> str:
        """Give the hash that a signature on this run covers. It is empty where there is no stored run."""
        return self.runs.get(run_id, {}).get("manifest_sha256", "")

    def in_force(self) -> dict[str, Period]:
        """Give each study's present period, with that of the latest approval last."""
        return dict(sorted(self._open.items(), key=lambda item: item[1].approvals[-1]["sequence"]))

    def fallback(self, study: str) -> str | None:
        """Give the run that would be in force if the present one were withdrawn."""
        return next(iter(list(self._approved.get(study, ()))[-2:-1]), None)

    def counted(self, run_id: str, time: str) -> list[Entry]:
        """List a waiting run's approvals that still count: one a person, of those who may approve by then."""
        pending = self._pending.get(run_id, [])
        if not (policy := self.policy):
            return pending
        signers = [approval for approval in pending if policy.admits(approval, time)]
        return policy.distinct([approval for approval in signers if not self.made_by(run_id, approval)])

    def made_by(self, run_id: str, decision: Entry) -> bool:
        """Say whether a decision is by the maker of a run, or of the run that it repeats."""
        seen = set()
        while run_id in self._ends and run_id not in seen:
            seen.add(run_id)
            made = self._ends[run_id]
            if self.policy:
                # The maker's key may have been replaced since.
                names = {name for policy in self.policies for name in policy.names_of(made.get("key", ""))}
                if self.policy.is_maker(made, names, decision):
                    return True
            elif "key" in made and "key" in decision and "desk" not in decision:
                return bool(made["key"] == decision["key"])
            else:
                return made["user"] in (decision["user"], decision["by"])
            run_id = made["details"].get("rerun_of")
        return False

    def _add(self, entry: Entry) -> None:
        event = entry["event"]
        if event == "policy":
            self._set_policy(entry)
            return
        run = self.runs.get(entry["run_id"]) or self.runs.setdefault(
            entry["run_id"],
            {
                "run_id": entry["run_id"],
                "status": "running",
                "approvals": [],
                "rejections": [],
                "decision": None,
            },
        )
        if event == "started":
            run |= {
                "name": entry["name"],
                "kind": entry["kind"],
                "started": entry["time"],
                "user": entry["user"],
            }
        elif event not in _NAMES:
            run |= {"status": event, "finished": entry["time"], **entry["details"]}
            run |= {"key": entry["key"]} if "key" in entry else {}
            self.runs[entry["run_id"]], self._ends[entry["run_id"]] = self.runs.pop(entry["run_id"]), entry
        elif fault := self._fault(entry, run.get("manifest_sha256", "")):
            self.problems.append(
                f"The {_NAMES[event]} of {run['run_id']} (ledger line {entry['sequence']}) {fault}."
            )
        else:
            shown = {key: entry[key] for key in _SHOWN if key in entry}
            (self._approve if event == "approved" else self._reject)(run, shown)

    def _fault(self, entry: Entry, manifest_sha256: str) -> str | None:
        """Say how a decision breaks the policy."""
        if not self.policy:
            return None
        from qxflow.store.signatures import BROKEN, signing_key

        if "signature" not in entry:
            return "is not signed, though the store has a policy"
        if not signing_key(entry, manifest_sha256):
            return BROKEN
        if not self.policy.admits(entry):
            return f"is signed by {entry['key']}, which the store's policy does not allow for {entry['by']}"
        if entry["event"] == "approved" and self.made_by(entry["run_id"], entry):
            return "is by the run's maker, which the store's policy forbids"
        return None

    def _set_policy(self, entry: Entry) -> None:
        from qxflow.store.policy import Policy

        try:
            policy, fault = Policy.of_line(entry), self._fault(entry, "")
        except (KeyError, TypeError, ValueError):
            policy, fault = None, "cannot be read"
        if fault or not policy:
            self.problems.append(f"The policy in ledger line {entry['sequence']} {fault}.")
        else:
            self.policies.append(policy)

    def _approve(self, run: Summary, approval: Entry) -> None:
        run_id, study = run["run_id"], run.get("name", "")
        approval["own_run"] = self.made_by(run_id, approval)
        run["approvals"].append(approval)
        if run["decision"] == "in force":
            self._open[study].approvals.append(approval)
            return
        self._pending.setdefault(run_id, []).append(approval)
        counted = self.counted(run_id, approval["time"])
        if len(counted) < (self.policy.approvals if self.policy else 1):
            run["decision"] = "waiting"
            return
        approved = self._approved.setdefault(study, {})
        approved.pop(run_id, None)
        approved[run_id], self._needed[run_id] = counted, self.policy.approvals if self.policy else 1
        del self._pending[run_id]
        self._put_in_force(study, approval["time"])

    def _reject(self, run: Summary, rejection: Entry) -> None:
        run_id, study = run["run_id"], run.get("name", "")
        run["rejections"].append(rejection)
        self._pending.pop(run_id, None)
        for approval in run["approvals"]:
            approval.setdefault("withdrawn", rejection["time"])
        had_enough = self._approved.get(study, {}).pop(run_id, None)
        if run["decision"] == "in force":
            self._put_in_force(study, rejection["time"], rejection | {"run_id": run_id})
        run["decision"] = "withdrawn" if had_enough or run["decision"] == "withdrawn" else "rejected"

    def _put_in_force(self, study: str, time: str, withdrawal: Entry | None = None) -> None:
        """End the study's period, and open one for its last approved run, if any is left."""
        # A machine whose clock is behind must not start a period before the last one.
        time = self._changed[study] = max(time, self._changed.get(study, time))
        if ended := self._open.pop(study, None):
            ended.end, self.runs[ended.run_id]["decision"] = time, "replaced"
        if approved := self._approved[study]:
            run_id = next(reversed(approved))
            # The new period gets a list of its own, so that later approvals stay out of an earlier period.
            approved[run_id] = list(approved[run_id])
            self._open[study] = Period(
                study, run_id, time, approved[run_id], self._needed[run_id], withdrawal
            )
            self.periods.append(self._open[study])
            self.runs[run_id]["decision"] = "in force"
            self._pending.pop(run_id, None)
