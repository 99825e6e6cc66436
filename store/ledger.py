"""An append-only, hash-chained record of every run and decision.

Each line holds the hash of the line before. `ledger.head` names the last line, so that lines cut from the
end are noticed too.
"""

import hashlib
import json
import random
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from qxflow.store import line_ends
from qxflow.store.backend import HEAD, Backend
from qxflow.store.files import FORMAT_VERSION, StoreError, now, require_readable_format, user, writing

Entry = dict[str, Any]
# Given a new line with its place and time, and the lines before: more facts for it, and its signature's
# files.
Finish = Callable[[Entry, list[Entry]], tuple[Entry, Mapping[str, bytes]]]
DECISIONS = ("approved", "rejected", "policy")
_START: Entry = {"sequence": 0, "hash": "0" * 64}
_KEYS = ("format_version", "sequence", "time", "user", "run_id", "previous")
_KEYS_OF = {
    "started": ["name", "kind"],
    "approved": ["by", "reason"],
    "rejected": ["by", "reason", "details"],
    "policy": ["by", "details"],
}
# A reader of format 1 would overlook these, so it must refuse them. It does so for any line with `details`.
_FORMAT_OF = dict.fromkeys(("rejected", "policy"), FORMAT_VERSION)
_MOST_TRIES = 200
_canonical = json.JSONEncoder(sort_keys=True, separators=(",", ":")).encode


class LedgerError(StoreError):
    """The ledger is damaged, so it cannot say what was run or approved last."""

    exit_code = 2


def line_of(entry: Entry) -> bytes:
    return _canonical(entry).encode() + b"\n"


def hash_of(entry: Entry) -> str:
    return hashlib.sha256(line_of({key: value for key, value in entry.items() if key != "hash"})).hexdigest()


def head_of(entry: Entry) -> bytes:
    version = entry.get("format_version", 1)
    return line_of({"format_version": version, "sequence": entry["sequence"], "hash": entry["hash"]})


def _step(event: str, run_id: str) -> tuple[str, bool] | None:
    """A run starts once and ends once. Decisions may repeat."""
    return None if event in DECISIONS else (run_id, event == "started")


@dataclass(frozen=True)
class _Checked:
    """Lines that passed, so that a second reading need only check what follows them."""

    lines: bytes = b""
    entries: list[Entry] = field(default_factory=list)
    steps: dict[tuple[str, bool], Entry] = field(default_factory=dict)


class Ledger:
    def __init__(self, backend: Backend) -> None:
        self.backend, self._checked = backend, _Checked()

    def read(self, afresh: bool = False) -> tuple[list[Entry], list[str]]:
        """Give the intact entries, and what is wrong with the others. `afresh` trusts no cache."""
        raw, name = self.backend.read_ledger(afresh), self.backend.ledger_name
        head, content = (text and text.replace(b"\r\n", b"\n") for text in (raw.head, raw.lines))
        entries, problems = self._parse(content or b"")
        # A crash can leave the head some lines behind, but never ahead.
        if (head or content) and not any(head == head_of(entry) for entry in [*reversed(entries), _START]):
            missing = name if content is None else HEAD if head is None else None
            cut = f"{HEAD} names a line that {name} lacks: the end was cut, or one was changed."
            problems.append(f"{missing} is missing." if missing else cut)
        problems = [f"{problem} Restore the ledger from a backup." for problem in problems] or raw.problems
        stored = {HEAD: raw.head, name: raw.lines}
        if converted := [file for file, text in stored.items() if text and b"\r\n" in text]:
            problems.insert(0, line_ends.conversion(" and ".join(converted), self.backend.address))
        if not problems:
            self.backend.ledger_is_whole(content or b"")
        forks = [
            f"{copy} is a conflict copy of the ledger, as a synced folder makes when two machines write at "
            f"once. ledger.jsonl lacks {count} of its lines. Keep the one that is the record as "
            "ledger.jsonl, with its ledger.head, and move the other out of the store. Then repeat the runs "
            "and approvals that only the other holds."
            for copy, count in self._copies(entries).items()
            if count
        ]
        return entries, forks + problems

    def _parse(self, content: bytes) -> tuple[list[Entry], list[str]]:
        known = self._checked if content.startswith(self._checked.lines) else _Checked()
        entries, steps, problems = list(known.entries), dict(known.steps), []
        previous: Entry | None = entries[-1] if entries else _START
        fresh = content[len(known.lines) :].splitlines(keepends=True)
        for number, line in enumerate(fresh, start=len(entries) + 1):
            entry, fault = _intact(line), ""
            if entry is None:
                fault = "was changed."
            else:
                require_readable_format(entry["format_version"], self.backend.address)
                link = entry["previous"], entry["sequence"]
                if previous and link != (previous["hash"], previous["sequence"] + 1):
                    fault = "does not follow the line before: one was removed or moved."
                if (step := _step(entry["event"], entry["run_id"])) in steps:
                    fault = fault or "starts or ends a run for the second time."
                else:
                    entries.append(entry)
                    steps |= {step: entry} if step else {}
            if fault:
                problems.append(f"{self.backend.ledger_name} line {number} {fault}")
            previous = entry
        if not problems:
            self._checked = _Checked(content, list(entries), steps)
        return entries, problems

    def whole(self, consequence: str, afresh: bool = False) -> list[Entry]:
        """Give every entry. If the ledger is damaged, the error says what follows from that."""
        entries, problems = self.read(afresh)
        if problems:
            raise self.refusal(consequence, problems[0])
        return entries

    def refusal(self, consequence: str, problem: str) -> LedgerError:
        problem = problem.replace("the ledger", "The ledger", 1) if problem.startswith("the ") else problem
        return LedgerError(f"The ledger of {self.backend.address} is damaged, so {consequence}. {problem}")

    def spare_copies(self, entries: list[Entry]) -> list[str]:
        """Give a sentence on each conflict copy that holds nothing new, and so leaves the ledger usable."""
        return [
            f"{name} is a copy of part of the ledger, as a synced folder makes after a conflict. It holds no "
            "line that ledger.jsonl lacks. Move it out of the store."
            for name, count in self._copies(entries).items()
            if not count
        ]

    def _copies(self, entries: list[Entry]) -> dict[str, int]:
        """Each conflict copy's name, and how many of its entries are not among these."""
        counts = {}
        for name, content in self.backend.conflict_copies().items():
            copied = (_intact(line + b"\n") for line in content.splitlines())
            hashes = {entry["hash"] for entry in copied if entry}
            counts[name] = len(hashes - {entry["hash"] for entry in entries})
        return counts

    def mend_line_ends(self) -> list[str]:
        """Give the files that it changed. No line that qxflow writes holds a carriage return."""
        mended = []
        with self.backend.steady():
            for name in ("ledger.jsonl", HEAD):
                if b"\r\n" in (content := self.backend.read(name) or b""):
                    self.backend.write(name, content.replace(b"\r\n", b"\n"))
                    mended.append(name)
        return mended

    def append(self, event: str, run_id: str, finish: Finish | None = None, **facts: Any) -> Entry:
        """Add a line, and give it. If the run has started or ended already, give the line that says so.

        Where another writer takes the place first, it reads that line and tries again, `finish` included.
        """
        with writing(self.backend.address), self.backend.lock:
            for tries in range(_MOST_TRIES):
                entries = self.whole("nothing more is written to it")
                if (step := _step(event, run_id)) and step in self._checked.steps:
                    return self._checked.steps[step]
                last = entries[-1] if entries else _START
                entry = {
                    "format_version": _FORMAT_OF.get(event, 1),
                    "sequence": last["sequence"] + 1,
                    "id": secrets.token_hex(8),
                    "time": now(),
                    "user": user(),
                }
                entry |= {"event": event, "run_id": run_id, "previous": last["hash"], **facts}
                more, files = finish(entry, entries) if finish else ({}, {})
                entry |= more
                entry["hash"] = hash_of(entry)
                self.backend.require_safe_appends()
                if not entries:
                    self.backend.write(HEAD, head_of(_START))
                if self.backend.add_line(entry["sequence"], line_of(entry), files):
                    with suppress(StoreError):  # the line stands; the next one brings the head along
                        self.backend.write(HEAD, head_of(entry))
                    return entry
                time.sleep(random.uniform(0, min(0.02 * 2**tries, 0.5)))
        raise StoreError(f"Others kept writing to {self.backend.address}, and nothing was added. Try again.")


def _intact(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)
        whole = {*_KEYS, *_KEYS_OF.get(entry["event"], ["details"])} <= entry.keys()
        return entry if whole and line == line_of(entry) and entry["hash"] == hash_of(entry) else None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None
