"""What the signature on a ledger line says, and whether it holds."""

import hashlib
import json
from functools import lru_cache

from qxflow.store import ssh
from qxflow.store.ledger import DECISIONS, Entry

BROKEN = "does not match its signature: the run, the line itself or an earlier line was rewritten"


def statement(entry: Entry, manifest_sha256: str) -> bytes:
    """Give the text that is signed. The ledger's head stands for every line before this one."""
    if entry["event"] == "policy":
        facts, keys = {"policy": json.loads(json.dumps(entry["details"], sort_keys=True))}, ["by", "user"]
    else:
        act = entry["event"] if entry["event"] in DECISIONS else "made"
        facts = {f"{act}_run": entry["run_id"], "manifest_sha256": manifest_sha256}
        keys = (
            ["user"] if act == "made" else ["by", "user", "reason", "despite", *["desk"] * ("desk" in entry)]
        )
    facts |= {"ledger_head": entry["previous"]} | {key: entry.get(key, "") for key in ("time", *keys)}
    return f"{json.dumps(facts, indent=2)}\n".encode()


def signed(entry: Entry, manifest_sha256: str, key: ssh.PrivateKey) -> Entry:
    """Give the facts that a signature adds to a line."""
    message = statement(entry, manifest_sha256)
    return {
        "signature": ssh.sign(key, message),
        "key": ssh.key_fingerprint(ssh.public_blob(key)),
        "statement_sha256": hashlib.sha256(message).hexdigest(),
    }


def signature_files(entry: Entry, manifest_sha256: str) -> dict[str, bytes]:
    """Give a signed decision's statement and signature as the files that `ssh-keygen -Y verify` takes."""
    if "signature" not in entry or entry["event"] not in DECISIONS:
        return {}
    name = f"approvals/line-{entry['sequence']}.txt"
    return {name: statement(entry, manifest_sha256), f"{name}.sig": str(entry["signature"]).encode()}


def signing_key(entry: Entry, manifest_sha256: str) -> bytes | None:
    """Give the public key that signed a line, or None if no key signed it as it stands."""
    message = statement(entry, manifest_sha256)
    key = _signer_of(str(entry.get("signature")), message)
    stated = entry.get("key"), entry.get("statement_sha256")
    return key if key and stated == (ssh.key_fingerprint(key), hashlib.sha256(message).hexdigest()) else None


_signer_of = lru_cache(maxsize=50_000)(ssh.signer_of)
