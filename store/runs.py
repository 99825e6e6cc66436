"""A store of runs: find them, and tidy up after one that died."""

import json
import logging
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from filelock import FileLock, Timeout

from qxflow._errors import StudyError, listing, suggest
from qxflow.store.address import backend_at, chosen_store
from qxflow.store.files import StoreError
from qxflow.store.history import STORED, History, Summary
from qxflow.store.ledger import Entry, Ledger
from qxflow.store.record import StoredRun

# Marks a store that `qxflow pack` wrote, and lists the runs that were left out of it.
PACK = "pack.json"
_RUN_ID = re.compile(r"\d{8}-\d{6}-\d{6}-[0-9a-f]{4}")


def _log_warning(text: str) -> None:
    logging.getLogger("qxflow").warning("Warning: %s", text)


class Store:
    """The ledger decides what exists: a run is stored once its line is written."""

    def __init__(self, address: str | Path | None = None, warn: Callable[[str], None] = _log_warning) -> None:
        self.backend = backend_at(chosen_store(address), "The store" if address else "QXFLOW_STORE")
        self.address, self.ledger, self.warn = self.backend.address, Ledger(self.backend), warn
        self._replayed: tuple[object, History] = None, History()
        if self.backend.is_remote and os.path.exists(mistaken := Path(self.address, "ledger.jsonl")):  # noqa: PTH110
            warn(
                f"An earlier version took {self.address} for the folder {mistaken.parent.absolute()}. To get "
                "its runs into the bucket, give that whole path as the store of: qxflow copy"
            )

    def replay(self, entries: list[Entry]) -> History:
        """Give what these lines add up to. The result is shared, and must not be changed."""
        state, replayed = (len(entries), entries[-1]["hash"] if entries else ""), self._replayed
        if state != replayed[0]:
            replayed = self._replayed = state, History.of(entries)
        return replayed[1]

    def read(self, afresh: bool = False) -> tuple[History, list[str]]:
        """Give the history of the ledger's intact lines, and what is wrong with the others."""
        entries, problems = self.ledger.read(afresh)
        history = self.replay(entries)
        return history, problems or history.problems

    def history(self) -> list[Summary]:
        """List every run, failed ones too, in the order they ended. Damaged lines are left out."""
        return list(self.read()[0].runs.values())

    def whole(self, consequence: str, afresh: bool = False) -> History:
        """Give the history to choose a last run from. A lost line would pass the choice to an earlier run."""
        with self.backend.steady():
            history, problems = self.read(afresh)
            unlisted = sorted(filter(_RUN_ID.fullmatch, self.backend.run_folders() - history.runs.keys()))
        if problems:
            raise self.ledger.refusal(consequence, problems[0])
        if unlisted:
            lack = f"ledger.jsonl lacks runs whose folders are in the store: {listing(unlisted, 3)}."
            if not history.runs:
                raise self.ledger.refusal(consequence, f"{lack} Restore the ledger from a backup.")
            self.warn(f"{lack} If it is an older copy, a later run may be overlooked. Run: qxflow verify")
        return history

    @cached_property
    def left_out(self) -> frozenset[str]:
        """The runs that the ledger has and a pack does not hold. Of any other store there are none."""
        try:
            return frozenset(json.loads(self.backend.read(PACK) or '{"left_out": []}')["left_out"])
        except (ValueError, KeyError, TypeError):
            raise StoreError(f"{self.backend.where(PACK)} is damaged. Unpack the zip again.") from None

    def summary(self, reference: str) -> Summary:
        """`reference` is an id, a unique prefix, "latest" (to store tables) or "approved" (and in force).

        "latest:NAME" and "approved:NAME" look at one study alone.
        """
        self.recover()
        word, colon, name = reference.partition(":")
        if word in ("latest", "approved"):
            return self._last(word, name if colon else None)
        return self._identified(reference)

    def _last(self, word: str, name: str | None) -> Summary:
        history = self.whole(f"qxflow cannot tell which run is {word!r}")
        stored = [run for run in history.runs.values() if run["status"] in STORED]
        studies = sorted({run["name"] for run in stored})
        if studies and name is not None and name not in studies:
            raise StudyError(
                f"{self.address} has no stored run of a study {name!r}. {suggest(name, studies)}"
            )
        if word == "latest":
            candidates = [run for run in stored if run["run_id"] not in self.left_out]
        else:
            candidates = [history.runs[period.run_id] for period in history.in_force().values()]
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
        history, problems = self.read()
        found = [run for run_id, run in history.runs.items() if prefix and run_id.startswith(prefix)]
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

    def _absence(self, reference: str, history: History) -> StudyError:
        return StudyError(
            f"There is no stored run {reference!r} in {self.address}. List the runs with: qxflow runs"
            if history.runs
            else f"There are no runs in {self.address}. Choose the store with --store, or make a run first."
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
        if run["run_id"] in self.left_out:
            raise StudyError(
                f"This is a pack, which does not hold run {run['run_id']}. Ask for a pack of that."
            )
        return StoredRun(self.backend, run["run_id"], run["manifest_sha256"])

    def last_approved(self, name: str) -> StoredRun | None:
        """Open the run that is in force for a study."""
        history = self.whole("qxflow cannot tell which run is the one approved last")
        period = history.in_force().get(name)
        return self.open_summary(history.runs[period.run_id]) if period else None

    def last_like(self, name: str, fingerprint: str | None) -> StoredRun | None:
        """The study's last projection, if it has that fingerprint. Sweep members and reruns do not count."""
        projections = [
            run
            for run in self.whole("qxflow cannot tell which run is the study's last").runs.values()
            if run["status"] in STORED and (run["name"], run["kind"]) == (name, "projection")
            if not (run["parent"] or run["rerun_of"])
        ]
        is_like = projections and fingerprint and projections[-1]["fingerprint"] == fingerprint
        return self.open_summary(projections[-1]) if is_like else None

    def recover(self) -> None:
        """Settle this machine's runs whose process is gone. A store that cannot be written is left alone."""
        with suppress(OSError, StoreError):
            for folder in sorted(path for path in self.backend.staging.glob("*") if path.is_dir()):
                with self.backend.lock, suppress(Timeout):
                    if folder.is_dir():
                        with FileLock(folder / "alive.lock", timeout=0):
                            self.settle(folder.name, "interrupted", "The process ended without a word.")
                        shutil.rmtree(folder, ignore_errors=True)

    def settle(self, run_id: str, event: str, error: str) -> None:
        """Finish the commit of a run that the ledger holds, or else discard its files and record `event`."""
        staged = self.backend.staging / run_id / "run"
        with self.backend.lock:
            entries = self.ledger.whole("no run can be settled")
            events = [entry["event"] for entry in entries if entry["run_id"] == run_id]
            if set(events) & set(STORED):
                if staged.is_dir():
                    self.backend.after_commit(staged, run_id)
                return
            shutil.rmtree(staged, ignore_errors=True)  # first, to make room on a full disk
            if events == ["started"]:
                self.ledger.append(event, run_id, details={"error": error})
