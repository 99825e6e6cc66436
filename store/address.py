"""From what a user writes to the folder or the bucket that it means."""

import os
from pathlib import Path

from qxflow.data_contracts.places import bucket_url
from qxflow.store.backend import Backend
from qxflow.store.folder import FolderBackend


def chosen_store(address: str | Path | None = None) -> str | Path:
    """Give the store as the user wrote it, in an argument or in the environment."""
    return address or os.environ.get("QXFLOW_STORE") or "qxflow-store"


def backend_at(address: str | Path, what: str, hidden: bool = False) -> Backend:
    """Open a folder or a bucket. With `hidden`, a folder's working files have names that start with a dot."""
    if url := bucket_url(address, what):
        from qxflow.store.bucket import BucketBackend

        return BucketBackend(url)
    path = Path(address).expanduser().resolve()
    return FolderBackend(path, ".qxflow", ".qxflow/lock") if hidden else FolderBackend(path)
