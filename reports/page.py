"""Render a report as one HTML file that needs nothing else."""

import base64
import gzip
import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from qxflow.reports.analyses.backtest import backtest_document
from qxflow.reports.analyses.change import diff_document
from qxflow.reports.analyses.lookbacks import sweep_document
from qxflow.reports.analyses.monitor import monitor_document
from qxflow.reports.analyses.variations import variation_document
from qxflow.reports.document import Document
from qxflow.reports.projection.nowcast import with_provisional_years
from qxflow.reports.projection.report import projection_document
from qxflow.reports.verdict import opening
from qxflow.store.files import RUN_FORMAT
from qxflow.store.manifest import Manifest, synthetic_label
from qxflow.store.record import Record

_DOCUMENTS = {
    "projection": projection_document,
    "sweep": sweep_document,
    "backtest": backtest_document,
    "diff": diff_document,
    "monitor": monitor_document,
}


def document_of(record: Record) -> Document:
    make = variation_document if "vary" in record.manifest else _DOCUMENTS[record.manifest["kind"]]
    return with_provisional_years(make(record), record.manifest)


@cache
def templates(*packages: str) -> Environment:
    """Give the report's templates, and those of other packages that build on them."""
    loader = ChoiceLoader([PackageLoader(package) for package in (*packages, "qxflow.reports")])
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment


def plotly_path() -> Path:
    spec = find_spec("plotly")
    assert spec and spec.origin
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


@cache
def plotly_script() -> str:
    """Compressed, the library adds under 2 MB to every stored run instead of 5."""
    return base64.b64encode(gzip.compress(plotly_path().read_bytes(), compresslevel=4, mtime=0)).decode()


def chart_variables(document: Document) -> dict[str, object]:
    """Give what a template needs to show a document with its charts."""
    charts = document.charts()
    # Escaping "<" keeps any text in the figures from closing their script element.
    figures = json.dumps([chart.figure for chart in charts], separators=(",", ":")).replace("<", "\\u003c")
    numbers = {id(chart): number for number, chart in enumerate(charts)}
    return {"document": document, "figures": figures, "chart_numbers": numbers, "id": id}


def _source(manifest: Manifest) -> str:
    """Say where a chart's numbers come from, as its CSV file travels without the page."""
    run = f"run {manifest['run_id']}" if "run_id" in manifest else "not stored"
    return " ".join([*opening(manifest), f"{manifest['name']}{synthetic_label(manifest)}, {run}"])


def render(record: Record) -> str:
    page = templates().get_template("page.html")
    return page.render(
        **chart_variables(document_of(record)),
        draft=record.manifest.get("draft"),
        source=_source(record.manifest),
        plotly=plotly_script(),
        format_version=RUN_FORMAT,
    )
