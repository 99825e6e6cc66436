"""The functions of the Python API."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from qxflow._results import Result, Run
from qxflow.data_contracts.study import settings_of
from qxflow.models.remarks import sentences
from qxflow.planning.study import Study, with_lookback
from qxflow.store.runs import Store

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "pd.DataFrame | str | Path | Mapping[str, Any]"
Sources: TypeAlias = "Source | Sequence[Source]"


def _as_study(study: Study | str | Path, lookback: int | None) -> Study:
    study = Study.from_toml(study) if isinstance(study, str | Path) else Study.model_validate(study)
    return with_lookback(study, lookback)


def project(study: Study | str | Path, *, lookback: int | None = None) -> Result:
    """Run a study in memory, without Prefect or a store. The numbers are those of `run`.

    Args:
        study: A study, or the path of its file.
        lookback: Fit the last so many years only.

    Example:
        >>> result = qxflow.project("study.toml", lookback=25)
        >>> result.status, result.verdict
        ('complete', 'pass')
    """
    from qxflow.stages.in_memory import project_in_memory

    return Result(project_in_memory(_as_study(study, lookback)))


def run(
    study: Study | str | Path,
    store: str | Path | None = None,
    *,
    lookback: int | None = None,
    dask: str | None = None,
    key: str | Path | None = None,
) -> Run:
    """Run a study through Prefect, and record it in a store.

    Args:
        study: A study, or the path of its file.
        store: The store's folder or URL. Default: `QXFLOW_STORE`, else `./qxflow-store`.
        lookback: Fit the last so many years only.
        dask: "local", or a Dask scheduler's address. Default: threads.
        key: An OpenSSH private key that signs the run as its maker's. A passphrase is taken from
            `QXFLOW_KEY_PASSPHRASE`.

    Example:
        >>> run = qxflow.run("study.toml", store="store")
        >>> (run.path / "report.html").is_file()
        True
    """
    from qxflow.flows.runtime.launch import launch
    from qxflow.store.ssh import load_key, passphrase_from_environment

    study, place = _as_study(study, lookback), Store(store)
    signing_key = load_key(Path(key), passphrase_from_environment) if key else None
    parameters = {"study": settings_of(study), "skip_unchanged": False}
    result = launch("annual_update", place, study.name, "projection", dask, signing_key, **parameters)
    return Run(place.open(result["run_id"]))


def open_run(run: str = "latest", store: str | Path | None = None) -> Run:
    """Open a stored run.

    Args:
        run: An id, a unique prefix of one, "latest", or "approved" for the run in force.
            "latest:NAME" and "approved:NAME" name a study. Without one, a store of several gives a warning.
        store: The store's folder or URL. Default: `QXFLOW_STORE`, else `./qxflow-store`.

    Example:
        >>> made = qxflow.run("study.toml", store="store")
        >>> qxflow.open_run("latest", store="store").id == made.id
        True
    """
    doubts: list[str] = []
    stored = Store(store, warn=doubts.append).open(run)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return Run(stored)


def read(*sources: Source, **hints: Any) -> pd.DataFrame:
    """Read files, folders, zips or DataFrames as one `data` table: every year, age and sex, unchecked.

    Doubts about the reading itself, such as sources that disagree, are Python warnings.

    Args:
        sources: Each a path, a DataFrame, or a mapping with `path` and hints, as in a study's `data.sources`.
        hints: Hints for every source, such as `kind="deaths"` or `sheet="Table 4"`.

    Example:
        >>> cells = qxflow.read("cells.csv", years=[2000, 2001])
        >>> cells.year.unique().tolist()
        [2000, 2001]
    """
    listed = [
        {**hints, **(source if isinstance(source, Mapping) else {"path": source})} for source in sources
    ]
    return _cells_of(Study.model_validate({"name": "read", "data": {"sources": listed}}))


def nowcast(annual: Sources, weekly: Sources, years: int = 3) -> pd.DataFrame:
    """Give the annual `data` table with the years that weekly deaths add, marked in a column `provisional`.

    Doubts, such as a gap in the weeks, are Python warnings.

    Args:
        annual: Deaths and exposures at single ages: a DataFrame, a path, or a list of them.
        weekly: Weekly deaths by age group, likewise: STMF's files, Eurostat's, or a table with the columns
            `sex`, `year`, `week`, `age` and `deaths`.
        years: At most so many are added.

    Example:
        >>> annual = qxflow.read("cells.csv", years=[1985, 2012])
        >>> cells = qxflow.nowcast(annual, "weekly.csv")
        >>> cells[cells.provisional].year.unique().tolist()
        [2013, 2014]
    """
    sections = {"data": {"sources": annual}, "nowcast": {"sources": weekly, "years": years}}
    return _cells_of(Study.model_validate({"name": "nowcast", **sections}))


def _cells_of(study: Study) -> pd.DataFrame:
    from qxflow.sources.readers.dataset import as_table
    from qxflow.stages.ingest import ingest

    dataset = ingest(study)
    for doubt in sentences((finding.remark() for finding in dataset.findings), warning=True):
        warnings.warn(doubt, stacklevel=3)
    if study.nowcast and study.nowcast.years and not dataset.nowcast_years:
        warnings.warn(
            "No year was added: the weekly deaths complete none after the annual data.", stacklevel=3
        )
    return as_table(dataset, marked=bool(study.nowcast)).to_pandas()
