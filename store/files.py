"""Durable writes, checksums, and who is writing when."""

import getpass
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

from qxflow._errors import QxflowError
from qxflow.sources.moving import move

# Raise this, and add a migration, whenever a stored file changes in a way that older readers would misread.
FORMAT_VERSION = 2
# A file states the oldest format that describes it. Format 2 added two kinds of ledger line, and no more.
RUN_FORMAT = 1
Item = TypeVar("Item")
Answer = TypeVar("Answer")


class StoreError(QxflowError):
    """The store cannot be written, or is damaged."""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_durably(path: Path, content: bytes) -> str:
    """Write and flush to the disk. Returns the checksum."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return hashlib.sha256(content).hexdigest()


def move_durably(source: Path, target: Path) -> None:
    move(source, target)
    with suppress(OSError):  # not every system can flush a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def in_parallel(work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """Do work that waits on a disk or a server, several items at a time. The first error stops the rest."""
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(work, items))


@contextmanager
def writing(where: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Cannot write to {where}: {error.strerror or error}. Check its free space and permissions, or "
            "choose another place. What it held before is unchanged."
        ) from None


def require_readable_format(version: object, what: object) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise StoreError(
            f"{what} has format {version}, and this qxflow reads up to {FORMAT_VERSION}. Upgrade qxflow."
        )
