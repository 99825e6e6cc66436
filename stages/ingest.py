"""Find a study's files, downloading them if it says so, and read them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from qxflow.data_contracts import limits
from qxflow.data_contracts.inputs.cells import Dataset, Input
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.rules import value_at
from qxflow.data_contracts.study.sections import JUMP_OFFS, Source, WeeklySource
from qxflow.planning.study import Study
from qxflow.sources.files import InputFile, collect, from_query
from qxflow.sources.readers.dataset import as_jump_off, read_sources
from qxflow.sources.weekly import reading as weekly
from qxflow.stages.download import SecretLoader, downloaded
from qxflow.stages.nowcast import nowcast
from qxflow.stages.portfolio.files import with_other_files
from qxflow.store.record import StoredRun

BySource = Sequence[Sequence[InputFile]]


def ingest(study: Study) -> Dataset:
    """Give a study's data, with their nowcast if it has one."""
    return nowcast(study, read_files(study))


def ingest_snapshots(study: Study, run: StoredRun) -> Dataset:
    """Give the data of a stored run, with their nowcast if it had one."""
    return nowcast(study, read_snapshots(study, run))


def read_files(study: Study, load_secret: SecretLoader | None = None) -> Dataset:
    """Read all the files that a study names."""
    findings: list[Finding] = []
    personal = [
        value_at(study, key) for key in ("valuation.points", "valuation.deaths", "experience.records")
    ]
    others = [*(source.path for source in personal if source), *filter(None, [study.data.expectations])]
    apart = {locate(path, Path.cwd()) for path in others}  # they may lie in a folder of data
    annual, by_week = (
        [files_of(source, apart, load_secret, findings) for source in sources]
        for sources in (study.data.sources, study.nowcast.sources if study.nowcast else ())
    )
    dataset = _read(study, annual, by_week)
    return with_assumption_files(study, replace(dataset, findings=(*findings, *dataset.findings)))


def with_assumption_files(study: Study, dataset: Dataset) -> Dataset:
    """Add to a study's national data the other files that it names, in place of any that they had."""
    path, national = study.projection.jump_off, [file for file in dataset.inputs if _is_national(file)]
    jump_off = [] if path in (None, *JUMP_OFFS) else collect(locate(str(path), Path.cwd()))
    dataset = replace(dataset, inputs=tuple(national), jump_off=None)
    return with_other_files(study, _with_jump_off(study, dataset, jump_off))


def _is_national(file: Input) -> bool:
    return file.source is not None or str(file.role).startswith(weekly.ROLE)


def files_of(
    source: Source | WeeklySource,
    apart: Collection[str],
    load_secret: SecretLoader | None,
    findings: list[Finding],
) -> list[InputFile]:
    """Find, download or query the files of one source."""
    if source.sql and source.connection:
        return [from_query(source.sql, source.connection, source.path, limits.ROWS)]
    if source.downloads:
        return downloaded(source, load_secret, findings)
    return collect(locate(source.path, Path.cwd()), apart)


def read_snapshots(study: Study, run: StoredRun) -> Dataset:
    """Read the store's own copies of a run's files."""
    copies = [(entry, InputFile(entry["name"], path)) for entry, path in run.snapshots()]
    inputs = [(entry["source"], file) for entry, file in copies if "role" not in entry]
    others = {
        entry["role"]: (file, entry.get("original_sha256")) for entry, file in copies if "role" in entry
    }
    annual = [
        [file for source, file in inputs if source == number] for number in range(len(study.data.sources))
    ]
    by_week = [
        [file for role, (file, _) in others.items() if role.startswith(f"{weekly.ROLE}.{number}.")]
        for number in range(len(study.nowcast.sources) if study.nowcast else 0)
    ]
    jump_off = [file for source, file in inputs if source is None]
    return with_other_files(study, _with_jump_off(study, _read(study, annual, by_week), jump_off), others)


def _read(study: Study, annual: BySource, by_week: BySource) -> Dataset:
    data = study.data
    if not data.sources:
        return Dataset({}, (), ())
    dataset = read_sources(list(zip(data.sources, annual, strict=True)), data.populations, data.aliases)
    if study.nowcast:
        dataset = weekly.with_weekly(
            dataset, list(zip(study.nowcast.sources, by_week, strict=True)), data.aliases
        )
    return dataset


def _with_jump_off(study: Study, dataset: Dataset, jump_off: Sequence[InputFile]) -> Dataset:
    if not (jump_off and study.data.sources):
        return dataset
    # Year 0 stands for "no year column": the rates are then those of the jump-off year.
    hints = Source(path=jump_off[0].name, year=0)
    return as_jump_off(dataset, read_sources([(hints, jump_off)], None, study.data.aliases))
