"""The rates of a study's jump-off file."""

import numpy as np

from qxflow._errors import DataError, spans
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, Cells, Dataset
from qxflow.data_contracts.inputs.window import Window
from qxflow.data_contracts.study.resolved import ScopedStudy
from qxflow.models.arrays import Floats
from qxflow.sources.readers.identity import UNNAMED


def cells_in_file(study: ScopedStudy, rates: Dataset, population: str, sex: str) -> Cells:
    """Find the cells of a population and sex.

    A file without a population column serves any. One without a sex serves a study of one sex.
    """
    file = study.projection.jump_off
    name = rates.find(population, study.data.aliases) or UNNAMED
    cells = rates.cells.get((name, sex)) or (
        rates.cells.get((name, "total")) if len(study.data.sexes) == 1 else None
    )
    if cells is None or not {"mx", "qx"} & cells.values.keys():
        raise DataError(
            f"{file} has no mx or qx for {population} {sex}. Give it the columns population, sex, age and "
            "mx: a study of both sexes needs rates for each."
        )
    return cells


def forces_in_file(file: str, window: Window, cells: Cells, subject: str, year: int) -> Floats:
    """Give the file's force of mortality at each age of the window, in the jump-off year."""
    if not (of_year := np.isin(cells.years, (0, year))).any():
        raise DataError(
            f"{file} has no rates for {year}, the jump-off year. Add them, or remove its year column."
        )
    widths = dict(
        zip(cells.ages[of_year].tolist(), np.maximum(cells.widths[of_year], 1).tolist(), strict=True)
    )
    if any(widths.get(age, width) != width for age, width in zip(window.ages, window.widths, strict=True)):
        raise DataError(
            f"{file} groups its ages otherwise than the data. Give a rate for each age or group of the data."
        )
    measure = "mx" if "mx" in cells.values else "qx"
    by_age = dict(zip(cells.ages[of_year].tolist(), cells.values[measure][of_year], strict=True))
    values = np.array([by_age.get(age, np.nan) for age in window.ages.tolist()])
    wrong = ~((values > 0) & (values < (1 if measure == "qx" else 10))) | np.isin(
        window.ages + AGE_SLOTS * cells.years[of_year][0], cells.repeated
    )
    if wrong.any():
        raise DataError(
            f"{file}: {measure} of {subject} is missing, repeated or out of range at age "
            f"{spans(window.ages[wrong])}. Give one positive rate for each of the ages {spans(window.ages)}."
        )
    return values if measure == "mx" else -np.log1p(-values) / window.widths
