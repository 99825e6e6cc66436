"""A store of runs: find them, and tidy up after one that died."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from qxflow._errors import StudyError, listing
from qxflow.store.files import StoreError, move_durably
from qxflow.store.ledger import Entry, Ledger
from qxflow.store.record import StoredRun

STORED = ("complete", "partial")
Summary = dict[str, Any]


def _by_approval(history: list[Summary]) -> list[Summary]:
    return sorted(
        (run for run in history if run["approvals"]), key=lambda run: run["approvals"][-1]["sequence"]
    )


class Store:
    """The ledger decides what exists: a run is stored once its line is written, and its folder follows."""

    def __init__(self, path: str | Path | None = None) -> None:
        self.path = Path(path or os.environ.get("QXFLOW_STORE") or "qxflow-store").expanduser().resolve()
        self.runs, self.inputs, self.staging = (self.path / name for name in ("runs", "inputs", "staging"))
        self.ledger = Ledger(self.path)

    def history(self) -> list[Summary]:
        """Every run, failed ones too, in the order they ended."""
        runs: dict[str, Summary] = {}
        for entry in self.ledger.read()[0]:
            run = runs.setdefault(
                entry["run_id"], {"run_id": entry["run_id"], "status": "running", "approvals": []}
            )
            if entry["event"] == "started":
                run |= {
                    "name": entry["name"],
                    "kind": entry["kind"],
                    "started": entry["time"],
                    "user": entry["user"],
                }
            elif entry["event"] == "approved":
                shown = ("by", "user", "time", "reason", "despite", "sequence", "key", "hash")
                own = {"own_run": run.get("user") in (entry["user"], entry["by"])}
                run["approvals"].append({key: entry[key] for key in shown if key in entry} | own)
            else:
                run |= {"status": entry["event"], "finished": entry["time"], **entry["details"]}
                runs[entry["run_id"]] = runs.pop(entry["run_id"])
        return list(runs.values())

    def summary(self, reference: str) -> Summary:
        """`reference` is an id, a unique prefix, "latest" (to store tables) or "approved" (most recently)."""
        self.recover()
        history = self.history()
        if not history:
            raise StudyError(
                f"There are no runs in {self.path}. Choose the store with --store, or make a run first."
            )
        if reference == "latest":
            found = [run for run in history if run["status"] in STORED][-1:]
        elif reference == "approved":
            found = _by_approval(history)[-1:]
        else:
            found = [run for run in history if reference and run["run_id"].startswith(reference)]
        if len(found) > 1:
            raise StudyError(
                f"{reference!r} fits {len(found)} runs: {listing([r['run_id'] for r in found], 4)}. Give "
                "more of the id."
            )
        if not found:
            raise StudyError(
                f"There is no stored run {reference!r} in {self.path}. List the runs with: qxflow runs"
            )
        return found[0]

    def open(self, reference: str) -> StoredRun:
        return self.open_summary(self.summary(reference))

    def open_summary(self, run: Summary) -> StoredRun:
        if run["status"] not in STORED:
            instead = (
                f"Use {run['same_as']}, which it matched."
                if "same_as" in run
                else f"See: qxflow show {run['run_id']}"
            )
            raise StudyError(f"Run {run['run_id']} has no tables: its status is {run['status']}. {instead}")
        return StoredRun(self.runs / run["run_id"], run["manifest_sha256"])

    def last_approved(self, name: str) -> StoredRun | None:
        approved = [run for run in _by_approval(self.history()) if run.get("name") == name]
        return self.open_summary(approved[-1]) if approved else None

    def last_like(self, name: str, fingerprint: str | None) -> StoredRun | None:
        """The study's last projection, if it has that fingerprint. Sweep members and reruns do not count."""
        own = [
            run
            for run in self.history()
            if run["status"] in STORED and (run["name"], run["kind"]) == (name, "projection")
            if not (run["parent"] or run["rerun_of"])
        ]
        return (
            self.open_summary(own[-1])
            if own and fingerprint and own[-1]["fingerprint"] == fingerprint
            else None
        )

    def approval_files(self, approval: Entry) -> tuple[Path, Path]:
        """The signed statement, and its signature."""
        stem = f"line-{approval['sequence']}.txt"
        return self.path / "approvals" / stem, self.path / "approvals" / f"{stem}.sig"

    def recover(self) -> None:
        """Settle the runs whose process is gone. A store that cannot be written is left as it is."""
        with suppress(OSError, StoreError):
            for folder in sorted(path for path in self.staging.glob("*") if path.is_dir()):
                with self.ledger.lock, suppress(Timeout):
                    if folder.is_dir():
                        with FileLock(folder / "alive.lock", timeout=0):
                            self.settle(folder.name, "interrupted", "The process ended without a word.")
                        shutil.rmtree(folder, ignore_errors=True)

    def settle(self, run_id: str, event: str, error: str) -> None:
        """Finish moving a run that the ledger holds. Otherwise discard its files and record `event`."""
        staged = self.staging / run_id / "run"
        with self.ledger.lock:
            entries, problems = self.ledger.read()
            if problems:
                raise StoreError(problems[0])
            events = [entry["event"] for entry in entries if entry["run_id"] == run_id]
            if set(events) & set(STORED):
                if staged.is_dir():
                    move_durably(staged, self.runs / run_id)
                return
            shutil.rmtree(staged, ignore_errors=True)  # first, to make room on a full disk
            if events == ["started"]:
                self.ledger.append(event, run_id, details={"error": error})
