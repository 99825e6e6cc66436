"""One run in the making. It ends as a whole folder with a ledger line, or as a ledger line alone."""

from __future__ import annotations

import hashlib
import json
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from qxflow._errors import DataError, QxflowError
from qxflow.store.files import (
    RUN_FORMAT,
    StoreError,
    now,
    write_durably,
    writing,
)
from qxflow.store.ledger import Entry
from qxflow.store.manifest import Manifest, TableEntry
from qxflow.store.record import StoredRun, parquet_bytes
from qxflow.store.runs import Store

if TYPE_CHECKING:
    import pyarrow as pa

    from qxflow.store.ssh import PrivateKey


class CancelledError(QxflowError):
    exit_code = 130


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, QxflowError) else f"{type(error).__name__}: {error}"


class Attempt:
    """With a `key`, the run is signed as its maker's."""

    def __init__(self, store: Store, key: PrivateKey | None = None) -> None:
        self.store, self.key, self.started = store, key, now()
        self.id = f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{secrets.token_hex(2)}"
        self.folder = store.backend.staging / self.id / "run"

    def snapshot(self, origin: Path | bytes, sha256: str, size: int) -> None:
        """Keep a copy of an input, unless the store has it."""
        if self.store.backend.holds(name := f"inputs/{sha256}", sha256, size):
            return
        try:
            content = origin if isinstance(origin, bytes) else origin.read_bytes()
        except OSError:
            content = b""
        if hashlib.sha256(content).hexdigest() != sha256:
            raise DataError(f"{origin!s} changed while it was being read. Run again once it is complete.")
        self.store.backend.write(name, content)

    def write_tables(self, tables: Mapping[str, pa.Table]) -> dict[str, TableEntry]:
        written: dict[str, TableEntry] = {}
        for name, table in tables.items():
            content = parquet_bytes(table, {"qxflow.format_version": str(RUN_FORMAT), "qxflow.table": name})
            with writing(self.store.backend.staging.parent):
                written[name] = {
                    "sha256": write_durably(self.folder / f"{name}.parquet", content),
                    "rows": len(table),
                }
        return written

    def write_json(self, place: str, value: object) -> str:
        """Write a file at this place in the run's folder, and give its hash."""
        with writing(self.store.backend.staging.parent):
            (self.folder / place).parent.mkdir(exist_ok=True)
            return write_durably(self.folder / place, f"{json.dumps(value, indent=2)}\n".encode())

    def commit(self, manifest: Manifest, report: str) -> StoredRun:
        with writing(self.store.backend.staging.parent):
            report_sha256 = write_durably(self.folder / "report.html", report.encode(errors="replace"))
            manifest = manifest | {"report_sha256": report_sha256, "finished": now()}
            checksum = write_durably(
                self.folder / "manifest.json", f"{json.dumps(manifest, indent=2)}\n".encode()
            )
            details = {key: manifest.get(key) for key in ("parent", "rerun_of", "fingerprint", "verdict")}
            details |= {"n_warnings": len(manifest["warnings"]), "needs_review": bool(manifest.get("review"))}
            backend, status = self.store.backend, manifest["status"]
            backend.before_commit(self.folder, self.id)
            with backend.lock:
                details["manifest_sha256"] = checksum
                line = self.store.ledger.append(status, self.id, self._signed, details=details)
                if line["event"] != status:
                    raise StoreError(f"Run {self.id} was taken for dead meanwhile. Run it again.")
                backend.after_commit(self.folder, self.id)
                shutil.rmtree(self.folder, ignore_errors=True)
        return StoredRun(backend, self.id, checksum)

    def _signed(self, entry: Entry, _: list[Entry]) -> tuple[Entry, dict[str, bytes]]:
        if not self.key:
            return {}, {}
        from qxflow.store.signatures import signed

        return signed(entry, entry["details"]["manifest_sha256"], self.key), {}

    def record_unchanged(self, same_as: str, warnings: list[str]) -> None:
        doubts = {"warnings": warnings, "n_warnings": len(warnings)} if warnings else {}
        self.store.ledger.append("unchanged", self.id, details={"same_as": same_as} | doubts)


@contextmanager
def attempt(store: Store, name: str, kind: str, key: PrivateKey | None = None) -> Iterator[Attempt]:
    """The lock is held while the process lives, so later commands can tell a dead run from a slow one."""
    store.recover()
    run = Attempt(store, key)
    alive = FileLock(run.folder.parent / "alive.lock", thread_local=False)
    event, error = "failed", "The run ended without a result."
    try:
        with writing(store.backend.staging.parent):
            store.backend.staging.mkdir(parents=True, exist_ok=True)
            with store.backend.lock:
                run.folder.mkdir(parents=True)
                alive.acquire()
                store.ledger.append("started", run.id, name=name, kind=kind)
        yield run
    except Exception as failure:
        event, error = "interrupted" if isinstance(failure, CancelledError) else "failed", cause_of(failure)
        raise
    except BaseException:
        event, error = "interrupted", "Stopped by Ctrl-C or a signal."
        raise
    finally:
        # If this cannot be written now, the folder stays and the next command settles it.
        with suppress(OSError, StoreError):
            if alive.is_locked:
                with store.backend.lock:
                    store.settle(run.id, event, error[:2000])
                    alive.release()
                    shutil.rmtree(run.folder.parent, ignore_errors=True)
        alive.release()
