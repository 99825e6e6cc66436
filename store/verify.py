"""Hold everything in a store against the ledger."""

import hashlib
import json
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from qxflow._errors import StudyError, listing
from qxflow.store import line_ends
from qxflow.store.files import sha256_of
from qxflow.store.ledger import Entry, LedgerError
from qxflow.store.manifest import quality_files
from qxflow.store.runs import STORED, Store, Summary

_CONVERTED = "has other line ends"


@dataclass(frozen=True)
class Verdict:
    problems: list[str]
    runs: int
    files: int
    ledger_hash: str | None
    # With a list of signers: who signed which run, and how many later lines no signature covers.
    signatures: list[dict[str, str]] | None = None
    unsigned_lines: int | None = None
    # Without one: how many approvals carry a signature all the same.
    unchecked_signatures: int = 0
    # The files whose line ends were put back, on request.
    mended: list[str] = field(default_factory=list)


def verify(
    store: Store,
    reference: str | None = None,
    signers: Path | None = None,
    contains: str | None = None,
    mend_line_ends: bool = False,
) -> Verdict:
    """The ledger, and every run or the one named."""
    if contains is not None and not re.fullmatch(r"[0-9a-f]{64}", contains := contains.strip(" .").lower()):
        raise StudyError("--contains takes a whole hash of 64 characters, as verify and approve print it.")
    mended = store.ledger.mend_line_ends() if mend_line_ends else []
    store.recover()
    with store.ledger.steady():
        entries, problems = store.ledger.read()
        problems += store.ledger.spare_copies(entries)
        history = store.history()
        folders = {path.name for path in store.runs.glob("*") if not _litter(path)}
    if not (entries or problems or folders):
        raise StudyError(f"There are no runs in {store.path}. Choose the store with --store.")
    runs = [run for run in history if run["status"] in STORED]
    expected: dict[Path, str] = {}
    if reference is None:
        strays = sorted(folders - {run["run_id"] for run in runs})
        problems += [f"runs/{name} is not in the ledger." for name in strays]
        expected |= {path: path.name for path in store.inputs.glob("*") if not _litter(path)}
    else:
        try:
            chosen = store.summary(reference)["run_id"]
        except LedgerError as error:
            chosen, problems = None, problems or [str(error)]
        runs = [run for run in runs if run["run_id"] == chosen]
    names: dict[str, str] = {}
    for run in runs:
        expected |= _files_of(store, run, problems, names)
    chosen_ids = {run["run_id"] for run in runs}
    approvals = [
        e for e in entries if e["event"] == "approved" and (reference is None or e["run_id"] in chosen_ids)
    ]
    for approval in (approval for approval in approvals if "signature" in approval):
        text, detached = store.approval_files(approval)
        expected[text] = approval.get("statement_sha256", "")
        expected[detached] = hashlib.sha256(str(approval["signature"]).encode()).hexdigest()
    for path in sorted(store.path.glob("approvals/*")) if signers and reference is None else ():
        if path not in expected and not _litter(path):
            problems.append(
                f"approvals/{path.name} is not in the ledger: an approval may have been cut from it."
            )
    if contains and all(entry["hash"] != contains for entry in entries):
        problems.append(f"The ledger has no line with the hash {contains}: it was rewritten, or is older.")
    converted = []
    for path, checksum in expected.items():
        if (fault := _fault(path, checksum)) == _CONVERTED:
            if mend_line_ends and (content := line_ends.as_recorded(path.read_bytes(), checksum)):
                line_ends.put_back(path, content, store.path)
                mended.append(path)
            else:
                converted.append(path.relative_to(store.path).as_posix())
        elif fault:
            origin = f" (the snapshot of {names[checksum]})" if checksum in names else ""
            problems.append(f"{path.relative_to(store.path).as_posix()}{origin} {fault}.")
    if converted:
        problems.append(line_ends.conversion(listing(converted, 3), store.path))
    verdict = Verdict(
        problems,
        len(runs),
        len(expected),
        entries[-1]["hash"] if entries else None,
        mended=[path.relative_to(store.path).as_posix() for path in mended],
    )
    if signers:
        return _with_signatures(verdict, store, signers, approvals, runs, len(entries))
    return replace(verdict, unchecked_signatures=sum("signature" in approval for approval in approvals))


def damage_to(store: Store, run_id: str) -> list[str]:
    """What is wrong with one run's files. A damaged ledger is an error, and a spare copy of it no matter."""
    spare = store.ledger.spare_copies(store.ledger.whole("no run can be approved"))
    return [problem for problem in verify(store, run_id).problems if problem not in spare]


def _with_signatures(
    verdict: Verdict, store: Store, path: Path, approvals: list[Entry], runs: list[Summary], lines: int
) -> Verdict:
    from qxflow.store.approvals import signer_or_fault
    from qxflow.store.signers import read_signers

    signers, manifests = (
        read_signers(path, store.path),
        {run["run_id"]: run["manifest_sha256"] for run in runs},
    )
    problems, signatures, covered = list(verdict.problems), [], 0
    for approval in approvals:
        name, fault = signer_or_fault(approval, manifests.get(approval["run_id"], ""), signers)
        if name:
            signatures.append({"signer": name, **{key: approval[key] for key in ("run_id", "by", "time")}})
            covered = approval["sequence"]
        else:
            problems.append(
                f"The approval of {approval['run_id']} (ledger line {approval['sequence']}) {fault}."
            )
    if not approvals:  # a forger could have dropped them all
        problems.append("There is no approval, so no signature vouches for anything.")
    return replace(verdict, problems=problems, signatures=signatures, unsigned_lines=lines - covered)


def _litter(path: Path) -> bool:
    """What a file manager leaves in the folders that it shows."""
    return path.name.startswith("._") or path.name.lower() in (
        ".ds_store",
        ".directory",
        "thumbs.db",
        "desktop.ini",
    )


def _fault(path: Path, checksum: str) -> str | None:
    try:
        if sha256_of(path) == checksum:
            return None
        return _CONVERTED if line_ends.as_recorded(path.read_bytes(), checksum) else "was changed"
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read: {error.strerror}"


def _files_of(
    store: Store, run: Summary, problems: list[str], input_names: dict[str, str]
) -> dict[Path, str]:
    folder = store.runs / run["run_id"]
    files = {folder / "manifest.json": run["manifest_sha256"]}
    if _fault(folder / "manifest.json", run["manifest_sha256"]) not in (None, _CONVERTED):
        problems.append(
            f"runs/{run['run_id']} cannot be checked without its manifest. Restore the whole folder."
        )
        return files
    manifest = json.loads((folder / "manifest.json").read_bytes())
    files[folder / "report.html"] = manifest["report_sha256"]
    files |= {folder / f"{name}.parquet": table["sha256"] for name, table in manifest["tables"].items()}
    files |= {folder / place: digest for place, digest in quality_files(manifest).items()}
    known = {*files, *(path.parent for path in files)}
    others = [path for path in folder.rglob("*") if path.parent in known and path not in known]
    added = sorted(path.relative_to(folder).as_posix() for path in others if not _litter(path))
    problems += [f"runs/{run['run_id']}/{name} is not part of the run." for name in added]
    input_names |= {entry["sha256"]: entry["name"] for entry in manifest["inputs"]}
    return files | {store.inputs / entry["sha256"]: entry["sha256"] for entry in manifest["inputs"]}
