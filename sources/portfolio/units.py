"""Rates as fractions, whether the cells, a hint, the column's name or the title gives their unit."""

from collections.abc import Callable, Sequence

import numpy as np

from qxflow.data_contracts.inputs.findings import info
from qxflow.models.arrays import Floats
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.titles import unit_in


def read_rates(
    frame: Frame,
    roles: Sequence[str],
    are_fractions: Callable[[float], bool],
    default: float | None = np.nan,
    meaning: Callable[[str], str | None] | None = None,
) -> list[Floats]:
    """The columns of these roles, each divided once.

    A name may say percent over numbers that are fractions already. `are_fractions` tells so by the largest.
    """
    columns = [frame.numbers_and_marks(role, default, meaning) for role in roles]
    largest = max(np.nanmax(np.abs(values), where=~marked, initial=0) for values, marked in columns)
    names = [frame.names[frame.find(role)] for role in roles if role in frame]
    hinted = None if frame.personal else frame.hints.per
    # A title may speak of other things per thousand, such as premiums.
    titled = (
        unit for line in frame.title.split("\n") if (unit := unit_in(line)) and (unit == 100 or largest > 1)
    )
    named = next(filter(None, map(unit_in, names)), None) or (None if frame.personal else next(titled, None))
    unit = hinted or named or 1
    # A workbook holds what it shows as 3% as 0.03.
    shown = unit == 100 and frame.has_percent_cells
    if largest and (shown or not hinted) and unit != 1:
        unit = 1 if are_fractions(largest) else unit
        how = "as fractions, whatever their unit is called" if unit == 1 else f"as per {unit:,g}"
        frame.body.findings.append(info("reading", f"{frame.name}: the rates were read {how}."))
    return [np.where(marked, values, values / unit) for values, marked in columns]
