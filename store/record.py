"""A manifest with its tables, in memory or in a store."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from qxflow._errors import StudyError, suggest
from qxflow.store import line_ends
from qxflow.store.backend import Backend
from qxflow.store.files import StoreError, in_parallel, require_readable_format, sha256_of
from qxflow.store.manifest import InputEntry, Manifest, run_files

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


class Record:
    def __init__(self, manifest: Manifest, tables: Mapping[str, pa.Table]) -> None:
        self.manifest, self._tables = manifest, tables

    @property
    def names(self) -> list[str]:
        return list(self._tables)

    def arrow(self, name: str) -> pa.Table:
        if name not in self.names:
            raise StudyError(f"This run has no table {name!r}. {suggest(name, self.names)}")
        return self._load(name)

    def _load(self, name: str) -> pa.Table:
        return self._tables[name]

    def frame(self, name: str) -> pd.DataFrame:
        return self.arrow(name).to_pandas()


class StoredRun(Record):
    """Whatever is read is first held against its checksum."""

    def __init__(self, backend: Backend, run_id: str, manifest_sha256: str) -> None:
        self.id, self.manifest_sha256, self._backend = run_id, manifest_sha256, backend
        super().__init__(json.loads(self.checked("manifest.json", manifest_sha256)), {})
        require_readable_format(self.manifest["format_version"], self.where(""))

    @property
    def names(self) -> list[str]:
        return list(self.manifest["tables"])

    def where(self, name: str) -> str:
        """Give the path or the URL of one of the run's files, or with "" that of its folder."""
        return self._backend.where(f"runs/{self.id}/{name}".rstrip("/"))

    @property
    def path(self) -> Path:
        """The run's folder on this machine. From a bucket, all its files are fetched into the cache."""
        files = run_files(self.manifest) if self._backend.is_remote else {}
        in_parallel(lambda name: self.checked(name, files[name]), files)
        return self._local("manifest.json", self.manifest_sha256).parent

    @property
    def report_path(self) -> Path:
        """The report's file on this machine."""
        return self._local("report.html", self.manifest["report_sha256"])

    def _local(self, name: str, sha256: str) -> Path:
        return self._backend.local_copy(f"runs/{self.id}/{name}", sha256)

    def checked(self, name: str, sha256: str) -> bytes:
        try:
            content = self._local(name, sha256).read_bytes()
        except OSError as error:
            raise StoreError(
                f"Cannot read {self.where(name)}: {error.strerror}. Run: qxflow verify"
            ) from None
        if hashlib.sha256(content).hexdigest() != sha256:
            self._refuse_if_converted(content, sha256, self.where(name))
            raise StoreError(f"{self.where(name)} was changed after the run. Restore it from a backup.")
        return content

    def _refuse_if_converted(self, content: bytes, sha256: str, where: str) -> None:
        if line_ends.as_recorded(content, sha256):
            raise StoreError(line_ends.conversion(where, self._backend.address))

    def _load(self, name: str) -> pa.Table:
        import pyarrow as pa
        import pyarrow.parquet as pq

        content = self.checked(f"{name}.parquet", self.manifest["tables"][name]["sha256"])
        return pq.ParquetFile(pa.BufferReader(content)).read().replace_schema_metadata(None)

    def snapshots(self) -> list[tuple[InputEntry, Path]]:
        """Each input's entry in the manifest, and the store's copy of it."""
        found = []
        for entry in self.manifest["inputs"]:
            name, sha256 = f"inputs/{entry['sha256']}", entry["sha256"]
            path, where = self._backend.local_copy(name, sha256), self._backend.where(name)
            if not path.is_file() or sha256_of(path) != sha256:
                self._refuse_if_converted(path.read_bytes() if path.is_file() else b"", sha256, where)
                raise StoreError(
                    f"The snapshot of {entry['name']} is missing or changed: {where}. Restore it from a "
                    "backup."
                )
            found.append((entry, path))
        return found


def parquet_bytes(table: pa.Table, metadata: Mapping[str, str]) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    sink = pa.BufferOutputStream()
    # A dictionary of floating-point values costs time and saves nothing.
    keys = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pq.write_table(
        table.replace_schema_metadata(dict(metadata)), sink, use_dictionary=keys, compression="snappy"
    )
    return sink.getvalue().to_pybytes()
