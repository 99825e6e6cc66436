"""Record a decision: approve a run, reject one, or set the store's policy."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from qxflow._errors import StudyError
from qxflow.store import ssh
from qxflow.store.files import StoreError, user
from qxflow.store.history import History, Summary
from qxflow.store.ledger import Entry
from qxflow.store.manifest import fails_verdict
from qxflow.store.policy import Policy
from qxflow.store.runs import Store
from qxflow.store.signatures import signature_files, signed
from qxflow.store.signers import read_signers
from qxflow.store.verify import damage_to

Key = ssh.PrivateKey | None


@dataclass(frozen=True)
class AtDesk:
    """A decision made in a browser. `known_by` says whether the login or a proxy named the person.

    `check` is given the history that the decision would follow, and raises if that is not what was on screen.
    """

    known_by: Literal["login", "proxy"]
    check: Callable[[History], None] = lambda _: None


def approve(
    store: Store,
    run: Summary,
    by: str | None,
    reason: str,
    despite: str = "",
    key: Key = None,
    desk: AtDesk | None = None,
) -> Summary:
    """Add an approval, and give the run as it then stands. Under a policy it may still wait for others."""
    if problems := damage_to(store, run["run_id"]):
        raise StoreError(f"A damaged run cannot be approved: {problems[0]}")
    _require_projection(run, "approved")
    manifest = store.open_summary(run).manifest
    if fails_verdict(manifest) and manifest["study"]["review"].get("block") and not despite:
        raise StudyError(
            f"Run {run['run_id']} fails the verdict, and its study has review.block. Mend the study as "
            "its report says. To accept it as it is, give the reason with --despite."
        )

    def facts(entry: Entry, history: History) -> Entry:
        decider = decider_of(store, history, run, by, key, entry, desk)
        if history.policy and history.made_by(run["run_id"], entry | decider):
            how = "signed it" if "key" in run else f"did not sign it, so it is the login {run['user']}"
            raise StudyError(
                f"The store's policy does not let a run's maker approve it. The maker of {run['run_id']} "
                f"{how}{', or made the run that it repeats' if run.get('rerun_of') else ''}. Ask another "
                "signer: qxflow policy lists them."
                + ("" if "key" in run else " If you share a login, sign each run with: run --key")
            )
        return decider | {"reason": reason} | ({"despite": despite} if despite else {})

    _record(store, "approved", run, key, facts)
    return store.summary(run["run_id"])


def reject(
    store: Store, run: Summary, by: str | None, reason: str, key: Key = None, desk: AtDesk | None = None
) -> Summary:
    """Add a refusal, which also withdraws the run's approvals, and give the run as it then stands."""
    _require_projection(run, "rejected")
    if not reason:
        raise StudyError("Say why the run is rejected, with --reason.")

    def facts(entry: Entry, history: History) -> Entry:
        return decider_of(store, history, run, by, key, entry, desk) | {"reason": reason, "details": {}}

    _record(store, "rejected", run, key, facts)
    return store.summary(run["run_id"])


def set_policy(store: Store, signers: Path | None, approvals: int | None, key: Key) -> Policy:
    """Set who may approve and how many must. What is not given stays as it is."""
    listed = read_signers(signers, store.backend, strict=True) if signers else None

    def facts(entry: Entry, history: History) -> Entry:
        before = history.policy
        signer = before and _signer(before, key, None, entry, "change it")
        if not (chosen := listed or (before and before.signers)):
            raise StudyError("The store has no policy yet. Name those who may approve, with --signers FILE.")
        policy = Policy(chosen, approvals or (before.approvals if before else 1), {})
        if not any(policy.names_of(ssh.key_fingerprint(line.key), entry["time"]) for line in chosen.listed):
            raise StudyError(
                f"{chosen.source} names nobody whose own key is valid now, so nobody could change the "
                "policy again. List at least one person by name, with their own key."
            )
        is_open = any(line.desk and {"*", "?"} & set(line.names) for line in chosen.listed)
        if (people := policy.people(entry["time"])) < policy.approvals and not is_open:
            raise StudyError(
                f"The policy would ask for {policy.approvals} approvals, and {chosen.source} names {people} "
                "whose key is valid now. List more people, each by name, or lower --approvals."
            )
        names = policy.names_of(_fingerprint(key), entry["time"]) if key else []
        return (signer or {"by": names[0] if names else user()}) | {"details": policy.as_details()}

    return Policy.of_line(_record(store, "policy", {"run_id": "", "manifest_sha256": ""}, key, facts))


def _record(
    store: Store, event: str, run: Summary, key: Key, facts: Callable[[Entry, History], Entry]
) -> Entry:
    """The facts are judged on the very lines that the decision follows, whoever else is writing."""

    def finish(entry: Entry, entries: list[Entry]) -> tuple[Entry, dict[str, bytes]]:
        if (history := store.replay(entries)).problems:
            raise store.ledger.refusal("nothing more is decided in it", history.problems[0])
        more = facts(entry, history)
        more |= signed(entry | more, run["manifest_sha256"], key) if key else {}
        return more, signature_files(entry | more, run["manifest_sha256"])

    return store.ledger.append(event, run["run_id"], finish)


def _require_projection(run: Summary, act: str) -> None:
    if run["status"] != "complete" or run["kind"] != "projection":
        what = run["kind"] if run["status"] == "complete" else f"{run['status']} run"
        raise StudyError(f"Only a complete projection can be {act}, and {run['run_id']} is a {what}.")


def _fingerprint(key: ssh.PrivateKey) -> str:
    return ssh.key_fingerprint(ssh.public_blob(key))


def decider_of(
    store: Store, history: History, run: Summary, by: str | None, key: Key, entry: Entry, desk: AtDesk | None
) -> Entry:
    """Give the name of whoever decides on a run, if they may. The store's policy overrules the study's."""
    if not desk:
        return _decider(store, history, run, by, key, entry)
    desk.check(history)
    decision: Entry = {"by": by, "desk": desk.known_by} | ({"key": _fingerprint(key)} if key else {})
    if history.policy:
        if key and history.policy.admits(entry | decision):
            return decision
        if desk.known_by == "login" and key and history.policy.names_of(decision["key"], entry["time"]):
            return decision | _signer(history.policy, key, by, entry, "approve or reject a run")
        if not key:
            raise StudyError(
                "The store has a policy, so each decision is signed, and this desk was started without --key."
            )
        raise StudyError(f"The store's policy does not let this desk vouch for {by}.")
    if desk.known_by == "proxy":
        raise StudyError(
            "The store has no policy that says whom this desk may vouch for. Set one with: qxflow policy"
        )
    review = store.open_summary(run).manifest["study"]["review"]
    if key and by and "signers" in review:
        signers = read_signers(Path(review["signers"]), store.backend)
        if signers.desk_of(decision["key"], datetime.now(UTC), by):
            return decision
    return decision | _decider(store, history, run, by, key, entry)


def _decider(store: Store, history: History, run: Summary, by: str | None, key: Key, entry: Entry) -> Entry:
    if history.policy:
        return _signer(history.policy, key, by, entry, "approve or reject a run")
    period = None if key else history.in_force().get(run["name"])
    if period and "signers" in store.open_summary(history.runs[period.run_id]).manifest["study"]["review"]:
        raise StudyError(
            "This study's last approved run has review.signers, so the next decision must be signed too. "
            "Add --key FILE."
        )
    review = store.open_summary(run).manifest["study"]["review"]
    listed = _listed_name(Path(review["signers"]), store, key, by or user()) if "signers" in review else None
    return {"by": by or listed or user()}


def _signer(policy: Policy, key: Key, claimed: str | None, entry: Entry, act: str) -> Entry:
    if key is None:
        raise StudyError(f"The store has a policy, and only one of its signers can {act}. Add --key FILE.")
    if not (names := policy.names_of(_fingerprint(key), entry["time"])):
        raise StudyError(
            f"The key {_fingerprint(key)} is not that of a signer in the store's policy, or is not valid "
            f"now, so it cannot {act}. For the signers, run: qxflow policy"
        )
    return {"by": claimed if claimed in names else names[0], "key": _fingerprint(key)}


def _listed_name(path: Path, store: Store, key: Key, claimed: str) -> str | None:
    if key is None:
        raise StudyError("This run's study has review.signers, so a decision must be signed. Add --key FILE.")
    blob, signers, moment = ssh.public_blob(key), read_signers(path, store.backend), datetime.now(UTC)
    if signers.allows(blob, moment, claimed):
        return signers.name_of(blob, moment, claimed)
    raise StudyError(
        f"The key {ssh.key_fingerprint(blob)} is not valid in {path}, the study's review.signers, for "
        f"{claimed}. Use a listed key, or have this one added."
    )
