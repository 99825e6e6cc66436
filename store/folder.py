"""A store in a folder. Its ledger is one file, and writers take turns by a lock."""

import os
import re
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from qxflow.store.backend import HEAD, Backend, RawLedger
from qxflow.store.files import StoreError, move_durably, sha256_of, write_durably, writing

# Each service that syncs folders has its own mark, in the user's language, and puts it around the name.
_COPY = re.compile(r"(?!\.).*ledger.*(\.jsonl|\.head)( ?\(.*\)| \d+|.*conflict.*)?", re.IGNORECASE)


class FolderBackend(Backend):
    """`scratch` names the folder in which files are written before they are moved into place."""

    ledger_name, is_remote = "ledger.jsonl", False

    def __init__(self, path: Path, scratch: str = "staging", lock: str = "ledger.lock") -> None:
        self.path, self.address = path, str(path)
        self.staging, self.lock = path / scratch, FileLock(path / lock)

    def where(self, name: str) -> str:
        return str(self.path / name)

    def read(self, name: str) -> bytes | None:
        try:
            return (self.path / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise StoreError(f"Cannot read {self.path / name}: {error.strerror}.") from None

    def write(self, name: str, content: bytes) -> None:
        target, scratch = self.path / name, self.staging / f"{secrets.token_hex(8)}.partial"
        with writing(self.path):
            try:
                for folder in (self.staging, target.parent):
                    folder.mkdir(parents=True, exist_ok=True)
                write_durably(scratch, content)
                with suppress(FileNotFoundError):
                    scratch.chmod(target.stat().st_mode)
                move_durably(scratch, target)
            finally:
                scratch.unlink(missing_ok=True)

    def names(self, folder: str) -> list[str]:
        return sorted(
            Path(parent, name).relative_to(self.path).as_posix()
            for parent, _, names in os.walk(self.path / folder)
            for name in names
        )

    def holds(self, name: str, sha256: str, size: int) -> bool:
        return (self.path / name).is_file() and sha256_of(self.path / name) == sha256

    def local_copy(self, name: str, sha256: str) -> Path:
        return self.path / name

    def read_ledger(self, afresh: bool) -> RawLedger:
        with self.steady():
            return RawLedger(self.read(HEAD), self.read(self.ledger_name))

    def add_line(self, sequence: int, line: bytes, signature_files: Mapping[str, bytes]) -> bool:
        for name, content in signature_files.items():
            self.write(name, content)
        with (self.path / self.ledger_name).open("ab", buffering=0) as file:
            size = file.tell()
            try:
                while line:
                    line = line[file.write(line) :]
                os.fsync(file.fileno())
            except BaseException:
                file.truncate(size)
                raise
        return True

    def put_ledger(self, lines: Sequence[bytes], known: int, head: bytes) -> None:
        self.write(self.ledger_name, b"".join(lines))
        self.write(HEAD, head)

    def before_commit(self, staged: Path, run_id: str) -> None:
        (self.path / "runs").mkdir(exist_ok=True)

    def after_commit(self, staged: Path, run_id: str) -> None:
        move_durably(staged, self.path / "runs" / run_id)

    def conflict_copies(self) -> dict[str, bytes]:
        return {
            path.name: self.read(path.name) or b""
            for path in sorted(self.path.glob("*"))
            if path.name not in (self.ledger_name, HEAD) and _COPY.fullmatch(path.name) and path.is_file()
        }

    def run_folders(self) -> set[str]:
        with suppress(OSError):
            return set(os.listdir(self.path / "runs"))  # noqa: PTH208 (a Path each is slow with thousands)
        return set()

    @contextmanager
    def steady(self) -> Iterator[None]:
        with ExitStack() as stack:
            if (self.path / self.ledger_name).exists():
                with suppress(OSError):  # a read-only store cannot be locked, and needs no lock
                    stack.enter_context(self.lock)
            yield

    def name_of(self, path: Path) -> str | None:
        return path.relative_to(self.path).as_posix() if path.is_relative_to(self.path) else None
