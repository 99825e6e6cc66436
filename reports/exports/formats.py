"""A run's q tables and improvement scales as CSV, Excel and XTbML files."""

import logging
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from qxflow._errors import StudyError, month_of
from qxflow.models.projection.closing import LAST_AGE
from qxflow.reports.exports.excel import basis_workbook, workbook
from qxflow.reports.exports.xtbml import xtbml
from qxflow.reports.scale import group_widths, with_improvements
from qxflow.sources.moving import move
from qxflow.store.files import RUN_FORMAT, writing
from qxflow.store.manifest import has_national_data
from qxflow.store.record import StoredRun

log = logging.getLogger("qxflow")
FORMATS = ("xlsx", "csv", "xtbml")
_PORTFOLIO_TABLES = (
    "base_table", "liabilities", "cash_flows", "actual_expected", "select_factors", "stresses",
    "segment_quantiles", "overlays", "roll_forward", "member_deaths", "segment_bridge",
)  # fmt: skip


def export_tables(
    run: StoredRun, folder: Path, formats: Sequence[str], end_at_one: bool = False
) -> list[Path]:
    written = []
    for name, content in exported_files(run, formats, end_at_one):
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        written.append(folder / name)
    return written


def exported_files(
    run: StoredRun, formats: Sequence[str], end_at_one: bool = False
) -> Iterator[tuple[str, bytes]]:
    """Give each file's name and content. The same run always gives the same bytes."""
    basis = run.frame("basis") if "basis" in run.names else None
    basis = _ended(basis, "sex", "group") if end_at_one and basis is not None else basis
    if not has_national_data(run.manifest):
        return _portfolio_files(run, basis, formats)
    rates = with_improvements(run.frame("rates"), run.frame("jump_off") if "jump_off" in run.names else None)
    if "jump_off" not in run.names and run.manifest["study"]["projection"]["jump_off"] != "fitted":
        log.warning(
            "This run did not store where its projection starts, so its first projected improvement includes "
            "the jump-off step. Run the study again to get the two apart."
        )
        rates["jump_off_step"] = float("nan")
    if "excess" in run.manifest["study"]["projection"] or any(
        "the excess measured" in text for text in run.manifest["notes"]
    ):
        log.warning(
            "Where a population has an excess (see the report's notes), its exported improvements include "
            "the fading of that excess. They are too strong for a base table from before the shock: for "
            "such a table, use [basis] in the study."
        )
    if end_at_one:
        if basis is None and rates.age.max() < LAST_AGE:
            raise StudyError(
                f"--end-at-one: the rates end at age {rates.age.max()}, as they were not closed."
            )
        rates = _ended(rates, "sex") if rates.age.max() == LAST_AGE else rates
    return chain(_files(run, rates, formats), _portfolio_files(run, basis, formats))


def _ended(rates: pd.DataFrame, *table: str) -> pd.DataFrame:
    last = rates.age == rates.groupby(list(table)).age.transform("max")
    return rates.assign(
        qx=rates.qx.mask(last, 1), improvement=rates.improvement.mask(last & rates.improvement.notna(), 0)
    )


def export_paths(run: StoredRun, folder: Path, parts: Iterator[pa.Table]) -> Path:
    """Written a part at a time, under another name until it is whole."""
    first, target = next(parts), folder / "simulated-rates.parquet"
    about = {
        "verdict": run.manifest.get("verdict", ""),
        "run_id": run.id,
        "format_version": RUN_FORMAT,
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


def as_text_cells(table: pd.DataFrame) -> pd.DataFrame:
    """An apostrophe keeps a spreadsheet from running users' text as a formula."""

    def guarded(text: object) -> object:
        risky = (
            isinstance(text, str)
            and re.match(r"[=+\-@\t\r]", text)
            and not re.fullmatch(r"[-+][\d.,]+", text)
        )
        return f"'{text}" if risky else text

    table = table.rename(columns=guarded)
    for place, kind in enumerate(table.dtypes):
        if pd.api.types.is_string_dtype(kind):
            column = table.iloc[:, place]
            table.isetitem(place, column.map({text: guarded(text) for text in column.unique()}))
    return table


def _labelled(run: StoredRun, table: pd.DataFrame) -> pd.DataFrame:
    return as_text_cells(table).assign(
        run_id=run.id, synthetic=run.manifest["synthetic"], format_version=RUN_FORMAT
    )


def _as_csv(run: StoredRun, table: pd.DataFrame) -> bytes:
    table = _labelled(run, table).assign(verdict=run.manifest.get("verdict"))
    for column in ("as_at", "provisional", "segment"):  # last, so that the others keep their places
        if column in table and "population" in table:
            table[column] = table.pop(column)
    return table.to_csv(index=False, lineterminator="\n").encode()


def _files(run: StoredRun, rates: pd.DataFrame, formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    if "csv" in formats:
        table = rates[["population", "sex", "year", "age", "qx", "improvement", "projected"]]
        table = _labelled(run, table).assign(
            jump_off_step=rates.jump_off_step, verdict=run.manifest.get("verdict")
        )
        if "provisional" in rates:
            table = table.assign(provisional=rates.provisional)
        if widths := group_widths(run):
            table = table.assign(age_width=table.age.map(widths))
        yield "rates.csv", table.to_csv(index=False, lineterminator="\n").encode()
    if "single_age_rates" in run.names:  # whatever the format, as a q of five years serves few purposes
        yield "single-age-rates.csv", _as_csv(run, run.frame("single_age_rates").drop(columns="mx"))
    taken: set[str] = set()
    for population, of_population in rates.groupby("population", sort=False):
        stem = _stem(population, taken)
        grids = {
            (sex, value): rows.pivot(index="age", columns="year", values=value).dropna(axis=1)
            for value in ("qx", "improvement")
            for sex, rows in of_population.groupby("sex", sort=False)
        }
        if "xlsx" in formats:
            yield f"{stem}-tables.xlsx", workbook(run, population, grids, _steps(of_population))
        for (sex, value), grid in grids.items() if "xtbml" in formats else ():
            yield (
                f"{stem}-{sex}-{value}.xml",
                xtbml(run, population, sex, value, grid, bool(of_population.jump_off_step.any())),
            )


def _stem(name: str, taken: set[str]) -> str:
    stem, number = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:60] or "population", len(taken) + 1
    while stem.lower() in taken:
        stem = f"{stem}-{number}"
    taken.add(stem.lower())
    return stem


def _portfolio_files(
    run: StoredRun, basis: pd.DataFrame | None, formats: Sequence[str]
) -> Iterator[tuple[str, bytes]]:
    if basis is None:
        return
    others = {name: run.frame(name) for name in _PORTFOLIO_TABLES if name in run.names}
    if "base_table" in others:
        others["base_table"]["as_at"] = others["base_table"].date.map(month_of)
    for name in others.keys() & {"liabilities", "cash_flows"}:
        if "segment" in others[name] and (others[name].segment == "").all():
            del others[name]["segment"]
    for name, table in {"basis": basis, **others}.items() if "csv" in formats else ():
        yield f"{name.replace('_', '-')}.csv", _as_csv(run, table)
    grids = {
        key: of_class.pivot(index="age", columns="year", values="qx")
        for key, of_class in basis.groupby(["sex", "group"], sort=False)
    }
    population, taken = basis.population[0], set[str]()
    if "xlsx" in formats:
        yield "basis.xlsx", basis_workbook(run, population, grids, others)
    for (sex, group), grid in grids.items() if "xtbml" in formats else ():
        title = f"basis {group}".strip()
        yield f"{_stem(f'{title} {sex}', taken)}.xml", xtbml(run, population, sex, "qx", grid, False, title)


def _steps(rates: pd.DataFrame) -> pd.DataFrame:
    """By age, a column for each sex and year that has a jump-off step."""
    stepped = rates[rates.groupby(["sex", "year"]).jump_off_step.transform("any")]
    named = stepped.assign(column=stepped.sex + " " + stepped.year.astype(str))
    return named.pivot(index="age", columns="column", values="jump_off_step")
