"""A column that was only guessed to be a rate or a count must look like one."""

import numpy as np

from qxflow._errors import DataError
from qxflow.data_contracts.study.sections import Source
from qxflow.models.arrays import Floats, Ints
from qxflow.sources.hints import with_more, written
from qxflow.sources.readers.header import ValueColumn
from qxflow.sources.readers.sheets import Sheet

_RATES = ("mx", "qx")
# Between these ages mortality rises several times over, in every population.
_YOUNGER, _OLDER = (40, 60), (75, 90)


def require_likeness(
    sheet: Sheet, hints: Source, column: ValueColumn, measure: str, ages: Ints, values: Floats
) -> None:
    header, known = sheet.header, values[np.isfinite(values) & (values != 0)]
    name, columns = header.names[column.place], hints.columns or {}
    if not len(known) or measure in columns:
        return
    small = known.max() < 1
    lone = name.casefold() == "m" and not any(other.sex == "female" for other in header.values)
    if lone and small and not hints.sex:
        raise DataError(
            f"{sheet.name}: the column {name!r} could be males, or a death rate. Give the source the hint "
            f"{with_more(hints, 'columns', {'mx': name})}, or {written(sex='male')}."
        )
    if hints.kind:
        return
    if not column.measure and measure not in _RATES and small and "measure" not in header.keys:
        raise DataError(
            f"{sheet.name} is named or titled as {measure.replace('_', ' ')}, but all its numbers are below "
            f"1. Say what they are with a hint: {written(kind='mx')} for rates, {written(kind='qx')} for "
            "probabilities."
        )
    bands = [values[(ages >= low) & (ages <= high) & np.isfinite(values)] for low, high in (_YOUNGER, _OLDER)]
    if measure in _RATES and all(map(len, bands)) and bands[1].mean() < bands[0].mean():
        told = with_more(hints, "columns", {measure: name}) if column.measure else written(kind=measure)
        raise DataError(
            f"{sheet.name}: {name!r} was taken for {measure}, but it falls with age. Name the right column "
            f"with the hint columns. If this is the right one, give {told}."
        )
