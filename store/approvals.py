"""Approve a run, with or without a signature, and check signatures."""

import hashlib
import json
from datetime import UTC, datetime
from pathlib import Path

from qxflow._errors import StudyError
from qxflow.store import ssh
from qxflow.store.files import user, write_durably, writing
from qxflow.store.ledger import Entry
from qxflow.store.manifest import fails_verdict
from qxflow.store.runs import Store, Summary
from qxflow.store.signers import Signers, read_signers


def statement(entry: Entry, manifest_sha256: str) -> bytes:
    """What is signed. The ledger's head stands for every line before the approval."""
    facts = {
        "approved_run": entry["run_id"],
        "manifest_sha256": manifest_sha256,
        "ledger_head": entry["previous"],
    }
    facts |= {key: entry.get(key, "") for key in ("time", "by", "user", "reason", "despite")}
    return f"{json.dumps(facts, indent=2)}\n".encode()


def approve(
    store: Store,
    run: Summary,
    by: str | None,
    reason: str,
    despite: str = "",
    key: ssh.PrivateKey | None = None,
) -> Summary:
    if run["status"] != "complete" or run["kind"] != "projection":
        what = run["kind"] if run["status"] == "complete" else f"{run['status']} run"
        raise StudyError(f"Only a complete projection can be approved, and {run['run_id']} is a {what}.")
    manifest = store.open_summary(run).manifest
    review = manifest["study"]["review"]
    if fails_verdict(manifest) and review.get("block") and not despite:
        raise StudyError(
            f"Run {run['run_id']} fails the verdict, and its study has review.block. Mend the study as "
            "its report says. To accept it as it is, give the reason with --despite."
        )
    earlier = None if key else store.last_approved(run["name"])
    if earlier and "signers" in earlier.manifest["study"]["review"]:
        raise StudyError(
            "This study's last approved run has review.signers, so the next approval must be signed too. "
            "Add --key FILE."
        )
    listed = _listed_name(Path(review["signers"]), store, key, by or user()) if "signers" in review else None

    def signed(entry: Entry) -> Entry:
        assert key
        message = statement(entry, run["manifest_sha256"])
        signature, (text, detached) = ssh.sign(key, message), store.approval_files(entry)
        text.parent.mkdir(exist_ok=True)
        write_durably(text, message)
        write_durably(detached, signature.encode())
        return {
            "signature": signature,
            "key": ssh.key_fingerprint(ssh.public_blob(key)),
            "statement_sha256": hashlib.sha256(message).hexdigest(),
        }

    facts = {"by": by or listed or user(), "reason": reason} | ({"despite": despite} if despite else {})
    with writing(store.path):
        store.ledger.append("approved", run["run_id"], signed if key else None, **facts)
    return store.summary(run["run_id"])


def _listed_name(path: Path, store: Store, key: ssh.PrivateKey | None, claimed: str) -> str | None:
    if key is None:
        raise StudyError(
            "This run's study has review.signers, so an approval must be signed. Add --key FILE."
        )
    blob, signers, moment = ssh.public_blob(key), read_signers(path, store.path), datetime.now(UTC)
    if signers.allows(blob, moment, claimed):
        return signers.name_of(blob, moment, claimed)
    raise StudyError(
        f"The key {ssh.key_fingerprint(blob)} is not valid in {path}, the study's review.signers, for "
        f"{claimed}. Use a listed key, or have this one added."
    )


def signer_or_fault(entry: Entry, manifest_sha256: str, signers: Signers) -> tuple[str | None, str | None]:
    if "signature" not in entry:
        return None, "is not signed"
    message = statement(entry, manifest_sha256)
    key, stated = (
        ssh.signer_of(str(entry["signature"]), message),
        (entry.get("key"), entry.get("statement_sha256")),
    )
    if key is None or stated != (ssh.key_fingerprint(key), hashlib.sha256(message).hexdigest()):
        return None, "does not match its signature: the run, the approval or an earlier line was rewritten"
    moment, fingerprint = datetime.fromisoformat(entry["time"]), ssh.key_fingerprint(key)
    if signers.allows(key, moment, entry["by"]):
        return signers.name_of(key, moment, entry["by"]) or fingerprint, None
    return None, (
        f"is signed by {fingerprint}, which {signers.path} does not allow for {entry['by']} at that time"
    )
