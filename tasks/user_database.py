"""Read what a user's own Prefect database holds, without touching it."""

import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from cryptography.fernet import Fernet, InvalidToken
from prefect.settings import get_current_settings


@contextmanager
def copy_of_database() -> Iterator[sqlite3.Connection]:
    """Even a reader changes the files of an SQLite database, so a copy is read. It may be empty."""
    url = get_current_settings().server.database.connection_url
    scheme, _, path = (url.get_secret_value() if url else "").partition(":///")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for ending in ("", "-wal") if scheme.startswith("sqlite") else ():
            with suppress(OSError):
                shutil.copyfile(path.partition("?")[0] + ending, Path(scratch, f"copy{ending}"))
        with closing(sqlite3.connect(Path(scratch, "copy"))) as database:
            database.row_factory = sqlite3.Row
            yield database


def saved_block(kind: str, name: str) -> dict[str, Any] | None:
    query = (
        "select data from block_document join block_type on block_type.id = block_type_id "
        "where slug = ? and block_document.name = ?"
    )
    with copy_of_database() as database, suppress(sqlite3.Error, InvalidToken, ValueError, TypeError):
        (sealed,) = database.execute(query, [kind, name]).fetchone()
        if not (key := os.environ.get("PREFECT_SERVER_ENCRYPTION_KEY")):
            (kept,) = database.execute(
                "select value from configuration where key = 'ENCRYPTION_KEY'"
            ).fetchone()
            key = json.loads(kept)["fernet_key"]
        return json.loads(Fernet(key).decrypt(json.loads(sealed)))
    return None
