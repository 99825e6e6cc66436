"""Read the files that a study names beside its national data, or a run's copies of them."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qxflow._errors import DataError
from qxflow.data_contracts import limits
from qxflow.data_contracts.inputs import user_suite
from qxflow.data_contracts.inputs.cells import Dataset, Input
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import Basis, BySex, Experience, Members, Portfolio
from qxflow.data_contracts.inputs.rules import collecting_contracts
from qxflow.data_contracts.places import is_url
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.portfolio import (
    BasisSection,
    ExperienceSection,
    TableFile,
    ValuationSection,
    Valuing,
)
from qxflow.data_contracts.text import decode
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.cash_flows import Terms
from qxflow.planning.study import Study
from qxflow.sources.files import InputFile, collect, from_query
from qxflow.sources.portfolio import grouped
from qxflow.sources.portfolio.curves import read_curve
from qxflow.sources.portfolio.opening import Kind, OpenFile, most_rows, of_data_frame, open_file
from qxflow.sources.portfolio.points import Factors, read_members
from qxflow.sources.portfolio.records import read_cells, tabulate
from qxflow.sources.portfolio.tables import read_excess, read_scale, read_table

# By study key: a run's copy, and the hash of the original if the copy is grouped.
Snapshots = Mapping[str, tuple[InputFile, str | None]]
BASIS_TABLES = ("table", "scale", "spouse_table", "widow_table")
Given: TypeAlias = TableFile | pd.DataFrame
ReadGrids = Callable[[OpenFile, str | None, list[Finding]], BySex]


def one_file(table_file: TableFile, kind: Kind = "table") -> InputFile:
    """Find the file, or run the query, that a study key names."""
    if table_file.sql and table_file.connection:
        return from_query(table_file.sql, table_file.connection, table_file.path, most_rows(kind))
    path = locate(table_file.path, Path.cwd())
    if not Path(path).is_dir():
        file = collect(path)[0]
        if file.name == path or not is_url(path):
            return file
    raise DataError(f"{path} is a folder. Name one file.")


def with_other_files(study: Study, dataset: Dataset, snapshots: Snapshots | None = None) -> Dataset:
    files, excess, portfolio = Files(snapshots), None, None
    if study.projection.excess and isinstance(size := study.projection.excess.size, TableFile):
        with files.opened("projection.excess.size", size) as file:
            excess = read_excess(file, files.findings)
    if study.basis or study.experience or study.valuation:
        basis = study.basis or BasisSection()
        tables = files.basis_tables({key: getattr(basis, key) for key in BASIS_TABLES}, "basis.")
        portfolio = Portfolio(
            Basis(basis, basis.population, **tables),
            files.experience(study.experience) if study.experience else None,
        )
        if valuation := study.valuation:
            portfolio = replace(
                portfolio,
                members=files.members(valuation, levels_of(portfolio.experience)),
                terms=files.terms(
                    valuation, study.outputs.interest if valuation.interest is None else valuation.interest
                ),
            )
    suite = files.text(user_suite.KEY, study.data.expectations) if study.data.expectations else None
    named = any("synthetic" in Path(file.name).name.lower() for file in files.inputs)
    named |= any(finding.check == "synthetic_column" for finding in files.findings)
    return replace(
        dataset,
        inputs=(*dataset.inputs, *files.inputs),
        findings=(*dataset.findings, *dict.fromkeys(files.findings)),
        synthetic=dataset.synthetic or named,
        excess=excess,
        portfolio=portfolio,
        user_suite=suite,
    )


def levels_of(experience: Experience | None) -> Factors:
    factors = experience.settings.factors if experience else ()
    return {factor: experience.cells[factor].unique().to_pylist() for factor in factors if experience}


class Files:
    def __init__(self, snapshots: Snapshots | None) -> None:
        self.snapshots, self.inputs, self.findings = snapshots, list[Input](), list[Finding]()

    @contextmanager
    def opened(self, role: str, source: Given, kind: Kind = "table") -> Iterator[OpenFile]:
        """A table to read. It becomes an input, with its control totals, once it has been."""
        if isinstance(source, pd.DataFrame):
            yield of_data_frame(source, role, kind)
            return
        file = self.snapshots[role][0] if self.snapshots else one_file(source, kind)
        with collecting_contracts() as contracts:
            yield (opened := open_file(file, source, kind))
        self.findings += opened.left_out()
        self._add(role, file, control_totals=opened.control_totals(), contracts=tuple(contracts))

    def _add(self, role: str, file: InputFile, **more: Any) -> None:
        self.inputs.append(Input(None, file.name, file.origin, file.sha256, len(file.content), role, **more))

    def text(self, role: str, path: str) -> tuple[str, str]:
        """Give the name and the text of a file that is no table."""
        file = self.snapshots[role][0] if self.snapshots else one_file(TableFile(path=path))
        limits.require_within(len(file.content), limits.STUDY_BYTES, file.name, "bytes")
        self._add(role, file)
        return file.name, decode(file.content, file.name)[0]

    def grids(self, role: str, source: Given | Mapping[str, Given] | None, read: ReadGrids) -> BySex | None:
        if source is None:
            return None
        grids: dict[str, Grid] = {}
        for sex, table in source.items() if isinstance(source, Mapping) else [(None, source)]:
            with self.opened(f"{role}.{sex}" if sex else role, table) as file:
                grids |= read(file, sex, self.findings)
        return grids

    def basis_tables(self, files: Mapping[str, Any], prefix: str = "") -> dict[str, BySex | None]:
        return {
            key: self.grids(prefix + key, file, read_scale if key == "scale" else read_table)
            for key, file in files.items()
        }

    def _grouped(
        self, role: str, source: TableFile, kind: Kind, group: Callable[[OpenFile], bytes]
    ) -> tuple[str, bytes]:
        """The original is read once, and goes no further than this."""
        if self.snapshots:
            file, original = self.snapshots[role]
            content, contracts = file.content, []
        else:
            file = one_file(source, kind)
            with collecting_contracts() as contracts:
                content, original = group(open_file(file, source, kind)), file.sha256
        digest, totals = hashlib.sha256(content).hexdigest(), grouped.control_totals_in(content)
        self.inputs.append(
            Input(None, file.name, content, digest, len(content), role, original, totals, tuple(contracts))
        )
        return file.name, content

    def experience(self, settings: ExperienceSection) -> Experience:
        def group(file: OpenFile) -> bytes:
            findings: list[Finding] = []
            cells, period = (tabulate if settings.records else read_cells)(file.only(), settings, findings)
            return grouped.pack_cells(cells, period, [*findings, *file.left_out()], file.control_totals())

        role, source = (
            "experience.records" if settings.records else "experience.cells",
            settings.records or settings.cells,
        )
        assert source
        _, content = self._grouped(role, source, "records", group)
        return Experience(settings, *grouped.unpack_cells(content, self.findings))

    def members(self, settings: ValuationSection, factors: Factors) -> Members:
        lines = []

        def group(file: OpenFile) -> bytes:
            findings: list[Finding] = []
            members = read_members(file.only(), factors, settings.ages == "last_birthday", findings).grouped()
            lines.append(members.lines)
            return grouped.pack_members(members, [*findings, *file.left_out()], file.control_totals())

        members = grouped.unpack_members(
            *self._grouped("valuation.points", settings.points, "members", group), self.findings
        )
        return replace(members, lines=lines[0] if lines else None)

    def terms(self, settings: Valuing, interest: float | Given, role: str = "valuation.interest") -> Terms:
        if isinstance(interest, float):
            curve = np.zeros(1), np.array([interest])
        else:
            with self.opened(role, interest, "curve") as file:
                curve = read_curve(file.only(), self.findings)
        return Terms(*curve, settings.within_year, settings.interest_deferment)
