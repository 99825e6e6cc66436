"""An age x calendar year table in the Society of Actuaries' XTbML."""

import zlib
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pandas as pd

from qxflow.reports.common import subtitle
from qxflow.reports.projection.nowcast import provisional_words
from qxflow.reports.scale import GROUPED, STEP_APART, group_widths
from qxflow.reports.verdict import opening, warnings_for
from qxflow.store.files import RUN_FORMAT
from qxflow.store.manifest import first_projected_year, synthetic_label
from qxflow.store.record import StoredRun

_CONTENT = {"qx": ("3", "Generational Mortality"), "improvement": ("22", "Projection Scale")}


def printable(text: str) -> str:
    """XML, and so Excel, cannot hold control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _add(parent: Element, tag: str, text: object, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = printable(str(text))


def xtbml(
    run: StoredRun, population: str, sex: str, value: str, grid: pd.DataFrame, stepped: bool, title: str = ""
) -> bytes:
    manifest, (code, content) = run.manifest, _CONTENT[value]
    name = f"{manifest['name']}: {population} {sex}, {title or value}{synthetic_label(manifest)}"
    first = first_projected_year(manifest, population)
    name = " ".join([*opening(manifest), name])
    description = f"{name}. {subtitle(manifest)}. Projected from {first}."
    description = " ".join([description, *provisional_words(manifest, population)])
    if group_widths(run) and not title:
        description += f" {GROUPED}"
    comments = [*opening(manifest), f"qxflow format {RUN_FORMAT}.", *warnings_for(manifest, population)]
    if stepped and value == "improvement":
        comments.append(STEP_APART)
    root = Element("XTbML")
    about = SubElement(root, "ContentClassification")
    _add(about, "TableIdentity", zlib.crc32(f"{run.id} {population} {sex} {title or value}".encode()) % 10**9)
    _add(about, "ProviderDomain", "localhost")
    _add(about, "ProviderName", "qxflow")
    _add(about, "TableReference", f"qxflow run {run.id}")
    _add(about, "ContentType", content, tc=code)
    _add(about, "TableName", name)
    _add(about, "TableDescription", description)
    _add(about, "Comments", " ".join(comments))
    _add(about, "KeyWord", content)

    table = SubElement(root, "Table")
    meta = SubElement(table, "MetaData")
    _add(meta, "ScalingFactor", 0)
    _add(meta, "DataType", "Floating Point", tc="2")
    _add(meta, "Nation", population, tc="0")
    _add(meta, "TableDescription", description)
    for label, scale_code, scale, values in (
        ("Age", "3", "Age", grid.index),
        ("Year", "2", "Ordinal Date", grid.columns),
    ):
        axis = SubElement(meta, "AxisDef", id=label)
        _add(axis, "ScaleType", scale, tc=scale_code)
        _add(axis, "AxisName", label)
        _add(axis, "MinScaleValue", values[0])
        _add(axis, "MaxScaleValue", values[-1])
        _add(axis, "Increment", np.diff(values).max(initial=1))
    cells = SubElement(table, "Values")
    for age, *row in grid.itertuples():
        axis = SubElement(SubElement(cells, "Axis", t=str(age)), "Axis")
        for year, number in zip(grid.columns, row, strict=True):
            SubElement(axis, "Y", t=str(year)).text = np.format_float_positional(number, trim="0")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
