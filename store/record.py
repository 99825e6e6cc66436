"""A manifest with its tables, in memory or on disk."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from qxflow._errors import StudyError, suggest
from qxflow.store import line_ends
from qxflow.store.files import StoreError, require_readable_format, sha256_of
from qxflow.store.manifest import InputEntry, Manifest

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

    def __init__(self, path: Path, manifest_sha256: str) -> None:
        self.path, self.id = path, path.name
        super().__init__(json.loads(self.checked("manifest.json", manifest_sha256)), {})
        require_readable_format(self.manifest["format_version"], path)

    @property
    def names(self) -> list[str]:
        return list(self.manifest["tables"])

    def checked(self, name: str, sha256: str) -> bytes:
        try:
            content = (self.path / name).read_bytes()
        except OSError as error:
            raise StoreError(
                f"Cannot read {self.path / name}: {error.strerror}. Run: qxflow verify"
            ) from None
        if hashlib.sha256(content).hexdigest() != sha256:
            self._refuse_if_converted(self.path / name, sha256)
            raise StoreError(f"{self.path / name} was changed after the run. Restore it from a backup.")
        return content

    def _refuse_if_converted(self, path: Path, sha256: str) -> None:
        if path.is_file() and line_ends.as_recorded(path.read_bytes(), sha256):
            raise StoreError(line_ends.conversion(str(path), self.path.parent.parent))

    def _load(self, name: str) -> pa.Table:
        import pyarrow as pa
        import pyarrow.parquet as pq

        content = self.checked(f"{name}.parquet", self.manifest["tables"][name]["sha256"])
        return pq.ParquetFile(pa.BufferReader(content)).read().replace_schema_metadata(None)

    def snapshots(self) -> list[tuple[InputEntry, Path]]:
        """Each input's entry in the manifest, and the store's copy of it."""
        found = [
            (entry, self.path.parent.parent / "inputs" / entry["sha256"]) for entry in self.manifest["inputs"]
        ]
        for entry, path in found:
            if not path.is_file() or sha256_of(path) != entry["sha256"]:
                self._refuse_if_converted(path, entry["sha256"])
                raise StoreError(
                    f"The snapshot of {entry['name']} is missing or changed: {path}. Restore it from a "
                    "backup."
                )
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
