"""Hold everything in a store against the ledger."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from qxflow._errors import StudyError, listing
from qxflow.store import line_ends
from qxflow.store.backend import Backend
from qxflow.store.files import StoreError, in_parallel
from qxflow.store.history import STORED, History, Summary
from qxflow.store.ledger import DECISIONS, Entry, LedgerError
from qxflow.store.manifest import input_files, run_files
from qxflow.store.runs import Store

_CONVERTED = "has other line ends"
_LITTER = (".ds_store", ".directory", "thumbs.db", "desktop.ini")
_WHAT = {
    "approved": "The approval of {run_id}",
    "rejected": "The rejection of {run_id}",
    "policy": "The policy",
}


@dataclass(frozen=True)
class Verdict:
    problems: list[str]
    runs: int
    files: int
    ledger_hash: str | None
    # With a list of signers: who signed which decision, and how many later lines no signature covers.
    signatures: list[dict[str, str]] | None = None
    unsigned_lines: int | None = None
    # Without one: how many approvals carry a signature all the same.
    unchecked_signatures: int = 0
    # The files whose line ends were put back, on request.
    mended: list[str] = field(default_factory=list)
    # Whether the store has a policy, to which the decisions were held.
    policy: bool = False
    # Of a pack: how many of the ledger's runs it does not hold.
    left_out: int = 0


def verify(
    store: Store,
    reference: str | None = None,
    signers: Path | None = None,
    contains: str | None = None,
    mend_line_ends: bool = False,
) -> Verdict:
    """Check the ledger, and every run or the one named. Nothing is taken from a cache."""
    if contains is not None and not re.fullmatch(r"[0-9a-f]{64}", contains := contains.strip(" .").lower()):
        raise StudyError("--contains takes a whole hash of 64 characters, as verify and approve print it.")
    backend, mended = store.backend, store.ledger.mend_line_ends() if mend_line_ends else []
    store.recover()
    with backend.steady():  # files first: in a bucket, a run's first line is there before any of them
        held = [name for name in backend.names("runs") if not _is_litter(name)] if reference is None else []
        entries, problems = store.ledger.read(afresh=True)
    history = store.replay(entries)
    if not (entries or problems or held):
        raise StudyError(f"There are no runs in {store.address}. Choose the store with --store.")
    problems = (problems or list(history.problems)) + store.ledger.spare_copies(entries)
    runs = [run for run in history.runs.values() if run["status"] in STORED]
    if reference is None:
        known = history.runs.keys() if backend.is_remote else {run["run_id"] for run in runs}
        strays = sorted({name.split("/")[1] for name in held} - known)
        problems += [f"runs/{name} is not in the ledger." for name in strays]
        lines = entries
    else:
        try:
            chosen = store.summary(reference)["run_id"]
        except LedgerError as error:
            chosen, problems = None, problems or [str(error)]
        runs = [run for run in runs if run["run_id"] == chosen]
        lines = [entry for entry in entries if entry["run_id"] == chosen and runs]
        if chosen in store.left_out:
            store.open_summary(runs[0])  # which says so
    present = [run for run in runs if run["run_id"] not in store.left_out]
    expected, origins = _expected_files(backend, present, held if reference is None else None, problems)
    if reference is None:
        snapshots = (name for name in backend.names("inputs") if not _is_litter(name))
        expected |= {name: name.rpartition("/")[2] for name in snapshots}
    expected |= _signature_files(backend, lines)
    for name in backend.names("approvals") if signers and reference is None else ():
        if name not in expected and not _is_litter(name):
            problems.append(f"{name} is not in the ledger: an approval may have been cut from it.")
    if contains and all(entry["hash"] != contains for entry in entries):
        problems.append(f"The ledger has no line with the hash {contains}: it was rewritten, or is older.")
    problems += _file_problems(backend, expected, origins, mended.append if mend_line_ends else None)
    problems += broken_signatures([entry for entry in lines if entry["event"] in STORED], history)
    verdict = Verdict(
        problems,
        len(present),
        len(expected),
        entries[-1]["hash"] if entries else None,
        mended=mended,
        policy=bool(history.policy),
        left_out=len(runs) - len(present),
    )
    if signers:
        return _with_signatures(verdict, store, signers, lines, history, len(entries))
    approvals = [entry for entry in lines if entry["event"] == "approved"]
    return replace(verdict, unchecked_signatures=sum("signature" in approval for approval in approvals))


def damage_to(store: Store, run_id: str) -> list[str]:
    """Say what is wrong with one run's files and signatures. A damaged ledger is an error."""
    entries = store.ledger.whole("no run can be approved")
    history, problems = store.replay(entries), list[str]()
    run = history.runs[run_id]
    if run["status"] not in STORED or run_id in store.left_out:
        return []
    lines = [entry for entry in entries if entry["run_id"] == run_id]
    expected, origins = _expected_files(store.backend, [run], None, problems)
    expected |= _signature_files(store.backend, lines)
    return problems + _file_problems(store.backend, expected, origins) + broken_signatures(lines, history)


def _expected_files(
    backend: Backend, runs: list[Summary], held: list[str] | None, problems: list[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Give the hash of each file of these runs and of their inputs, and the original name of each input."""
    expected, origins, readable = dict[str, str](), dict[str, str](), set[str]()
    contents = in_parallel(lambda run: _content(backend, f"runs/{run['run_id']}/manifest.json"), runs)
    for run, content in zip(runs, contents, strict=True):
        folder = f"runs/{run['run_id']}"
        expected[f"{folder}/manifest.json"] = run["manifest_sha256"]
        if _fault(content, run["manifest_sha256"]) not in (None, _CONVERTED):
            problems.append(f"{folder} cannot be checked without its manifest. Restore the whole folder.")
            continue
        manifest = json.loads(content or "")
        readable.add(run["run_id"])
        expected |= {f"{folder}/{name}": digest for name, digest in run_files(manifest).items()}
        expected |= input_files(manifest)
        origins |= {f"inputs/{entry['sha256']}": entry["name"] for entry in manifest["inputs"]}
    if held is None:
        held = [name for run_id in readable for name in backend.names(f"runs/{run_id}")]
    problems += [
        f"{name} is not part of the run."
        for name in held
        if name.split("/")[1] in readable and name not in expected and not _is_litter(name)
    ]
    return expected, origins


def _signature_files(backend: Backend, lines: list[Entry]) -> dict[str, str]:
    expected = {}
    for entry in () if backend.is_remote else lines:
        if entry["event"] in DECISIONS and "signature" in entry:
            name = f"approvals/line-{entry['sequence']}.txt"
            expected[name] = entry.get("statement_sha256", "")
            expected[f"{name}.sig"] = hashlib.sha256(str(entry["signature"]).encode()).hexdigest()
    return expected


def _file_problems(
    backend: Backend,
    expected: Mapping[str, str],
    origins: Mapping[str, str],
    on_mended: Callable[[str], None] | None = None,
) -> list[str]:
    """With `on_mended`, it puts back converted line ends, and tells that function of each file."""
    problems, converted = [], []
    faults = in_parallel(lambda name: _fault(_content(backend, name), expected[name]), expected)
    for name, fault in zip(expected, faults, strict=True):
        if fault != _CONVERTED:
            origin = f" (the snapshot of {origins[name]})" if name in origins else ""
            problems += [f"{name}{origin} {fault}."] if fault else []
        elif on_mended and (content := line_ends.as_recorded(backend.read(name) or b"", expected[name])):
            backend.write(name, content)
            on_mended(name)
        else:
            converted.append(name)
    return problems + ([line_ends.conversion(listing(converted, 3), backend.address)] if converted else [])


def _content(backend: Backend, name: str) -> bytes | str | None:
    """Give a file's bytes, None if it is missing, or why a disk does not give it."""
    try:
        return backend.read(name)
    except StoreError as error:
        if backend.is_remote:  # a server that is away says nothing of the store
            raise
        return str(error).rpartition(": ")[2].rstrip(".")


def _fault(content: bytes | str | None, checksum: str) -> str | None:
    if not isinstance(content, bytes):
        return "is missing" if content is None else f"cannot be read: {content}"
    if hashlib.sha256(content).hexdigest() == checksum:
        return None
    return _CONVERTED if line_ends.as_recorded(content, checksum) else "was changed"


def broken_signatures(lines: list[Entry], history: History) -> list[str]:
    """Name the lines that do not match their own signature, whoever's key made it."""
    if not (signed := [entry for entry in lines if {"key", "signature"} & entry.keys()]):
        return []
    from qxflow.store.signatures import BROKEN, signing_key

    return [
        _fault_of_line(entry, BROKEN)
        for entry in signed
        if not signing_key(entry, history.manifest_sha256(entry["run_id"]))
    ]


def _fault_of_line(entry: Entry, fault: str) -> str:
    subject = _WHAT.get(entry["event"], "Run {run_id}").format(run_id=entry["run_id"])
    return f"{subject} (ledger line {entry['sequence']}) {fault}."


def signature_problems(
    store: Store, path: Path, lines: list[Entry], history: History
) -> tuple[list[str], list[tuple[str, Entry]]]:
    """Hold decisions against signers from outside the store, and give the faults and who signed what."""
    from qxflow.store.signatures import BROKEN, signing_key
    from qxflow.store.signers import read_signers

    signers, problems, vouched = read_signers(path, store.backend), [], []
    for entry in (entry for entry in lines if entry["event"] in DECISIONS):
        if entry["event"] == "policy" and "signature" not in entry:
            continue  # the first need not be signed, and the signatures after it cover it
        key = signing_key(entry, history.manifest_sha256(entry["run_id"]))
        moment = datetime.fromisoformat(entry["time"])
        if key and "desk" in entry and (desk := signers.desk_of(entry["key"], moment, entry["by"])):
            vouched.append((entry["by"], entry | {"desk_name": desk}))
            continue
        if key and signers.allows(key, moment, entry["by"]):
            vouched.append((signers.name_of(key, moment, entry["by"]) or entry["key"], entry))
            continue
        if key and history.policies and entry is history.policies[0].entry:
            continue
        fault = BROKEN if "signature" in entry else "is not signed"
        if key:
            fault = f"is signed by {entry['key']}, which {path} does not allow for {entry['by']} at that time"
        problems.append(_fault_of_line(entry, fault))
    return problems, vouched


def _with_signatures(
    verdict: Verdict, store: Store, path: Path, lines: list[Entry], history: History, count: int
) -> Verdict:
    problems, vouched = signature_problems(store, path, lines, history)
    if not any(entry["event"] == "approved" for entry in lines):  # a forger could have dropped them all
        problems.append("There is no approval, so no signature vouches for anything.")
    signatures = [
        {"signer": name, **{key: entry[key] for key in ("run_id", "by", "time", "event")}}
        | ({"desk": entry["desk_name"]} if "desk_name" in entry else {})
        for name, entry in vouched
    ]
    covered = vouched[-1][1]["sequence"] if vouched else 0
    problems = list(dict.fromkeys([*verdict.problems, *problems]))
    return replace(verdict, problems=problems, signatures=signatures, unsigned_lines=count - covered)


def _is_litter(name: str) -> bool:
    """Say whether this is what a file manager leaves in the folders that it shows."""
    name = name.rpartition("/")[2]
    return name.startswith("._") or name.lower() in _LITTER
