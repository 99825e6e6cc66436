"""An append-only, hash-chained record of every run and approval.

Each line holds the hash of the line before. `ledger.head` names the last line, so that lines cut from the
end are noticed too.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from qxflow.store.files import (
    FORMAT_VERSION,
    StoreError,
    move_durably,
    now,
    require_readable_format,
    user,
    write_durably,
)

Entry = dict[str, Any]
_START: Entry = {"sequence": 0, "hash": "0" * 64}
_KEYS = ("format_version", "sequence", "time", "user", "run_id", "previous")
_KEYS_OF = {"started": ["name", "kind"], "approved": ["by", "reason"]}


def _line(entry: Entry) -> bytes:
    return json.dumps(entry, sort_keys=True, separators=(",", ":")).encode() + b"\n"


def _hash(entry: Entry) -> str:
    return hashlib.sha256(_line({key: value for key, value in entry.items() if key != "hash"})).hexdigest()


def _head_of(entry: Entry) -> bytes:
    return _line(
        {
            "format_version": entry.get("format_version", 1),
            "sequence": entry["sequence"],
            "hash": entry["hash"],
        }
    )


class Ledger:
    def __init__(self, store: Path) -> None:
        self.path, self.head = store / "ledger.jsonl", store / "ledger.head"
        self.lock = FileLock(store / "ledger.lock")

    @contextmanager
    def steady(self) -> Iterator[None]:
        """Hold writers off. A read-only store cannot be locked, and needs no lock."""
        with ExitStack() as stack:
            if self.path.exists():
                with suppress(OSError):
                    stack.enter_context(self.lock)
            yield

    def read(self) -> tuple[list[Entry], list[str]]:
        """The intact entries, and what is wrong with the others."""
        with self.steady():
            try:
                head, content = (
                    path.read_bytes() if path.exists() else None for path in (self.head, self.path)
                )
            except OSError as error:
                raise StoreError(f"Cannot read {error.filename}: {error.strerror}.") from None
        entries, problems, taken = [], [], set()
        previous: Entry | None = _START
        for number, line in enumerate((content or b"").splitlines(keepends=True), start=1):
            entry = _intact(line)
            if entry is None:
                problems.append(f"ledger.jsonl line {number} was changed.")
            else:
                require_readable_format(entry["format_version"], self.path)
                if previous and (entry["previous"], entry["sequence"]) != (
                    previous["hash"],
                    previous["sequence"] + 1,
                ):
                    problems.append(
                        f"ledger.jsonl line {number} does not follow the line before: one was removed or "
                        "moved."
                    )
                step = (entry["run_id"], entry["event"] == "started", entry["event"] == "approved" and number)
                if step in taken:
                    problems.append(f"ledger.jsonl line {number} starts or ends a run for the second time.")
                else:
                    entries.append(entry)
                taken.add(step)
            previous = entry
        # A crash can leave the head a line behind, but never ahead.
        if (head or content) and not any(head == _head_of(entry) for entry in [*reversed(entries), _START]):
            lost = (
                "ledger.jsonl is missing."
                if content is None
                else "ledger.head is missing."
                if head is None
                else None
            )
            problems.append(
                lost
                or "ledger.head names a line that ledger.jsonl lacks: the end was cut, or one was changed."
            )
        return entries, problems

    def append(
        self, event: str, run_id: str, signed: Callable[[Entry], Entry] | None = None, **details: Any
    ) -> Entry:
        """`signed` adds to the line once its place and time are known."""
        with self.lock:
            entries, problems = self.read()
            if problems:
                raise StoreError(
                    f"The ledger of {self.path.parent} is damaged, so nothing more is written to it: "
                    f"{problems[0]} Restore the store from a backup, or use a new one."
                )
            last = entries[-1] if entries else _START
            if not entries:
                self._move_head(_START)
            entry = {
                "format_version": FORMAT_VERSION,
                "sequence": last["sequence"] + 1,
                "time": now(),
                "user": user(),
            }
            entry |= {"event": event, "run_id": run_id, "previous": last["hash"], **details}
            entry |= signed(entry) if signed else {}
            entry["hash"] = _hash(entry)
            self._write(_line(entry))
            with suppress(OSError):  # the line stands; the next one brings the head along
                self._move_head(entry)
            return entry

    def _write(self, line: bytes) -> None:
        with self.path.open("ab", buffering=0) as file:
            size = file.tell()
            try:
                while line:
                    line = line[file.write(line) :]
                os.fsync(file.fileno())
            except BaseException:
                file.truncate(size)
                raise

    def _move_head(self, entry: Entry) -> None:
        scratch = self.path.parent / "staging" / "ledger.head"
        scratch.parent.mkdir(exist_ok=True)
        write_durably(scratch, _head_of(entry))
        move_durably(scratch, self.head)


def _intact(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)
        whole = {*_KEYS, *_KEYS_OF.get(entry["event"], ["details"])} <= entry.keys()
        return entry if whole and line == _line(entry) and entry["hash"] == _hash(entry) else None
    except (ValueError, TypeError, KeyError, AttributeError):
        return None
