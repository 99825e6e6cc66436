"""What a stage hands back: tables, and remarks for the reader."""

import io
import json
import zipfile
from dataclasses import asdict, dataclass
from typing import Self

import pyarrow as pa

from qxflow.data_contracts.outputs.tables import Tables
from qxflow.models.remarks import Remark


@dataclass(frozen=True)
class Outcome:
    """`partial` says that something did not converge and was not projected."""

    tables: Tables
    remarks: tuple[Remark, ...] = ()
    partial: bool = False

    def to_bytes(self) -> bytes:
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            archive.writestr("remarks.json", json.dumps([asdict(remark) for remark in self.remarks]))
            for name, table in self.tables.items():
                sink, options = (
                    pa.BufferOutputStream(),
                    pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False),
                )
                with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
                    writer.write_table(table)
                archive.writestr(name, sink.getvalue().to_pybytes())
        return packed.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            remarks, *names = archive.namelist()
            tables = {name: pa.ipc.open_stream(archive.read(name)).read_all() for name in names}
            return cls(tables, tuple(Remark(**remark) for remark in json.loads(archive.read(remarks))))
