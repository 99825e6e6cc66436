"""Copy a store to another folder or bucket, line for line, so that every hash and signature still holds."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass

from qxflow._errors import StudyError
from qxflow.store.backend import Backend
from qxflow.store.files import StoreError, in_parallel, writing
from qxflow.store.history import STORED, History, Summary
from qxflow.store.ledger import Entry, head_of, line_of
from qxflow.store.manifest import input_files, run_files
from qxflow.store.runs import PACK, Store


@dataclass(frozen=True)
class Copied:
    """`files` and `lines` count what the target did not hold before."""

    runs: int
    files: int
    lines: int
    ledger_hash: str
    # The runs that had started and not ended. In the copy they never will.
    running: list[str]


def copy_store(source: Store, target: Store) -> Copied:
    """Copy into an empty place, or bring an earlier or unfinished copy up to date."""
    source.recover()
    source.whole("it is not copied", afresh=True)
    if not (entries := source.ledger.whole("it is not copied")):
        raise StudyError(f"There are no runs in {source.address}. Choose the store with --store.")
    history, lines = source.replay(entries), list(map(line_of, entries))
    if f"{target.address}/".replace("\\", "/").startswith(f"{source.address}/".replace("\\", "/")):
        raise StudyError(f"{target.address} is the store, or lies in it. Choose another place with --to.")
    if _lines_held(target, lines) and source.left_out and not target.left_out:
        raise StudyError(
            f"{source.address} is a pack, which lacks runs, and {target.address} holds a store. To restore a "
            "file, copy it by hand. Otherwise copy to an empty place."
        )
    target.backend.require_safe_appends()
    runs = [
        run
        for run in history.runs.values()
        if run["status"] in STORED and run["run_id"] not in source.left_out
    ]
    files = files_of(source, runs)

    def send(name: str) -> bool:
        if hashlib.sha256(target.backend.read(name) or b"").hexdigest() == files[name]:
            return False
        target.backend.write(name, checked(source.backend, name, files[name]))
        return True

    sent = sum(in_parallel(send, files))
    others = {} if target.backend.is_remote else all_signature_files(entries, history)
    if source.left_out or target.left_out:  # a pack's runs that the target has after all are not left out
        lacking = [
            run for run in sorted(source.left_out) if not target.backend.read(f"runs/{run}/manifest.json")
        ]
        others[PACK] = f"{json.dumps({'left_out': lacking}, indent=2)}\n".encode()
    for name, content in others.items():
        target.backend.write(name, content)
    with writing(target.address), target.backend.lock:
        known = _lines_held(target, lines)
        target.backend.put_ledger(lines, known, head_of(entries[-1]))
    target.ledger.whole("the copy cannot be used")
    running = [run["run_id"] for run in history.runs.values() if run["status"] == "running"]
    return Copied(len(runs), sent, len(lines) - known, entries[-1]["hash"], running)


def _lines_held(target: Store, lines: list[bytes]) -> int:
    """Count the first lines that the target has. It may have later ones too, if a copy was cut short."""
    held = (target.backend.read_ledger(afresh=True).lines or b"").splitlines(keepends=True)
    if not set(held) <= set(lines):
        raise StudyError(
            f"{target.address} holds a store with ledger lines that this one lacks, and two ledgers cannot "
            "be merged. Nothing in it was changed. Copy to an empty place."
        )
    return next(
        (n for n, (ours, theirs) in enumerate(zip(lines, held, strict=False)) if ours != theirs), len(held)
    )


def files_of(store: Store, runs: Iterable[Summary]) -> dict[str, str]:
    """Give the hash of every file of these runs and of their inputs, by name in the store."""
    files: dict[str, str] = {}
    for run in in_parallel(store.open_summary, runs):
        held = run_files(run.manifest) | {"manifest.json": run.manifest_sha256}
        files |= {f"runs/{run.id}/{name}": digest for name, digest in held.items()} | input_files(
            run.manifest
        )
    return files


def checked(backend: Backend, name: str, sha256: str) -> bytes:
    """Read a file from the store itself, and refuse it unless it has this hash."""
    if (content := backend.read(name)) is None or hashlib.sha256(content).hexdigest() != sha256:
        raise StoreError(f"{backend.where(name)} is missing or changed. Run: qxflow verify")
    return content


def all_signature_files(entries: list[Entry], history: History) -> dict[str, bytes]:
    """Give the statements and signatures of all signed decisions, which the ledger's lines determine."""
    from qxflow.store.signatures import signature_files

    return {
        name: content
        for entry in entries
        for name, content in signature_files(entry, history.manifest_sha256(entry["run_id"])).items()
    }
