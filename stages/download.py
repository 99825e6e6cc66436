"""Download a source's files, or take them from a saved vintage."""

import logging
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.places import require_local
from qxflow.data_contracts.study.file import locate
from qxflow.data_contracts.study.sections import Source, WeeklySource
from qxflow.sources.files import InputFile, collect
from qxflow.sources.vintages import latest_vintage, unchanged_since, vintages

log = logging.getLogger("qxflow")
_LONGEST_WAIT = timedelta(days=548)
# Given a secret's name, the HMD user name and password in it.
SecretLoader = Callable[[str], tuple[str, str]]


def _folder_of(source: Source | WeeklySource) -> Path:
    require_local(source.path, "The folder for downloads")
    return Path(locate(source.path, Path.cwd()))


def download(source: Source | WeeklySource, load_secret: SecretLoader | None) -> tuple[Path, bool] | None:
    """Give the source's current vintage and whether it is new, or None without the login that it needs."""
    from qxflow.sources import eurostat_download, hmd_download

    folder, is_weekly = _folder_of(source), isinstance(source, WeeklySource)
    if source.eurostat:
        tables = eurostat_download.WEEKLY_TABLES if is_weekly else eurostat_download.TABLES
        return eurostat_download.fetch(source.eurostat, folder, log.info, tables)
    login = hmd_download.login_from_environment()
    if source.secret and load_secret:
        login = hmd_download.Login(*load_secret(source.secret))
    if is_weekly:
        return hmd_download.fetch_weekly(folder, login, log.info)
    return hmd_download.fetch(source.downloads, folder, login, log.info) if login else None


def _file_names(source: Source | WeeklySource) -> list[str]:
    from qxflow.sources import eurostat_download, hmd_download

    if isinstance(source, Source):
        return (eurostat_download if source.eurostat else hmd_download).file_names(source.downloads)
    if source.eurostat:
        return eurostat_download.file_names(source.eurostat, eurostat_download.WEEKLY_TABLES)
    return [hmd_download.WEEKLY_ZIP]


def downloaded(
    source: Source | WeeklySource, load_secret: SecretLoader | None, findings: list[Finding]
) -> list[InputFile]:
    """Give the files of the vintage that a source names, or else of the newest."""
    from qxflow.sources import eurostat_download, hmd_download

    folder, codes, names = _folder_of(source), source.downloads, _file_names(source)
    site = eurostat_download if source.eurostat else hmd_download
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
    for code in () if source.vintage or isinstance(source, WeeklySource) else codes:
        year, since = min(unchanged_since(folder, name, site.last_year) for name in site.file_names([code]))
        if date.today() - since >= _LONGEST_WAIT:
            text = (
                f"The download of {code} has brought no new year for over 18 months: it has ended in {year} "
                f"since {since}. See whether the publisher has stopped, or add a newer source."
            )
            findings.append(warning("download", text))
    findings.append(info("download", f"{'Eurostat' if source.eurostat else 'HMD'} vintage {vintage.name}."))
    return [file for name in names for file in collect(str(vintage / name))]
