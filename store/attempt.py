"""One run in the making. It ends as a whole folder with a ledger line, or as a ledger line alone."""

from __future__ import annotations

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
    FORMAT_VERSION,
    StoreError,
    move_durably,
    now,
    sha256_of,
    write_durably,
    writing,
)
from qxflow.store.manifest import Manifest, TableEntry
from qxflow.store.record import StoredRun, parquet_bytes
from qxflow.store.runs import Store

if TYPE_CHECKING:
    import pyarrow as pa


class CancelledError(QxflowError):
    exit_code = 130


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, QxflowError) else f"{type(error).__name__}: {error}"


class Attempt:
    def __init__(self, store: Store) -> None:
        self.store, self.started = store, now()
        self.id = f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{secrets.token_hex(2)}"
        self.folder = store.staging / self.id / "run"

    def snapshot(self, path: Path, sha256: str, instead: bytes | None = None) -> None:
        target = self.store.inputs / sha256
        if target.is_file() and sha256_of(target) == sha256:
            return
        try:
            content = path.read_bytes() if instead is None else instead
        except OSError:
            content = b""
        with writing(self.store.path):
            scratch = self.folder / "input"
            if write_durably(scratch, content) != sha256:
                raise DataError(f"{path} changed while it was being read. Run again once it is complete.")
            move_durably(scratch, target)

    def write_tables(self, tables: Mapping[str, pa.Table]) -> dict[str, TableEntry]:
        written: dict[str, TableEntry] = {}
        for name, table in tables.items():
            content = parquet_bytes(
                table, {"qxflow.format_version": str(FORMAT_VERSION), "qxflow.table": name}
            )
            with writing(self.store.path):
                written[name] = {
                    "sha256": write_durably(self.folder / f"{name}.parquet", content),
                    "rows": len(table),
                }
        return written

    def write_json(self, place: str, value: object) -> str:
        """Write a file at this place in the run's folder, and give its hash."""
        with writing(self.store.path):
            (self.folder / place).parent.mkdir(exist_ok=True)
            return write_durably(self.folder / place, f"{json.dumps(value, indent=2)}\n".encode())

    def commit(self, manifest: Manifest, report: str) -> StoredRun:
        with writing(self.store.path):
            report_sha256 = write_durably(self.folder / "report.html", report.encode(errors="replace"))
            manifest = manifest | {"report_sha256": report_sha256, "finished": now()}
            checksum = write_durably(
                self.folder / "manifest.json", f"{json.dumps(manifest, indent=2)}\n".encode()
            )
            details = {key: manifest.get(key) for key in ("parent", "rerun_of", "fingerprint", "verdict")}
            details |= {"n_warnings": len(manifest["warnings"]), "needs_review": bool(manifest.get("review"))}
            with self.store.ledger.lock:
                self.store.ledger.append(
                    manifest["status"], self.id, details={**details, "manifest_sha256": checksum}
                )
                move_durably(self.folder, self.store.runs / self.id)
        return StoredRun(self.store.runs / self.id, checksum)

    def record_unchanged(self, same_as: str, warnings: list[str]) -> None:
        with writing(self.store.path):
            self.store.ledger.append(
                "unchanged",
                self.id,
                details={"same_as": same_as}
                | ({"warnings": warnings, "n_warnings": len(warnings)} if warnings else {}),
            )


@contextmanager
def attempt(store: Store, name: str, kind: str) -> Iterator[Attempt]:
    """The lock is held while the process lives, so later commands can tell a dead run from a slow one."""
    store.recover()
    run = Attempt(store)
    alive = FileLock(run.folder.parent / "alive.lock", thread_local=False)
    event, error = "failed", "The run ended without a result."
    try:
        with writing(store.path):
            for folder in (store.runs, store.inputs, store.staging):
                folder.mkdir(parents=True, exist_ok=True)
            with store.ledger.lock:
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
                with store.ledger.lock:
                    store.settle(run.id, event, error[:2000])
                    alive.release()
                    shutil.rmtree(run.folder.parent, ignore_errors=True)
        alive.release()
