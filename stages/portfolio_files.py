"""Read the files that a study names beside its national data, or a run's copies of them."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qxflow._errors import DataError
from qxflow.data_contracts.inputs.cells import Dataset, Input
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.portfolio import Basis, BySex, Experience, Members, Portfolio
from qxflow.data_contracts.study import Study
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.portfolio import (
    BasisSection,
    ExperienceSection,
    Hints,
    TableFile,
    ValuationSection,
    Valuing,
)
from qxflow.models.portfolio.cash_flows import Terms
from qxflow.sources.portfolio import grouped
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.opening import of_data_frame, only, open_frames
from qxflow.sources.portfolio.points import read_members
from qxflow.sources.portfolio.records import read_cells, tabulate
from qxflow.sources.portfolio.tables import read_curve, read_excess, read_scale, read_table
from qxflow.sources.readers.files import InputFile, collect

# By study key: a run's copy, and the hash of the original if the copy is grouped.
Snapshots = Mapping[str, tuple[InputFile, str | None]]
BASIS_TABLES = ("table", "scale", "spouse_table", "widow_table")
Given: TypeAlias = TableFile | pd.DataFrame
ReadGrids = Callable[[Sequence[Frame], str | None, list[Finding]], BySex]


def one_file(given: TableFile) -> InputFile:
    if Path(path := locate(given.path, Path.cwd())).is_dir():
        raise DataError(f"{path} is a folder. Name one file.")
    return collect(path)[0]


def with_other_files(study: Study, dataset: Dataset, snapshots: Snapshots | None = None) -> Dataset:
    files, excess, portfolio = Files(snapshots), None, None
    if study.projection.excess and isinstance(size := study.projection.excess.size, TableFile):
        excess = read_excess(files.frames("projection.excess.size", size), files.findings)
    if study.basis or study.experience or study.valuation:
        basis = study.basis or BasisSection()
        tables = files.basis_tables({key: getattr(basis, key) for key in BASIS_TABLES}, "basis.")
        portfolio = Portfolio(
            Basis(basis, basis.population, **tables),
            files.experience(study.experience) if study.experience else None,
        )
        if valuation := study.valuation:
            factors = study.experience.factors if study.experience else ()
            portfolio = replace(
                portfolio,
                members=files.members(valuation, factors),
                terms=files.terms(
                    valuation, study.outputs.interest if valuation.interest is None else valuation.interest
                ),
            )
        portfolio = replace(
            portfolio, digests={str(own.role): own.original_sha256 or own.sha256 for own in files.inputs}
        )
    named = any("synthetic" in Path(own.name).name.lower() for own in files.inputs)
    named |= any(finding.check == "synthetic_column" for finding in files.findings)
    return replace(
        dataset,
        inputs=(*dataset.inputs, *files.inputs),
        findings=(*dataset.findings, *dict.fromkeys(files.findings)),
        synthetic=dataset.synthetic or named,
        excess=excess,
        portfolio=portfolio,
    )


class Files:
    def __init__(self, snapshots: Snapshots | None) -> None:
        self.snapshots, self.inputs, self.findings = snapshots, list[Input](), list[Finding]()

    def frames(self, role: str, given: Given) -> list[Frame]:
        if isinstance(given, pd.DataFrame):
            return [of_data_frame(given, role, Hints(), personal=False)]
        file = self.snapshots[role][0] if self.snapshots else one_file(given)
        self.inputs.append(Input(None, file.name, file.path, file.sha256, len(file.content), role))
        return open_frames(file, given, personal=False)

    def grids(self, role: str, given: Given | Mapping[str, Given] | None, read: ReadGrids) -> BySex | None:
        if not isinstance(given, Mapping):
            return None if given is None else read(self.frames(role, given), None, self.findings)
        return {
            sex: read(self.frames(f"{role}.{sex}", own), sex, self.findings)[sex]
            for sex, own in given.items()
        }

    def basis_tables(self, given: Mapping[str, Any], prefix: str = "") -> dict[str, BySex | None]:
        return {
            key: self.grids(prefix + key, own, read_scale if key == "scale" else read_table)
            for key, own in given.items()
        }

    def _grouped(self, role: str, given: TableFile, group: Callable[[Frame], bytes]) -> tuple[str, bytes]:
        """The original is read once, and goes no further than this."""
        if self.snapshots:
            file, original = self.snapshots[role]
            content = file.content
        else:
            file = one_file(given)
            content, original = group(only(open_frames(file, given, personal=True))), file.sha256
        self.inputs.append(
            Input(
                None,
                file.name,
                file.path,
                hashlib.sha256(content).hexdigest(),
                len(content),
                role,
                content,
                original,
            )
        )
        return file.name, content

    def experience(self, settings: ExperienceSection) -> Experience:
        def group(frame: Frame) -> bytes:
            findings: list[Finding] = []
            return grouped.pack_cells(
                *(tabulate if settings.records else read_cells)(frame, settings, findings), findings
            )

        role, given = (
            ("experience.records", settings.records)
            if settings.records
            else ("experience.cells", settings.cells)
        )
        assert given
        return Experience(
            settings, *grouped.unpack_cells(self._grouped(role, given, group)[1], self.findings)
        )

    def members(self, settings: ValuationSection, factors: Sequence[str]) -> Members:
        lines = []

        def group(frame: Frame) -> bytes:
            findings: list[Finding] = []
            members = read_members(frame, factors, settings.ages == "last_birthday", findings).grouped()
            lines.append(members.lines)
            return grouped.pack_members(members, findings)

        members = grouped.unpack_members(
            *self._grouped("valuation.points", settings.points, group), self.findings
        )
        return replace(members, lines=lines[0] if lines else None)

    def terms(self, settings: Valuing, interest: float | Given, role: str = "valuation.interest") -> Terms:
        if isinstance(interest, float):
            curve = np.zeros(1), np.array([interest])
        else:
            curve = read_curve(self.frames(role, interest), self.findings)
        return Terms(*curve, settings.within_year, settings.interest_deferment)
