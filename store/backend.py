"""Where a store's files live. Nothing above this seam knows whether that is a folder or a bucket."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from filelock import BaseFileLock

HEAD = "ledger.head"


@dataclass(frozen=True)
class RawLedger:
    """A ledger's bytes, unchecked. None stands for what is missing."""

    head: bytes | None
    lines: bytes | None
    # What the backend itself can tell is wrong.
    problems: list[str] = field(default_factory=list)


class Backend(ABC):
    """The files of a store, or of a publication, by their names below it with forward slashes."""

    # The folder's absolute path, or the URL.
    address: str
    # What messages call the ledger.
    ledger_name: str
    # On this machine: the runs in the making, and the lock that its processes share.
    staging: Path
    lock: BaseFileLock
    # Writers that share no lock leave the files of a run that died, and keep signatures in the ledger alone.
    is_remote: bool

    @abstractmethod
    def where(self, name: str) -> str:
        """Give a file's path or URL."""

    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """Give a file as the store itself holds it now, or None if it is missing."""

    @abstractmethod
    def write(self, name: str, content: bytes) -> None:
        """Write a file so that a reader finds all of it or none."""

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """List the files in and below a folder."""

    @abstractmethod
    def holds(self, name: str, sha256: str, size: int) -> bool:
        """Say whether a file is there and, as far as that is quick to tell, has this content."""

    @abstractmethod
    def local_copy(self, name: str, sha256: str) -> Path:
        """Give the place on this machine of a file that never changes. The caller checks its content."""

    @abstractmethod
    def read_ledger(self, afresh: bool) -> RawLedger:
        """Give the ledger. Unless `afresh`, lines that were read before need not be fetched again."""

    @abstractmethod
    def add_line(self, sequence: int, line: bytes, signature_files: Mapping[str, bytes]) -> bool:
        """Add a line to the ledger. False means that another writer took that place first."""

    @abstractmethod
    def put_ledger(self, lines: Sequence[bytes], known: int, head: bytes) -> None:
        """Extend a ledger that holds the first `known` of these lines, so that no reader takes a part."""

    @abstractmethod
    def before_commit(self, staged: Path, run_id: str) -> None:
        """Do what must precede a run's line in the ledger."""

    @abstractmethod
    def after_commit(self, staged: Path, run_id: str) -> None:
        """Do what follows a run's line in the ledger. A later command repeats it if it was cut short."""

    def require_safe_appends(self) -> None:  # noqa: B027 (a folder has its lock)
        """Refuse a place in which two writers could lose each other's lines."""

    def ledger_is_whole(self, lines: bytes) -> None:  # noqa: B027 (only a bucket has a use for it)
        """Hear that these lines passed every check."""

    def conflict_copies(self) -> dict[str, bytes]:
        """Give the copies of the ledger that a synced folder has made, by name."""
        return {}

    def run_folders(self) -> set[str]:
        """List what `runs/` holds, where that takes no request."""
        return set()

    def steady(self) -> AbstractContextManager[object]:
        """Hold writers off, where a reader could otherwise see half of a change."""
        return nullcontext()

    def name_of(self, path: Path) -> str | None:
        """Give the name in the store of a path on this machine, or None if it lies outside."""
        return None
