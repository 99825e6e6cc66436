"""Find a study's files, downloading them if it says so, and read them."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

from qxflow._errors import DataError, listing
from qxflow.data_contracts import limits
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.places import require_local
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.sections import JUMP_OFFS, Source
from qxflow.planning.study import Study
from qxflow.sources.files import InputFile, collect, from_query
from qxflow.sources.readers.dataset import as_jump_off, read_sources
from qxflow.sources.vintages import latest_vintage, unchanged_since, vintages
from qxflow.stages.portfolio.files import with_other_files
from qxflow.store.record import StoredRun

log = logging.getLogger("qxflow")
_LONGEST_WAIT = timedelta(days=548)
# Given a secret's name, the HMD user name and password in it.
SecretLoader = Callable[[str], tuple[str, str]]


def ingest(study: Study, load_secret: SecretLoader | None = None) -> Dataset:
    findings: list[Finding] = []
    personal = [study.valuation and study.valuation.points, study.experience and study.experience.records]
    others = [*(source.path for source in personal if source), *filter(None, [study.data.expectations])]
    apart = {locate(path, Path.cwd()) for path in others}  # they may lie in a folder of data
    files = [files_of(source, apart, load_secret, findings) for source in study.data.sources]
    path = study.projection.jump_off
    dataset = _read(
        study, files, [] if path in (None, *JUMP_OFFS) else collect(locate(str(path), Path.cwd()))
    )
    return with_other_files(study, replace(dataset, findings=(*findings, *dataset.findings)))


def files_of(
    source: Source, apart: Collection[str], load_secret: SecretLoader | None, findings: list[Finding]
) -> list[InputFile]:
    """Find, download or query the files of one source."""
    if source.sql and source.connection:
        return [from_query(source.sql, source.connection, source.path, limits.ROWS)]
    if source.downloads:
        return _downloaded(source, load_secret, findings)
    return collect(locate(source.path, Path.cwd()), apart)


def _download_folder(source: Source) -> Path:
    require_local(source.path, "The folder for downloads")
    return Path(locate(source.path, Path.cwd()))


def ingest_snapshots(study: Study, run: StoredRun) -> Dataset:
    """The data of a stored run, from the store's own copies."""
    copies = [(entry, InputFile(entry["name"], path)) for entry, path in run.snapshots()]
    inputs = [(entry["source"], file) for entry, file in copies if "role" not in entry]
    files = [
        [file for source, file in inputs if source == number] for number in range(len(study.data.sources))
    ]
    dataset = _read(study, files, [file for source, file in inputs if source is None])
    others = {
        entry["role"]: (file, entry.get("original_sha256")) for entry, file in copies if "role" in entry
    }
    return with_other_files(study, dataset, others)


def _read(study: Study, files: Sequence[Sequence[InputFile]], jump_off: Sequence[InputFile]) -> Dataset:
    data = study.data
    dataset = read_sources(list(zip(data.sources, files, strict=True)), data.populations, data.aliases)
    if not jump_off:
        return dataset
    # Year 0 stands for "no year column": the rates are then those of the jump-off year.
    hints = Source(path=jump_off[0].name, year=0)
    return as_jump_off(dataset, read_sources([(hints, jump_off)], None, data.aliases))


def download(source: Source, load_secret: SecretLoader | None) -> tuple[Path, bool] | None:
    """The source's current vintage and whether it is new, or None without the login that it needs."""
    from qxflow.sources import eurostat_download, hmd_download

    folder = _download_folder(source)
    if source.eurostat:
        return eurostat_download.fetch(source.eurostat, folder, log.info)
    login = hmd_download.login_from_environment()
    if source.secret and load_secret:
        login = hmd_download.Login(*load_secret(source.secret))
    return hmd_download.fetch(source.downloads, folder, login, log.info) if login else None


def _downloaded(source: Source, load_secret: SecretLoader | None, findings: list[Finding]) -> list[InputFile]:
    from qxflow.sources import eurostat_download, hmd_download

    folder, codes = _download_folder(source), source.downloads
    site = eurostat_download if source.eurostat else hmd_download
    names = site.file_names(codes)
    if source.vintage:
        vintage = folder / source.vintage
        if not vintage.is_dir():
            held = listing([path.name for path in vintages(folder)]) or "none"
            raise DataError(f"{folder} has no vintage {source.vintage}. It has: {held}.")
    elif fetched := download(source, load_secret):
        vintage = fetched[0]
    elif saved := latest_vintage(folder, names):
        vintage = saved
        text = f"There is no HMD login, so newer data than {saved.name} were not looked for."
        findings.append(warning("download", f"{text} {hmd_download.NO_LOGIN}"))
    else:
        raise hmd_download.LoginError(
            f"Downloading {listing(codes)} needs an HMD login. {hmd_download.NO_LOGIN}"
        )
    for code in () if source.vintage else codes:
        year, since = min(unchanged_since(folder, name, site.last_year) for name in site.file_names([code]))
        if date.today() - since >= _LONGEST_WAIT:
            text = (
                f"The download of {code} has brought no new year for over 18 months: it has ended in {year} "
                f"since {since}. See whether the publisher has stopped, or add a newer source."
            )
            findings.append(warning("download", text))
    findings.append(info("download", f"{'Eurostat' if source.eurostat else 'HMD'} vintage {vintage.name}."))
    return [file for name in names for file in collect(str(vintage / name))]
