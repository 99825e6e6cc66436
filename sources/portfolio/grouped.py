"""What the store keeps of personal data: grouped points and cells, as Parquet."""

import json
from collections.abc import Sequence
from dataclasses import asdict, fields
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from qxflow.data_contracts.inputs.control_totals import ControlTotals
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import Members
from qxflow.data_contracts.study.portfolio import Spouses
from qxflow.models.columns import constant
from qxflow.models.portfolio.points import PRODUCTS, SEXES, UNSTATED, Points

# What only some files of members need.
_OPTIONAL = ("issued", "ruled_age", "ruled_share", "squares", "cubes")


def _packed(
    table: pa.Table, findings: Sequence[Finding], totals: Sequence[ControlTotals], **about: object
) -> bytes:
    """The findings and control totals go along, as a rerun cannot make them again."""
    about |= {"findings": list(map(asdict, findings)), "control_totals": list(map(asdict, totals))}
    sink = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata({"qxflow": json.dumps(about)}), sink)
    return sink.getvalue().to_pybytes()


def _unpacked(content: bytes, findings: list[Finding]) -> tuple[pa.Table, dict[str, Any]]:
    table = pq.ParquetFile(pa.BufferReader(content)).read()
    about = json.loads(table.schema.metadata[b"qxflow"])
    findings += [Finding(**finding) for finding in about["findings"]]
    return table.replace_schema_metadata(None), about


def control_totals_in(content: bytes) -> tuple[ControlTotals, ...]:
    """Those of the original file. The earliest runs have none."""
    about = json.loads(pq.read_schema(pa.BufferReader(content)).metadata[b"qxflow"])
    return tuple(ControlTotals(**totals) for totals in about.get("control_totals", ()))


def _words(groups: Sequence[str]) -> dict[str, Sequence[str]]:
    return {"sex": SEXES, "spouse_sex": SEXES, "product": PRODUCTS, "group": ("", *groups)}


def pack_members(members: Members, findings: Sequence[Finding], totals: Sequence[ControlTotals]) -> bytes:
    columns: dict[str, Any] = {
        name: np.ascontiguousarray(values)
        for name, values in members.points.columns().items()
        if name not in UNSTATED or (values != UNSTATED[name]).any()
    }
    columns |= {name: pa.array(words).take(columns[name]) for name, words in _words(members.groups).items()}
    for prefix, born in (("", members.born), ("spouse_", members.spouse_born)):
        ages = columns[f"{prefix}age"].astype(np.int64)
        columns |= {
            f"{prefix}age": pa.array(ages, mask=born),
            f"{prefix}birth_year": pa.array(-ages, mask=~born),
        }
    if members.start_years is not None:
        columns["start_year"] = members.start_years
    columns |= {name: values for name in _OPTIONAL if (values := getattr(members, name)) is not None}
    about: dict[str, object] = {"groups": members.groups}
    about |= {"phase": members.phase} if members.phase else {}
    about |= (
        {"class_columns": members.class_columns, "classes": members.classes} if members.class_columns else {}
    )
    about |= {"spouse_rule": members.spouse_rule.model_dump()} if members.spouse_rule else {}
    table = pa.table(columns | {"members": members.counts, "older": members.older})
    return _packed(table, findings, totals, **about)


def unpack_members(name: str, content: bytes, findings: list[Finding]) -> Members:
    table, about = _unpacked(content, findings)
    columns, born = {name: table[name].to_numpy() for name in table.column_names}, []
    for key, words in _words(about["groups"]).items():
        columns[key] = pc.index_in(table[key], pa.array(words)).to_numpy().astype(np.int64)
    for prefix in ("", "spouse_"):
        born.append(np.isnan(columns[f"{prefix}age"]))
        columns[f"{prefix}age"] = np.where(
            born[-1], -columns[f"{prefix}birth_year"], columns[f"{prefix}age"]
        ).astype(float)
    columns = {name: constant(value, len(table)) for name, value in UNSTATED.items()} | columns
    points = Points(**{field.name: columns[field.name] for field in fields(Points)})
    return Members(
        name,
        points,
        born[0],
        born[1],
        tuple(about["groups"]),
        columns["members"],
        columns["older"],
        start_years=columns.get("start_year"),
        phase=about.get("phase", 0),
        class_columns=tuple(about.get("class_columns", ())),
        classes=tuple(map(tuple, about.get("classes", [()]))),
        spouse_rule=Spouses(**about["spouse_rule"]) if "spouse_rule" in about else None,
        **{name: columns.get(name) for name in _OPTIONAL},
    )


def pack_cells(
    cells: pa.Table, period: tuple[date, date], findings: Sequence[Finding], totals: Sequence[ControlTotals]
) -> bytes:
    return _packed(cells, findings, totals, period=list(map(str, period)))


def unpack_cells(content: bytes, findings: list[Finding]) -> tuple[pa.Table, tuple[date, date]]:
    cells, about = _unpacked(content, findings)
    first, last = map(date.fromisoformat, about["period"])
    return cells, (first, last)
