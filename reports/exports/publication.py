"""Publish each study's approved run for other systems: its exports first, and `current.json` last."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qxflow._errors import QxflowError, StudyError
from qxflow.reports.exports.formats import FORMATS, exported_files
from qxflow.store.address import backend_at
from qxflow.store.backend import Backend
from qxflow.store.files import RUN_FORMAT, StoreError, writing
from qxflow.store.history import Period
from qxflow.store.runs import Store
from qxflow.store.verify import broken_signatures, damage_to, signature_problems

_NOT_PUBLISHED = "nothing is published"
_MOST_ROUNDS = 10
# What Windows takes for a device, whatever follows a dot.
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Published:
    """`run_id` is None where every approval was withdrawn. `changed` is False if it was all there already."""

    study: str
    run_id: str | None
    path: str
    changed: bool


def open_target(to: str, store: Store) -> Backend:
    """Open the place to publish to, unless that would mix with the store's own files."""
    target = backend_at(to, "--to", hidden=True)
    below = f"{target.address}/".replace("\\", "/").removeprefix(f"{store.address}/".replace("\\", "/"))
    if below.partition("/")[0] in ("runs", "inputs", "ledger", "approvals", "staging") or not below:
        raise StudyError(
            f"{target.address} is part of the store, which must not change. Choose another --to."
        )
    return target


def folder_of(study: str) -> str:
    """Give a study's folder: its name, or where that is no safe name, a plain form of it and a short hash."""
    if re.fullmatch(r"\w([\w .-]{0,78}\w)?", study) and not _DEVICE.fullmatch(study):
        return study
    plain = re.sub(r"[^A-Za-z0-9]+", "-", study).strip("-")[:60] or "study"
    return f"{plain}-{hashlib.sha256(study.encode(errors='replace')).hexdigest()[:8]}"


def verified_studies(store: Store) -> list[str]:
    """Check the whole ledger and its signatures, and list the studies that ever had an approved run."""
    history = store.whole(_NOT_PUBLISHED, afresh=True)
    if not history.runs:
        raise StudyError(f"There are no runs in {store.address}. Choose the store with --store.")
    if problems := broken_signatures(store.ledger.whole(_NOT_PUBLISHED), history):
        raise store.ledger.refusal(_NOT_PUBLISHED, problems[0])
    return sorted({period.study for period in history.periods})


def publish_study(store: Store, target: Backend, study: str, signers: Path | None) -> Published:
    """Bring one study's publication up to the ledger.

    Another publisher, on another machine, may be at work. So each looks at the ledger again after it has
    moved `current.json`, and whoever moves it last leaves it right.
    """
    name, changed = f"{folder_of(study)}/current.json", False
    with writing(target.address), target.lock:
        for _ in range(_MOST_ROUNDS):
            current = _current(store, target, name, study)
            period = store.whole(_NOT_PUBLISHED).in_force().get(study)
            run_id = period.run_id if period else None
            try:
                if period and signers:
                    _require_signers(store, period, signers)
                if _is_up_to_date(target, current, period):
                    return Published(study, run_id, target.where(name), changed)
                pointer = _write_set(store, target, period) if period else _nothing_in_force(store, study)
            except QxflowError as error:
                if _retracted(store, target, name, current):
                    error.args = (
                        f"{error} {target.where(name)} now names no run, as its run was withdrawn.",
                    )
                raise
            if store.whole(_NOT_PUBLISHED).in_force().get(study) == period:
                target.write(name, _as_json(pointer))
                changed = True
    raise StoreError(f"{target.where(name)} kept changing while it was being published. Publish again.")


def _current(store: Store, target: Backend, name: str, study: str) -> dict[str, Any]:
    """Read what is published. An older copy of the store, or another store, must not replace that."""
    try:
        current = json.loads(target.read(name) or "{}")
        theirs, line = current.get("study", study), current.get("ledger_hash")
    except (ValueError, AttributeError):
        return {"run_id": "unreadable"}
    if theirs != study:
        raise StudyError(f"{target.where(name)} belongs to the study {theirs!r}. Rename one of the two.")
    if line and all(entry["hash"] != line for entry in reversed(store.ledger.whole(_NOT_PUBLISHED))):
        raise StudyError(
            f"{target.where(name)} rests on a ledger line that {store.address} lacks, so this is another "
            "store or an older copy. If it should take over, delete that file and publish again."
        )
    return current


def _is_up_to_date(target: Backend, current: dict[str, Any], period: Period | None) -> bool:
    if not period:
        return current.get("run_id") is None
    files = current.get("files")
    if not (isinstance(files, dict) and files and _about(period).items() <= current.items()):
        return False
    folder = f"{folder_of(period.study)}/{period.run_id}"
    return all(
        re.fullmatch(r"\w[\w.-]*", name)
        and hashlib.sha256(target.read(f"{folder}/{name}") or b"").hexdigest() == digest
        for name, digest in files.items()
    )


def _about(period: Period) -> dict[str, Any]:
    decisions = [*period.approvals, *filter(None, [period.withdrawal])]
    shown = ("by", "time", "reason", "despite", "key")
    return {
        "format_version": RUN_FORMAT,
        "study": period.study,
        "run_id": period.run_id,
        "in_force_since": period.start,
        "approvals": [{key: line[key] for key in shown if key in line} for line in period.approvals],
        "ledger_hash": max(decisions, key=lambda decision: decision["sequence"])["hash"],
    }


def _write_set(store: Store, target: Backend, period: Period) -> dict[str, Any]:
    """Write a run's exports, and give the content of a `current.json` that points to them."""
    if problems := damage_to(store, period.run_id):
        raise StoreError(f"Run {period.run_id} is damaged, and is not published: {problems[0]}")
    run, files = store.open(period.run_id), {}
    for name, content in exported_files(run, FORMATS):
        files[name] = hashlib.sha256(content).hexdigest()
        if target.read(place := f"{folder_of(period.study)}/{run.id}/{name}") != content:
            target.write(place, content)
    facts = {"synthetic": run.manifest["synthetic"], "verdict": run.manifest.get("verdict")}
    return _about(period) | facts | {"manifest_sha256": run.manifest_sha256, "files": files}


def _nothing_in_force(store: Store, study: str) -> dict[str, Any]:
    last = store.ledger.whole(_NOT_PUBLISHED)[-1]["hash"]
    return {"format_version": RUN_FORMAT, "study": study, "run_id": None, "ledger_hash": last, "files": {}}


def _retracted(store: Store, target: Backend, name: str, current: dict[str, Any]) -> bool:
    """Where the run before cannot be published, no run is better than one whose approval was withdrawn."""
    run = store.whole(_NOT_PUBLISHED).runs.get(str(current.get("run_id")))
    if not run or run["decision"] in ("in force", "replaced"):
        return False
    target.write(name, _as_json(_nothing_in_force(store, run["name"])))
    return True


def _require_signers(store: Store, period: Period, signers: Path) -> None:
    """The decisions that put this run in force vouch for every line before them. Enough of them must hold."""
    numbers = {decision["sequence"] for decision in (*period.approvals, period.withdrawal) if decision}
    entries = store.ledger.whole(_NOT_PUBLISHED)
    lines = [entry for entry in entries if entry["sequence"] in numbers]
    problems, vouched = signature_problems(store, signers, lines, store.replay(entries))
    approvers = {name for name, line in vouched if line["event"] == "approved"}
    withdrawal_holds = not period.withdrawal or any(line["event"] == "rejected" for _, line in vouched)
    if problems and (len(approvers) < period.needed or not withdrawal_holds):
        raise StudyError(f"Run {period.run_id} is not published. {problems[0]}")


def _as_json(value: dict[str, Any]) -> bytes:
    return f"{json.dumps(value, indent=2)}\n".encode()
