"""Yield curves."""

import numpy as np

from qxflow._errors import DataError
from qxflow.data_contracts.inputs.findings import Finding, info
from qxflow.data_contracts.inputs.tables import check_curve
from qxflow.models.arrays import Floats
from qxflow.sources import labels
from qxflow.sources.portfolio.frames import Frame, shape_of
from qxflow.sources.portfolio.rows import keep_keyed_rows
from qxflow.sources.portfolio.titles import says, without_unit
from qxflow.sources.portfolio.units import read_rates
from qxflow.sources.portfolio.words import meaning_in

_is_inflation = meaning_in("linked")


def read_curve(frame: Frame, findings: list[Finding]) -> tuple[Floats, Floats]:
    """Terms in years, in order, and their yearly spot rates."""
    frame.roles = [{"year": "term", "mx": "spot"}.get(str(role), role) for role in frame.roles]
    for place, name in enumerate(frame.names) if "spot" not in frame else ():
        frame.roles[place] = "spot" if _is_inflation(without_unit(name)) else frame.roles[place]
    if "term" not in frame and (counting := _counting_column(frame)) is not None:
        frame.roles[counting] = "term"
    keep_keyed_rows(frame, "term", labels.is_number)
    if "spot" not in (frame.hints.columns or {}):
        column = frame.names[frame.find("spot")]
        if "spot" not in column.lower() and says(frame.title, "forward") and not says(frame.title, "spot"):
            raise DataError(f"{frame.name}: its title says that these are no spot rates. Give spot rates.")

    def are_fractions(largest: float) -> bool:
        # A workbook that shows percentages holds them as fractions, so there the doubt starts higher.
        doubtful = 0.1 < largest <= 0.25 if frame.has_percent_cells else largest <= 0.1
        if doubtful and not frame.hints.per:
            raise DataError(
                f"{frame.name} says percent, but its largest rate is {largest:g}. If that is {largest:.2%}, "
                f"give the hint per = 1. If it is {largest:g}%, give per = 100."
            )
        return largest <= 0.1

    terms, (spots,) = frame.numbers("term"), read_rates(frame, ["spot"], are_fractions, None)
    if says(unit := frame.names[frame.find("term")], "not_years"):
        raise DataError(
            f"{frame.name}: the column {unit!r} is not in years or months. Give the terms in years."
        )
    terms = terms / 12 if says(unit, "months") else terms
    columns = [frame.names[frame.find(role)] or role for role in ("term", "spot")]
    findings += check_curve(frame.name, columns, frame.lines, terms, spots, frame.hints.per)
    order = np.argsort(terms)
    ends = " to ".join(f"{spots[row]:.2%} at {terms[row]:g} years" for row in order[[0, -1]])
    findings += [*frame.account(), info("reading", f"{frame.name} runs from {ends}, and is flat outside.")]
    return terms[order], spots[order]


def _counting_column(frame: Frame) -> int | None:
    """The first column without a role whose numbers count up from 1, as terms do."""
    for place, role in enumerate(frame.roles):
        numbers = [cell for cell in frame.sample(place) if labels.is_number(cell)]
        if not role and numbers[:3] == ["1", "2", "3"] and shape_of(numbers[:100]) == "age" and place < 2:
            # An unnamed first column beside others that rise may be row numbers.
            return place if frame.names[place] or place or len(frame.names) == 2 else None
    return None
