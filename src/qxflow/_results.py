"""What the Python API hands back."""

from __future__ import annotations

import textwrap
from abc import ABC, abstractmethod
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qxflow._errors import StudyError, suggest
from qxflow.reports.charts import as_text
from qxflow.store.files import writing
from qxflow.store.manifest import synthetic_label
from qxflow.store.record import Record, StoredRun

if TYPE_CHECKING:
    import pandas as pd
    from plotly.graph_objects import Figure

    from qxflow.reports.document import Chart

# As many as fit above a chart of the default width.
_TITLE_CHARACTERS = 78


class Outputs(ABC):
    """The tables, warnings and charts that a fit and a projection both have."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def manifest(self) -> dict[str, Any]:
        """The resolved study, the inputs' checksums, package versions and more."""
        return deepcopy(dict(self._record.manifest))

    @property
    def status(self) -> str:
        """Either "complete", or "partial" if a fit did not converge and was not projected."""
        return self._record.manifest["status"]

    @property
    def warnings(self) -> list[str]:
        """What needs a human's attention."""
        return list(self._record.manifest["warnings"])

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        return self._record.names

    def table(self, name: str) -> pd.DataFrame:
        """A table, with the columns it has in the store.

        Args:
            name: One of `tables`.

        Example:
            >>> list(qxflow.project("study.toml").table("annuities"))
            ['population', 'sex', 'year', 'age', 'best_estimate']
        """
        return self._record.frame(name)

    @property
    def charts(self) -> list[str]:
        """The names that `chart` takes."""
        return list(dict.fromkeys(chart.name for chart in self._charts()))

    def chart(self, name: str, population: str | None = None) -> Figure:
        """A chart of the report as a Plotly figure.

        Args:
            name: One of `charts`.
            population: Whose chart. Default: the first population's.

        Example:
            >>> type(qxflow.project("study.toml").chart("period_life_expectancy_65")).__name__
            'Figure'
        """
        from plotly.graph_objects import Figure

        named = {chart.population: chart for chart in self._charts() if chart.name == name}
        if not named:
            raise StudyError(f"There is no chart {name!r}. {suggest(name, self.charts)}")
        if population is not None and population not in named and None not in named:
            raise StudyError(
                f"There is no chart {name!r} of {population!r}. {suggest(population, map(str, named))}"
            )
        chart = named.get(population) or next(iter(named.values()))
        lines = textwrap.wrap(chart.heading + synthetic_label(self._record.manifest), _TITLE_CHARACTERS)
        title = "<br>".join(map(as_text, lines))
        return Figure(chart.figure, skip_invalid=True).update_layout(
            title={"text": title, "y": 0.96, "font": {"size": 15}}, margin={"t": 60 + 20 * len(lines)}
        )

    @abstractmethod
    def _charts(self) -> list[Chart]: ...

    def __repr__(self) -> str:
        manifest = self._record.manifest
        name = f"{manifest.get('run_id', '')} {manifest['name']!r}{synthetic_label(manifest)}".lstrip()
        failing = "fails the verdict, " if manifest.get("verdict") == "fail" else ""
        return f"<qxflow.{type(self).__name__} {name}: {failing}{self.status}, {len(self.warnings)} warnings>"


class Result(Outputs):
    """The tables, warnings and charts of a study. `qxflow.project` makes one."""

    @property
    def verdict(self) -> str | None:
        """Whether the projection is plausible: "pass", "warn" or "fail". None if the run was not judged."""
        return self._record.manifest.get("verdict")

    def write_report(self, path: str | Path) -> Path:
        """Write the HTML report to a file.

        Args:
            path: The file. One that is there is replaced.

        Example:
            >>> qxflow.project("study.toml").write_report("report.html").name
            'report.html'
        """
        from qxflow.reports.page import render

        page = render(self._record)
        with writing(Path(path)):
            Path(path).write_text(page, encoding="utf-8", errors="replace")
        return Path(path)

    def _charts(self) -> list[Chart]:
        from qxflow.reports.page import document_of

        return document_of(self._record).charts()

    def _repr_html_(self) -> str:
        from qxflow.reports.summary import notebook_html, summary_tables

        return notebook_html(self._record, summary_tables(self._record))


class Run(Result):
    """A stored run. `qxflow.run` and `qxflow.open_run` make one."""

    _record: StoredRun

    @property
    def id(self) -> str:
        """The run's id. Ids sort by time."""
        return self._record.id

    @property
    def path(self) -> Path:
        """The folder with its manifest, report and Parquet tables. Of a bucket, it is a copy in the cache."""
        return self._record.path
