"""Whether a person may approve or reject a run, and the decision itself."""

from dataclasses import dataclass
from typing import Literal

from qxflow._errors import QxflowError, StudyError
from qxflow.store import approvals
from qxflow.store.approvals import AtDesk, Key
from qxflow.store.files import now, user
from qxflow.store.history import History, Summary
from qxflow.store.runs import Store


def can_be_decided(run: Summary) -> bool:
    return (run["status"], run.get("kind")) == ("complete", "projection")


def is_overtaken(history: History, run: Summary) -> bool:
    """Say whether the study's assumptions changed after the run began, as far as the ledger alone tells."""
    period = history.in_force().get(run["name"])
    return bool(period and period.run_id != run["run_id"] and period.approved_at > run["started"])


def on_screen(history: History, run: Summary) -> str:
    """Sum up all that a decision rests on. Another person's approval of a waiting run is no part of it."""
    period = history.in_force().get(run["name"])
    return (
        f"{run['run_id']} {run['manifest_sha256']} {period.run_id if period else 'none'} "
        f"{len(run['rejections'])}"
    )


@dataclass(frozen=True)
class Reviewer:
    """One person at a desk, which signs with `key`."""

    store: Store
    person: str
    known_by: Literal["login", "proxy"]
    key: Key

    def _as_decider(self, history: History, run: Summary) -> dict[str, str]:
        line = {"time": now(), "user": user()}
        at_desk = AtDesk(self.known_by)
        return line | approvals.decider_of(self.store, history, run, self.person, self.key, line, at_desk)

    def why_read_only(self, history: History, run: Summary) -> str | None:
        try:
            self._as_decider(history, run)
        except QxflowError as refusal:
            return f"You may only read. {refusal}"
        return None

    def recorded_name(self, history: History, run: Summary) -> str:
        """Give the name that a decision would have. With the person's own key, it is that key's."""
        return self._as_decider(history, run)["by"]

    def is_maker(self, history: History, run: Summary) -> bool:
        return history.made_by(run["run_id"], self._as_decider(history, run))

    def why_not_approve(self, history: History, run: Summary) -> list[str]:
        """List all that stands in the way, for someone who may decide."""
        decider, period = self._as_decider(history, run), history.in_force().get(run["name"])
        if run["decision"] == "in force":
            return ["It is approved, and in force."]
        if run["decision"] == "replaced":
            return ["A later run has replaced it. To bring it back, withdraw the approval of the later one."]
        reasons, counted = [], history.counted(run["run_id"], decider["time"])
        if history.policy and history.made_by(run["run_id"], decider):
            reasons.append("You made this run, so another person must approve it.")
        if history.policy and counted and len(history.policy.distinct([*counted, decider])) == len(counted):
            reasons.append("You have approved it. It waits for another person.")
        if run.get("verdict") == "fail":
            reasons.append(
                "It failed its verdict. Have the study mended as its report says. To accept it as it is, a "
                "signer gives the reason with: qxflow approve --despite"
            )
        compared = self.store.open_summary(run).manifest.get("compared_with")
        if compared and not period:
            reasons.append(
                f"It was compared with {compared}, whose approval was withdrawn. Have it run again."
            )
        elif period and period.run_id != compared:
            if run.get("parent") or run.get("rerun_of") or not is_overtaken(history, run):
                reasons.append(
                    "It was not compared with the run that is in force. Have the study run with these "
                    "settings."
                )
            else:
                reasons.append(
                    f"Another run, {period.run_id}, was approved meanwhile, and this one was not compared "
                    "with it. Have the study run again."
                )
        return reasons

    def decide(self, run: Summary, approve: bool, reason: str, seen: str) -> Summary:
        """Record the decision, unless the run no longer stands as it was `seen`."""
        if not reason:
            raise StudyError("Give your reason. It is recorded with the decision.")

        def check(history: History) -> None:
            current = history.runs[run["run_id"]]
            if refusal := self.why_read_only(history, current):
                raise StudyError(refusal)
            if approve and (reasons := self.why_not_approve(history, current)):
                raise StudyError(" ".join(reasons))
            if on_screen(history, current) != seen:
                raise StudyError("Someone else decided on this study after you opened the page. Look again.")

        at_desk = AtDesk(self.known_by, check)
        if approve:
            return approvals.approve(self.store, run, self.person, reason, "", self.key, at_desk)
        return approvals.reject(self.store, run, self.person, reason, self.key, at_desk)
