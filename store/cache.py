"""Results of costly stages, kept by the hash of what went in.

The cache lives outside every store: it is no part of the record, and losing it costs only time.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from qxflow.data_contracts.places import require_local

MOST_BYTES = 10**9


def _folder() -> Path | None:
    chosen = os.environ.get("QXFLOW_CACHE", "")
    if chosen == "off":
        return None
    require_local(chosen, "QXFLOW_CACHE")
    return Path(chosen) if chosen else user_cache_path("qxflow")


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def recall(key: str) -> bytes | None:
    """The entry, unless it is absent, damaged or another key's."""
    if folder := _folder():
        with suppress(OSError):
            path = folder / f"{key}.entry"
            stored = path.read_bytes()
            if stored[:32] == _seal(key, stored[32:]):
                path.touch()
                return stored[32:]
    return None


def remember(key: str, content: bytes) -> None:
    """Best effort. The entries used longest ago make room."""
    if not (folder := _folder()):
        return
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        handle, scratch = tempfile.mkstemp(suffix=".entry", dir=folder)
        with os.fdopen(handle, "wb") as file:
            file.write(_seal(key, content) + content)
        Path(scratch).replace(folder / f"{key}.entry")
        total = 0
        for status, path in sorted(
            ((p.stat(), p) for p in folder.glob("*.entry")), key=lambda e: -e[0].st_mtime
        ):
            total += status.st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)
