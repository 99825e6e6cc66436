"""Ask what a user's own Prefect database holds, without touching it."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from prefect.client.orchestration import SyncPrefectClient

from qxflow.flows.runtime.server import await_start, new_password, server_process, user_database

# Without these, the copy's automations would fire, and its secrets could not be read.
_NO_AUTOMATIONS = {"PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false"}
_KEYS = ("PREFECT_SERVER_ENCRYPTION_KEY", "ORION_ENCRYPTION_KEY")


@contextmanager
def client_on_a_copy() -> Iterator[SyncPrefectClient | None]:
    """Start a server on a copy of the database, as any server migrates its own. Without one, yield None."""
    if not (database := user_database()):
        yield None
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for ending in ("", "-wal"):
            with suppress(OSError):
                shutil.copyfile(f"{database}{ending}", Path(scratch, f"prefect.db{ending}"))
        password, keys = new_password(), {name: os.environ[name] for name in _KEYS if name in os.environ}
        with server_process(Path(scratch), None, password, _NO_AUTOMATIONS | keys) as (process, errors):
            advice = f"It ran on a copy of {database}. Check that this version of Prefect can open that."
            url = await_start(process, errors, advice)
            with SyncPrefectClient(url, auth_string=password, httpx_settings={"trust_env": False}) as client:
                yield client
