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
from qxflow.data_contracts.inputs import user_expectations
from qxflow.data_contracts.inputs.cells import Dataset, Input
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import (
    POLICY_YEARS,
    Basis,
    BySex,
    Experience,
    Members,
    Portfolio,
    SegmentBasis,
)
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
from qxflow.models.arrays import Floats
from qxflow.models.portfolio.basis import Grid
from qxflow.models.portfolio.terms import Inflation, Terms
from qxflow.planning.study import Study
from qxflow.sources.files import InputFile, collect, from_query
from qxflow.sources.portfolio import grouped
from qxflow.sources.portfolio.cells import read_cells
from qxflow.sources.portfolio.curves import read_curve
from qxflow.sources.portfolio.opening import Kind, OpenFile, most_rows, of_data_frame, open_file
from qxflow.sources.portfolio.points import Factors, Wanted, read_members
from qxflow.sources.portfolio.records import tabulate
from qxflow.sources.portfolio.tables import read_excess, read_scale, read_table

# By study key: a run's copy, and the hash of the original if the copy is grouped.
Snapshots = Mapping[str, tuple[InputFile, str | None]]
BASIS_TABLES = ("table", "scale", "spouse_table", "widow_table")
DEATHS = "valuation.deaths"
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
        portfolio = files.portfolio(study)
    suite = files.text(user_expectations.KEY, study.data.expectations) if study.data.expectations else None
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
        self.member_columns = frozenset[str]()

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

    def portfolio(self, study: Study) -> Portfolio:
        """Read the basis first, as a select table decides what is needed of the records and the members."""
        section, valuation = study.basis or BasisSection(), study.valuation
        tables = self.basis_tables({key: getattr(section, key) for key in BASIS_TABLES}, "basis.")
        basis = Basis(section, section.population, **tables, segments=())
        experience = self.experience(study.experience, basis.select_period) if study.experience else None
        if not valuation:
            return Portfolio(basis, experience)
        basis = replace(basis, segments=tuple(self._segments(valuation)))
        wanted = Wanted(valuation, levels_of(experience), basis.select_period > 0)
        members = self.members(valuation.points, wanted)
        terms = self.terms(
            valuation, study.outputs.interest if valuation.interest is None else valuation.interest
        )
        of_the_dead = replace(wanted, living=members, columns=self.member_columns)
        deaths = self.members(valuation.deaths, of_the_dead) if valuation.deaths else None
        return Portfolio(basis, experience, members, terms, valuation.by or (), deaths)

    def _segments(self, settings: ValuationSection) -> Iterator[SegmentBasis]:
        for number, segment in enumerate(settings.segments or (), start=1):
            files = {"table": segment.table, "before_start": segment.before_start}
            yield SegmentBasis(segment, **self.basis_tables(files, f"valuation.segments.{number}."))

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

    def experience(self, settings: ExperienceSection, select_period: int = 0) -> Experience:
        read = tabulate if settings.records else read_cells

        def group(file: OpenFile) -> bytes:
            findings: list[Finding] = []
            cells, period = read(file.only(), settings, findings, select_period)
            return grouped.pack_cells(cells, period, [*findings, *file.left_out()], file.control_totals())

        role, source = (
            "experience.records" if settings.records else "experience.cells",
            settings.records or settings.cells,
        )
        assert source
        _, content = self._grouped(role, source, "records", group)
        return Experience(
            settings, *grouped.unpack_cells(content, self.findings), select_period or POLICY_YEARS
        )

    def members(self, source: TableFile, wanted: Wanted) -> Members:
        settings, lines = wanted.settings, []
        with_powers = isinstance(settings, ValuationSection) and bool(settings.chance) and not wanted.dead

        def group(file: OpenFile) -> bytes:
            findings: list[Finding] = []
            members = read_members(frame := file.only(), wanted, findings).grouped(
                round(settings.when(0) % 1, 9), with_powers
            )
            lines.append(members.lines)
            self.member_columns = frozenset(filter(None, frame.roles))
            return grouped.pack_members(members, [*findings, *file.left_out()], file.control_totals())

        role = DEATHS if wanted.dead else "valuation.points"
        members = grouped.unpack_members(*self._grouped(role, source, "members", group), self.findings)
        return replace(members, lines=lines[0] if lines else None)

    def terms(self, settings: Valuing, interest: float | Given, prefix: str = "valuation.") -> Terms:
        curve, inflation = self._curve(f"{prefix}interest", interest), None
        if stated := settings.inflation:
            maturities, spots = self._curve(f"{prefix}inflation.curve", stated.curve)
            inflation = Inflation(tuple(maturities), tuple(spots), stated.floor, stated.cap)
        return Terms(
            *curve, settings.within_year, settings.interest_deferment, inflation, settings.lapse or ()
        )

    def _curve(self, role: str, source: float | Given) -> tuple[Floats, Floats]:
        if isinstance(source, float):
            return np.zeros(1), np.array([source])
        with self.opened(role, source, "curve") as file:
            return read_curve(file.only(), self.findings)
