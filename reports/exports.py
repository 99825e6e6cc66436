"""A run's q tables and improvement scales as CSV, Excel and XTbML files."""

import logging
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from qxflow.reports.excel import workbook
from qxflow.reports.scale import with_improvements
from qxflow.reports.xtbml import xtbml
from qxflow.sources.moving import move
from qxflow.store.files import FORMAT_VERSION, writing
from qxflow.store.record import StoredRun

log = logging.getLogger("qxflow")
FORMATS = ("xlsx", "csv", "xtbml")


def export_tables(run: StoredRun, folder: Path, formats: Sequence[str]) -> list[Path]:
    rates = with_improvements(run.frame("rates"), run.frame("jump_off") if "jump_off" in run.names else None)
    if "jump_off" not in run.names and run.manifest["study"]["projection"]["jump_off"] != "fitted":
        log.warning(
            "This run did not store where its projection starts, so its first projected improvement includes "
            "the jump-off step. Run the study again to get the two apart."
        )
        rates["jump_off_step"] = float("nan")
    written = []
    for name, content in _files(run, rates, formats):
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        written.append(folder / name)
    return written


def export_paths(run: StoredRun, folder: Path, parts: Iterator[pa.Table]) -> Path:
    """Written a part at a time, under another name until it is whole."""
    first, target = next(parts), folder / "simulated-rates.parquet"
    about = {
        "verdict": run.manifest.get("verdict", ""),
        "run_id": run.id,
        "format_version": FORMAT_VERSION,
        "synthetic": run.manifest["synthetic"],
    }
    labels = {name: about[name] for name in ("run_id", "verdict")}
    schema = pa.schema([*first.schema, *(pa.field(name, pa.string()) for name in labels)]).with_metadata(
        {f"qxflow.{k}": str(v) for k, v in about.items()}
    )
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with pq.ParquetWriter(scratch := target.with_suffix(".partial"), schema) as writer:
            for part in chain([first], parts):
                added = [pa.repeat(value, len(part)) for value in labels.values()]
                writer.write_table(pa.table([*part.columns, *added], schema=schema))
        return move(scratch, target)


def _files(run: StoredRun, rates: pd.DataFrame, formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    if "csv" in formats:
        table = rates[["population", "sex", "year", "age", "qx", "improvement", "projected"]]
        # The apostrophe keeps a spreadsheet from running a name as a formula.
        table = table.assign(population=table.population.str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True))
        table = table.assign(
            run_id=run.id, synthetic=run.manifest["synthetic"], format_version=FORMAT_VERSION
        )
        table = table.assign(jump_off_step=rates.jump_off_step, verdict=run.manifest.get("verdict"))
        yield "rates.csv", table.to_csv(index=False, lineterminator="\n").encode()
    taken: set[str] = set()
    for number, (population, own) in enumerate(rates.groupby("population", sort=False), start=1):
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", population).strip("-")[:60] or "population"
        while stem.lower() in taken:
            stem = f"{stem}-{number}"
        taken.add(stem.lower())
        grids = {
            (sex, value): rows.pivot(index="age", columns="year", values=value).dropna(axis=1)
            for value in ("qx", "improvement")
            for sex, rows in own.groupby("sex", sort=False)
        }
        if "xlsx" in formats:
            yield f"{stem}-tables.xlsx", workbook(run, population, grids, _steps(own))
        for (sex, value), grid in grids.items() if "xtbml" in formats else ():
            yield (
                f"{stem}-{sex}-{value}.xml",
                xtbml(run, population, sex, value, grid, bool(own.jump_off_step.any())),
            )


def _steps(rates: pd.DataFrame) -> pd.DataFrame:
    """By age, a column for each sex and year that has a jump-off step."""
    stepped = rates[rates.groupby(["sex", "year"]).jump_off_step.transform("any")]
    named = stepped.assign(column=stepped.sex + " " + stepped.year.astype(str))
    return named.pivot(index="age", columns="column", values="jump_off_step")
