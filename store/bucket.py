"""A store in a bucket. Each ledger line is an object that only one writer can create, so there is no lock."""

import gzip
import hashlib
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from qxflow._errors import QxflowError, StudyError
from qxflow.data_contracts.places import home_folder
from qxflow.sources.buckets import Bucket
from qxflow.store import cache
from qxflow.store.backend import HEAD, Backend, RawLedger
from qxflow.store.files import StoreError, in_parallel, sha256_of, writing

_PROBE = "create-only.probe"
# All lines so far in one object, written anew after every so many, for a machine that has read none yet.
_DIGEST, _DIGEST_LINES = "ledger.digest.gz", 32
# Beyond so many new lines, the listing says which there are. A damaged head may name any number.
_MOST_GUESSED = 1000


def _line_name(sequence: int) -> str:
    return f"ledger/{sequence:012d}.json"


@contextmanager
def _as_store_error() -> Iterator[None]:
    try:
        yield
    except QxflowError as error:
        fault = StoreError(str(error))
        fault.exit_code = error.exit_code
        raise fault from None


class BucketBackend(Backend):
    """Nothing is ever deleted, so the bucket's own policy may deny that."""

    ledger_name, is_remote = "the ledger", True

    def __init__(self, url: str) -> None:
        self.address, self._bucket = url, Bucket(url)
        self._key = f"ledger-{hashlib.sha256(self._bucket.identity.encode()).hexdigest()[:24]}"
        mine = Path("buckets", self._key.removeprefix("ledger-"))
        self.staging, self.lock = home_folder() / mine / "staging", FileLock(home_folder() / mine / "lock")
        self._copies = (cache.folder() or home_folder()) / mine / "copies"
        self._known: bytes | None = None
        self._probed = self._pruned = False

    def where(self, name: str) -> str:
        return f"{self.address}/{name}"

    @_as_store_error()
    def read(self, name: str) -> bytes | None:
        return self._bucket.read(name)

    @_as_store_error()
    def write(self, name: str, content: bytes) -> None:
        self._bucket.write(name, content)

    @_as_store_error()
    def names(self, folder: str) -> list[str]:
        return sorted(self._bucket.sizes(folder))

    @_as_store_error()
    def holds(self, name: str, sha256: str, size: int) -> bool:
        return self._bucket.size(name) == size

    def local_copy(self, name: str, sha256: str) -> Path:
        path = self._copies / name
        if not path.resolve().is_relative_to(self._copies.resolve()):
            raise StoreError(f"{self.address} names a file outside itself. Run: qxflow verify")
        with suppress(OSError):
            if sha256_of(path) == sha256:
                os.utime(path)
                return path
        content = self.read(name)
        with writing(self._copies):
            path.unlink(missing_ok=True)
            if content is not None:
                self._make_room()
                path.parent.mkdir(parents=True, exist_ok=True)
                (scratch := self._copies / secrets.token_hex(8)).write_bytes(content)
                scratch.replace(path)
        return path

    def _make_room(self) -> None:
        self._copies.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not self._pruned:
            self._pruned = True
            cache.prune(path for path in self._copies.rglob("*") if path.is_file())

    def read_ledger(self, afresh: bool) -> RawLedger:
        head = self.read(HEAD)  # first, so that it cannot be ahead of the lines
        named = re.search(rb'"sequence":(\d{1,12})', head or b"")
        last = int(named[1]) if named else 0
        if self._known is None:
            self._known = cache.recall(self._key) or b""
        start = b"" if afresh else self._start(last)
        lines, problems = start + b"".join(self._lines_after(start.count(b"\n"), last, afresh)), []
        if not lines.startswith(self._known):
            if lines.partition(b"\n")[0] == self._known.partition(b"\n")[0]:
                problems.append(
                    "It no longer holds all the lines that this machine has read there: it was cut or "
                    "rewritten. Restore it from a backup. If an older copy was put back on purpose, delete "
                    f"{cache.path_of(self._key) or 'nothing, and give the command again'}."
                )
            else:  # another store has taken its place
                self.ledger_is_whole(b"")
        return RawLedger(head, lines or None, problems)

    def _start(self, last: int) -> bytes:
        """Give first lines that need no fetching. Only the last is checked, as its hash covers the rest."""

        def digest() -> bytes:
            with suppress(OSError, EOFError, zlib.error):
                return gzip.decompress(self.read(_DIGEST) or b"")
            return b""

        known = self._known or b""
        ways: list[Callable[[], bytes]] = [digest] if last > known.count(b"\n") + _DIGEST_LINES else []
        for way in (*ways, lambda: known):
            if lines := way():
                final = lines[lines.rfind(b"\n", 0, -1) + 1 :]
                if self.read(_line_name(lines.count(b"\n"))) == final:
                    return lines
        return b""

    def _lines_after(self, known: int, last: int, afresh: bool) -> list[bytes]:
        numbers: Sequence[int] = range(known + 1, last + 1)
        if afresh or len(numbers) > _MOST_GUESSED:
            listed = (re.fullmatch(r"ledger/(\d{12})\.json", name) for name in self.names("ledger"))
            numbers = [number for name in listed if name and (number := int(name[1])) > known]
        lines = list(filter(None, in_parallel(self.read, map(_line_name, numbers))))
        following = max(numbers, default=known) + 1
        while line := self.read(_line_name(following)):  # the head may lag
            lines.append(line)
            following += 1
        return lines

    def ledger_is_whole(self, lines: bytes) -> None:
        if lines != self._known:
            self._known = lines
            cache.remember(self._key, lines)

    def require_safe_appends(self) -> None:
        """Refuse a server that lets a second writer replace an object, as it would lose lines in silence."""
        if self._probed:
            return
        note = b"qxflow writes this twice, to see that the server refuses the second write.\n"
        with _as_store_error():
            replaces = self._bucket.create(_PROBE, note) and self._bucket.create(_PROBE, note)
        if replaces:
            raise StudyError(
                f"The server of {self.address} does not enforce create-only writes, so two people at once "
                "could lose each other's runs. Use a server that honours If-None-Match, or a folder."
            )
        self._probed = True

    def _create(self, sequence: int, line: bytes) -> bool:
        """The line has an id of its own, so reading it back tells a lost reply from another writer."""
        with _as_store_error():
            return self._bucket.create(_line_name(sequence), line) or self.read(_line_name(sequence)) == line

    def add_line(self, sequence: int, line: bytes, signature_files: Mapping[str, bytes]) -> bool:
        try:
            created = self._create(sequence, line)
        except StoreError as error:
            if error.exit_code == 1:
                error.args = (f"{error} The line may have reached the ledger, so look first: qxflow runs",)
            raise
        if created:
            self.ledger_is_whole(lines := (self._known or b"") + line)
            if sequence % _DIGEST_LINES == 0:
                self._write_digest(lines)
        return created

    def _write_digest(self, lines: bytes) -> None:
        with suppress(StoreError):  # it only saves requests
            self.write(_DIGEST, gzip.compress(lines, 1))

    def put_ledger(self, lines: Sequence[bytes], known: int, head: bytes) -> None:
        self.write(HEAD, head)  # until its line is there too, the ledger counts as cut and is not used
        numbers = range(known + 1, len(lines) + 1)
        if not all(in_parallel(lambda number: self._create(number, lines[number - 1]), numbers)):
            raise StoreError(
                f"Somebody else wrote to {self.address} during the copy. Copy to an empty place."
            )
        self._write_digest(b"".join(lines))

    def before_commit(self, staged: Path, run_id: str) -> None:
        def send(path: Path) -> None:
            self.write(f"runs/{run_id}/{path.relative_to(staged).as_posix()}", path.read_bytes())

        in_parallel(send, (path for path in staged.rglob("*") if path.is_file()))

    def after_commit(self, staged: Path, run_id: str) -> None:
        with suppress(OSError):  # what is not kept is fetched again
            self._make_room()
            shutil.copytree(staged, self._copies / "runs" / run_id, dirs_exist_ok=True)

    def name_of(self, path: Path) -> str | None:
        return path.relative_to(self._copies).as_posix() if path.is_relative_to(self._copies) else None
