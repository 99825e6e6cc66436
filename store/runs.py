"""A store of runs: find them, and tidy up after one that died."""

import logging
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from qxflow._errors import StudyError, listing, suggest
from qxflow.data_contracts.places import require_local
from qxflow.store.files import StoreError, move_durably
from qxflow.store.ledger import Entry, Ledger
from qxflow.store.record import StoredRun

STORED = ("complete", "partial")
Summary = dict[str, Any]
_RUN_ID = re.compile(r"\d{8}-\d{6}-\d{6}-[0-9a-f]{4}")


def chosen_store(path: str | Path | None = None) -> str | Path:
    """The store as the user wrote it, in an argument or in the environment."""
    return path or os.environ.get("QXFLOW_STORE") or "qxflow-store"


def _log_warning(text: str) -> None:
    logging.getLogger("qxflow").warning("Warning: %s", text)


def _summaries(entries: list[Entry]) -> list[Summary]:
    runs: dict[str, Summary] = {}
    for entry in entries:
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


def _by_approval(history: list[Summary]) -> list[Summary]:
    return sorted(
        (run for run in history if run["approvals"]), key=lambda run: run["approvals"][-1]["sequence"]
    )


class Store:
    """The ledger decides what exists: a run is stored once its line is written, and its folder follows."""

    def __init__(self, path: str | Path | None = None, warn: Callable[[str], None] = _log_warning) -> None:
        require_local(chosen_store(path), "The store" if path else "QXFLOW_STORE")
        self.path, self.warn = Path(chosen_store(path)).expanduser().resolve(), warn
        self.runs, self.inputs, self.staging = (self.path / name for name in ("runs", "inputs", "staging"))
        self.ledger = Ledger(self.path)

    def history(self) -> list[Summary]:
        """Every run, failed ones too, in the order they ended. It leaves out the ledger's damaged lines."""
        return _summaries(self.ledger.read()[0])

    def _whole_history(self, sought: str) -> list[Summary]:
        """The history to choose a last run from. A lost line would pass the choice to an earlier run."""
        consequence = f"qxflow cannot tell which run is {sought}"
        with self.ledger.steady():
            history = _summaries(self.ledger.whole(consequence))
            folders = {path.name for path in self.runs.glob("*") if _RUN_ID.fullmatch(path.name)}
        if unlisted := sorted(folders - {run["run_id"] for run in history}):
            lack = f"ledger.jsonl lacks runs whose folders are in the store: {listing(unlisted, 3)}."
            if not history:
                raise self.ledger.refusal(consequence, f"{lack} Restore the ledger from a backup.")
            self.warn(f"{lack} If it is an older copy, another run may be {sought}. Run: qxflow verify")
        return history

    def summary(self, reference: str) -> Summary:
        """`reference` is an id, a unique prefix, "latest" (to store tables) or "approved" (most recently).

        "latest:NAME" and "approved:NAME" look at one study alone.
        """
        self.recover()
        word, colon, name = reference.partition(":")
        if word in ("latest", "approved"):
            return self._last(word, name if colon else None)
        return self._identified(reference)

    def _last(self, word: str, name: str | None) -> Summary:
        history = self._whole_history(repr(word))
        stored = [run for run in history if run["status"] in STORED]
        studies = sorted({run["name"] for run in stored})
        if studies and name is not None and name not in studies:
            raise StudyError(f"{self.path} has no stored run of a study {name!r}. {suggest(name, studies)}")
        candidates = stored if word == "latest" else _by_approval(stored)
        if not (found := [run for run in candidates if name in (None, run["name"])]):
            raise self._absence(word if name is None else f"{word}:{name}", history)
        if name is None and len(studies) > 1:
            taken = found[-1]["name"]
            self.warn(
                f'{word!r} took a run of the study "{taken}", and the store has {len(studies)} studies: '
                f"{listing(studies)}. To choose one, write {word}:NAME, as in "
                f'"{word}:{taken}".'
            )
        return found[-1]

    def _identified(self, prefix: str) -> Summary:
        """An id means the same run whatever became of other lines, so damage to those is only warned of."""
        entries, problems = self.ledger.read()
        history = _summaries(entries)
        found = [run for run in history if prefix and run["run_id"].startswith(prefix)]
        if len(found) > 1:
            raise StudyError(
                f"{prefix!r} fits {len(found)} runs: {listing([r['run_id'] for r in found], 4)}. Give "
                "more of the id."
            )
        if problems and (not found or found[0]["status"] == "running"):
            raise self.ledger.refusal(f"qxflow cannot tell what became of run {prefix!r}", problems[0])
        if not found:
            raise self._absence(prefix, history)
        if problems:
            self.warn(f"The ledger is damaged, so this run's approvals may be incomplete. {problems[0]}")
        return found[0]

    def _absence(self, reference: str, history: list[Summary]) -> StudyError:
        return StudyError(
            f"There is no stored run {reference!r} in {self.path}. List the runs with: qxflow runs"
            if history
            else f"There are no runs in {self.path}. Choose the store with --store, or make a run first."
        )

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
        history = self._whole_history("the one approved last")
        approved = [run for run in _by_approval(history) if run["name"] == name]
        return self.open_summary(approved[-1]) if approved else None

    def last_like(self, name: str, fingerprint: str | None) -> StoredRun | None:
        """The study's last projection, if it has that fingerprint. Sweep members and reruns do not count."""
        own = [
            run
            for run in self._whole_history("the study's last")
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
            entries = self.ledger.whole("no run can be settled")
            events = [entry["event"] for entry in entries if entry["run_id"] == run_id]
            if set(events) & set(STORED):
                if staged.is_dir():
                    move_durably(staged, self.runs / run_id)
                return
            shutil.rmtree(staged, ignore_errors=True)  # first, to make room on a full disk
            if events == ["started"]:
                self.ledger.append(event, run_id, details={"error": error})
