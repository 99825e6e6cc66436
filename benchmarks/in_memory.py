"""Lee-Carter from a DataFrame to a forecast, as in a notebook."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import qxflow
from benchmarks.measure import Row, timed, under, within


def rows(data: Path) -> Iterator[Row]:
    cells = pd.read_csv(data / "europe_14.csv").query("population == 'NL' and sex == 'male'")
    fit, study = qxflow.fit(cells), {"name": "all", "data": {"sources": [cells]}, "projection": {"paths": 0}}
    whole, again, projected = timed(
        lambda: qxflow.fit(cells, "lee_carter").forecast(50).table("rates"),
        lambda: fit.forecast(30).table("rates"),
        lambda: qxflow.project(study).table("rates"),
        rounds=31,
    )
    yield under(f"Lee-Carter from a DataFrame of {len(cells):,} cells to a forecast", whole, 0.05)
    yield within("... against the same study in one call", whole, "`qxflow.project`", projected, 1.25)
    yield within("... a second forecast", again, "the first", whole, 1)
