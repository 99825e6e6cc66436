"""The Society of Actuaries' XML tables as a sheet of death probabilities."""

from xml.etree import ElementTree

import pyarrow as pa

from qxflow.data_contracts.study.sections import Source
from qxflow.sources.readers.files import Entry
from qxflow.sources.readers.header import NotUsableError
from qxflow.sources.readers.layout import Layout
from qxflow.sources.readers.rows import rows_of
from qxflow.sources.readers.sheets import Sheet, make_sheet


def xtbml_grid(entry: Entry, scaled: bool) -> tuple[str, bool, list[list[str]]]:
    """The table's name, whether it is an improvement scale, and its cells under a header."""
    name, content = str(entry.name), entry.read()
    if b"<!ENTITY" in content:
        raise NotUsableError(name, "defines XML entities, which no XTbML table needs", "Download it again.")
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise NotUsableError(name, f"is damaged XML ({error})", "Download it again.") from None
    title, tables = root.findtext(".//TableName", ""), root.findall("Table")
    axes = [axis.findtext("AxisName", "").strip().lower() for axis in root.iter("AxisDef")]
    improving = any(word in root.findtext(".//ContentType", "").lower() for word in ("scale", "improvement"))
    if len(tables) != 1 or sorted(axes) not in (["age"], ["age", "year"]):
        cause = "is a select table" if "duration" in axes else "is not one table by age, or by age and year"
        raise NotUsableError(name, cause, "Give an ultimate or aggregate table.")
    if tables[0].findtext(".//ScalingFactor", "0").strip() not in ("0", "0.0") and not scaled:
        raise NotUsableError(name, "has scaled values", "Say per how many, with a hint such as per = 1000.")
    grid = [[*axes, "improvement" if improving else "qx"]]
    for outer in tables[0].findall("Values/Axis"):
        keys = [outer.get("t", "")] if len(axes) == 2 else []
        grid += [[*keys, cell.get("t", ""), (cell.text or "").strip()] for cell in outer.iter("Y")]
    return title, improving, grid


def open_xtbml(entry: Entry, hints: Source) -> Sheet:
    name, (title, improving, grid) = str(entry.name), xtbml_grid(entry, bool(hints.per))
    if improving:
        raise NotUsableError(name, "is an improvement scale", "Give a table of death probabilities.", True)
    rows = rows_of(pa.array(grid[1:], pa.list_(pa.string())), 1)
    return make_sheet(entry, name, title, grid, Layout(0, 1, tuple(grid[0])), lambda: rows, hints, ",")
