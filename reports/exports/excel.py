"""One population's workbook: a cover, the parameters, and a sheet per sex and table."""

import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font, PatternFill

from qxflow.reports.common import subtitle
from qxflow.reports.document import VERDICTS
from qxflow.reports.exports.sample_life import Formula, sample_life
from qxflow.reports.exports.xtbml import printable
from qxflow.reports.projection.nowcast import provisional_words
from qxflow.reports.scale import GROUPED, STEP_APART, group_widths
from qxflow.reports.verdict import opening, warnings_for
from qxflow.store.files import RUN_FORMAT
from qxflow.store.manifest import first_projected_year, has_national_data, provisional_years
from qxflow.store.record import StoredRun

_BOLD, _GREY = Font(bold=True), PatternFill("solid", fgColor="E5E7EB")
# Excel allows a title 31 letters.
_LONGEST_LABEL = 31 - len("female, ")


def _add_sheet(
    book: Workbook,
    title: str,
    rows: Iterable[Sequence[Any]],
    widths: Mapping[str, int],
    shaded: Sequence[int] = (),
) -> None:
    """Add a sheet of values. `shaded` numbers from 0 the columns of provisional years."""
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "B2"
    for column, width in widths.items():
        sheet.column_dimensions[column].width = width

    def cell(value: Any, heading: bool, provisional: bool) -> Any:
        if not (heading or provisional or isinstance(value, str)):
            return None if pd.isna(value) else value
        made = WriteOnlyCell(sheet, printable(value) if isinstance(value, str) else value)
        if isinstance(value, str) and not isinstance(value, Formula):
            made.data_type = "s"  # never a formula, whatever it starts with
        if heading:
            made.font = _BOLD
        if provisional:
            made.fill = _GREY
        return made

    for number, row in enumerate(rows):
        sheet.append([cell(value, number == 0, place in shaded) for place, value in enumerate(row)])


def _add_grid(book: Workbook, title: str, grid: pd.DataFrame, provisional: Sequence[int]) -> None:
    shaded = [place for place, year in enumerate(grid.columns, start=1) if year in provisional]
    _add_sheet(book, title, [["age", *grid.columns], *grid.itertuples()], {}, shaded)


def _covered(run: StoredRun, population: str, sheets: Sequence[Sequence[str]]) -> Workbook:
    manifest, book = run.manifest, Workbook(write_only=True)
    projected = [
        ["Formula", manifest["model"]["formula"]],
        ["First projected year", str(first_projected_year(manifest, population))],
    ]
    cover = [
        *(["Verdict", text] for text in opening(manifest)),
        ["Study", manifest["name"]],
        ["Population", population],
        ["Run", run.id],
        *([["Data", "Synthetic, not for real use"]] if manifest["synthetic"] else []),
        ["Basis", subtitle(manifest)],
        *(projected if has_national_data(manifest) else []),
        ["Sheets by sex", "Best-estimate probability q of dying at each age (rows) in each year (columns)"],
        *sheets,
        *(["Grey columns", text] for text in provisional_words(manifest, population)),
        ["Made", f"{manifest['finished']} by {manifest['user']}"],
        ["Format version", str(RUN_FORMAT)],
        *(
            [["Verdict", f"The projection {VERDICTS[manifest['verdict']]}"]]
            if manifest.get("verdict") in ("pass", "warn")
            else []
        ),
        *(["Warning", warning] for warning in warnings_for(manifest, population)),
    ]
    _add_sheet(book, "cover", cover, {"A": 22, "B": 110})
    return book


def _saved(book: Workbook, run: StoredRun) -> bytes:
    """Date the file by the run, not by the clock, so that two publishers write the same bytes."""
    saved, dated, finished = io.BytesIO(), io.BytesIO(), f"{run.manifest['finished'][:19]}Z".encode()
    book.save(saved)
    with ZipFile(saved) as parts, ZipFile(dated, "w") as archive:
        for name in parts.namelist():
            content = parts.read(name)
            if name == "docProps/core.xml":
                content = re.sub(rb"\d{4}-\d\d-\d\dT[\d:.]+Z", finished, content)
            archive.writestr(ZipInfo(name), content, ZIP_DEFLATED)
    return dated.getvalue()


def _class_labels(groups: Sequence[str]) -> dict[str, str]:
    """Fit each class's name to a sheet's title. One that had to change is numbered, to keep them apart."""
    labels: dict[str, str] = {}
    for number, group in enumerate(dict.fromkeys(groups), start=1):
        label = " ".join(re.sub(r"[][:*?/\\'#]", " ", printable(group)).split())
        taken = label.casefold() in map(str.casefold, labels.values())
        if label != group or taken or len(label) > _LONGEST_LABEL:
            suffix = f" #{number}"
            room = _LONGEST_LABEL - len(suffix)
            # Classes of several factors differ at their ends.
            label = (
                label if len(label) <= room else f"{label[: room // 2]}…{label[1 + room // 2 - room :]}"
            ) + suffix
        labels[group] = label
    return labels


def basis_workbook(
    run: StoredRun,
    population: str,
    grids: Mapping[tuple[str, str], pd.DataFrame],
    others: Mapping[str, pd.DataFrame],
) -> bytes:
    labels = _class_labels([group for _, group in grids if group])
    book = _covered(
        run,
        population,
        [["Class", f"{label}: {group}" if label != group else group] for group, label in labels.items()],
    )
    titles = {(sex, group): f"{sex}, {labels[group]}" if group else sex for sex, group in grids}
    for key, grid in grids.items():
        _add_grid(book, titles[key], grid, provisional_years(run.manifest, population))
    for name, frame in others.items():
        rows = [list(frame.columns), *frame.itertuples(index=False)]
        _add_sheet(book, name.replace("_", " "), rows, dict.fromkeys("ABCDEFGHIJ", 16))
    if rows := sample_life(run, {titles[key]: grid for key, grid in grids.items()}):
        _add_sheet(book, "sample life", rows, {"A": 30, **dict.fromkeys("BCDEFGHIJ", 16)})
    return _saved(book, run)


def workbook(
    run: StoredRun, population: str, grids: Mapping[tuple[str, str], pd.DataFrame], steps: pd.DataFrame
) -> bytes:
    sheets = [
        *([["Age groups", GROUPED]] if group_widths(run) else []),
        ["Improvement sheets", "1 - q(x,t) / q(x,t-1)" + (f". {STEP_APART}" if len(steps) else "")],
    ]
    book = _covered(run, population, sheets)
    shown = {"parameters": ["sex", "term", "axis", "label", "value"]}
    shown["dynamics"] = ["series", "process", "coefficient", "estimate", "standard_error", "largest_root"]
    for name, columns in shown.items():
        frame = run.frame(name)
        rows = frame[frame.population == population][columns].itertuples(index=False)
        _add_sheet(book, name, [columns, *rows], dict.fromkeys("ABCDEF", 16))
    for (sex, value), grid in grids.items():
        title = sex if value == "qx" else f"{sex} improvement"
        _add_grid(book, title, grid, provisional_years(run.manifest, population))
    if len(steps):
        _add_sheet(
            book, "jump-off step", [["age", *steps.columns], *steps.itertuples()], dict.fromkeys("BCDE", 14)
        )
    return _saved(book, run)
