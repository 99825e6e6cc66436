"""Results of costly stages, kept by the hash of what went in, and the ledger lines of buckets.

The cache lives outside every store: it is no part of the record, and losing it costs only time.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from qxflow.data_contracts.places import require_local

MOST_BYTES = 10**9


def folder() -> Path | None:
    chosen = os.environ.get("QXFLOW_CACHE", "")
    if chosen == "off":
        return None
    require_local(chosen, "QXFLOW_CACHE")
    return Path(chosen) if chosen else user_cache_path("qxflow")


def path_of(key: str) -> Path | None:
    """Give an entry's file, or None if the cache is off."""
    return place / f"{key}.entry" if (place := folder()) else None


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def recall(key: str) -> bytes | None:
    """The entry, unless it is absent, damaged or another key's."""
    if path := path_of(key):
        with suppress(OSError):
            stored = path.read_bytes()
            if stored[:32] == _seal(key, stored[32:]):
                path.touch()
                return stored[32:]
    return None


def remember(key: str, content: bytes) -> None:
    """Keep an entry, if that can be done."""
    if not (path := path_of(key)):
        return
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        handle, scratch = tempfile.mkstemp(suffix=".entry", dir=path.parent)
        with os.fdopen(handle, "wb") as file:
            file.write(_seal(key, content) + content)
        Path(scratch).replace(path)
        prune(path.parent.glob("*.entry"))


def prune(files: Iterable[Path]) -> None:
    """Delete the files that were used longest ago, until the rest fit the cache's limit."""
    total = 0
    with suppress(OSError):
        for status, path in sorted(
            ((path.stat(), path) for path in files), key=lambda pair: -pair[0].st_mtime
        ):
            total += status.st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)
