"""An append-only, hash-chained record of every run and approval.

Each line holds the hash of the line before. `ledger.head` names the last line, so that lines cut from the
end are noticed too.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from qxflow.store import line_ends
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
# Each service that syncs folders has its own mark, in the user's language, and puts it around the name.
_COPY = re.compile(r"(?!\.).*ledger.*(\.jsonl|\.head)( ?\(.*\)| \d+|.*conflict.*)?", re.IGNORECASE)


class LedgerError(StoreError):
    """The ledger is damaged, so it cannot say what was run or approved last."""

    exit_code = 2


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
            stored = {path: _content(path) for path in (self.head, self.path)}
        head, content = (text and text.replace(b"\r\n", b"\n") for text in stored.values())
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
        problems = [f"{problem} Restore the ledger from a backup." for problem in problems]
        if converted := [path.name for path, text in stored.items() if text and b"\r\n" in text]:
            problems.insert(0, line_ends.conversion(" and ".join(converted), self.path.parent))
        forks = [
            f"{name} is a conflict copy of the ledger, as a synced folder makes when two machines write at "
            f"once. ledger.jsonl lacks {count} of its lines. Keep the one that is the record as "
            "ledger.jsonl, with its ledger.head, and move the other out of the store. Then repeat the runs "
            "and approvals that only the other holds."
            for name, count in self._copies(entries).items()
            if count
        ]
        return entries, forks + problems

    def whole(self, consequence: str) -> list[Entry]:
        """Every entry. If the ledger is damaged, the error says what follows from that."""
        entries, problems = self.read()
        if problems:
            raise self.refusal(consequence, problems[0])
        return entries

    def refusal(self, consequence: str, problem: str) -> LedgerError:
        return LedgerError(f"The ledger of {self.path.parent} is damaged, so {consequence}. {problem}")

    def spare_copies(self, entries: list[Entry]) -> list[str]:
        """A sentence on each conflict copy that holds nothing new, and so leaves the ledger usable."""
        return [
            f"{name} is a copy of part of the ledger, as a synced folder makes after a conflict. It holds no "
            "line that ledger.jsonl lacks. Move it out of the store."
            for name, count in self._copies(entries).items()
            if not count
        ]

    def _copies(self, entries: list[Entry]) -> dict[str, int]:
        """Each conflict copy's name, and how many of its entries are not among these."""
        counts = {}
        for path in sorted(self.path.parent.glob("*")):
            if path not in (self.path, self.head) and _COPY.fullmatch(path.name) and path.is_file():
                copied = (_intact(line + b"\n") for line in (_content(path) or b"").splitlines())
                hashes = {entry["hash"] for entry in copied if entry}
                counts[path.name] = len(hashes - {entry["hash"] for entry in entries})
        return counts

    def mend_line_ends(self) -> list[Path]:
        """Returns the files that it changed. No line that qxflow writes holds a carriage return."""
        mended = []
        with self.steady():
            for path in (self.path, self.head):
                if b"\r\n" in (content := _content(path) or b""):
                    line_ends.put_back(path, content.replace(b"\r\n", b"\n"), self.path.parent)
                    mended.append(path)
        return mended

    def append(
        self, event: str, run_id: str, signed: Callable[[Entry], Entry] | None = None, **details: Any
    ) -> Entry:
        """`signed` adds to the line once its place and time are known."""
        with self.lock:
            entries = self.whole("nothing more is written to it")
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


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes() if path.exists() else None
    except OSError as error:
        raise StoreError(f"Cannot read {error.filename}: {error.strerror}.") from None


def _intact(line: bytes) -> Entry | None:
    try:
        entry = json.loads(line)
        whole = {*_KEYS, *_KEYS_OF.get(entry["event"], ["details"])} <= entry.keys()
        return entry if whole and line == _line(entry) and entry["hash"] == _hash(entry) else None
    except (ValueError, TypeError, KeyError, AttributeError):
        return None
