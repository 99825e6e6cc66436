"""Which columns of a spreadsheet hold a select table."""

import re

from qxflow.sources import labels
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.titles import without_unit

_DURATION = re.compile(r"(?:select|durations?|dur|policy years?|year|d|t)?[ _.:]*(\d{1,2})(?:\.0)?")
# As actuaries write them: q[x], and q[x]+1 or q[x-1]+1.
_NOTATION = re.compile(r"q?_?\[x(?: ?[-–] ?\d+)?\](?: ?\+ ?(\d+))?")
_ULTIMATE = re.compile(
    r".*\bult(?:imate)?\b.*|(?:durations?|dur)?[ _.]*\d+ ?(?:\+|and over|or more)|q_?\(?x ?\+ ?\d+\)?"
)
_OF_DURATIONS = ("duration", "policyyear", "selectduration")


def _plain(name: str) -> str:
    return without_unit(name).strip().lower().replace("_", " ") if "[" not in name else name.strip().lower()


def duration_in(name: str) -> int | None:
    """Give the number of the select year that a column or a cell names."""
    if found := _DURATION.fullmatch(_plain(name)) or _NOTATION.fullmatch(_plain(name)):
        return int(found[1] or 0)
    return 0 if _plain(name) == "select" else None


def is_ultimate(name: str) -> bool:
    return bool(_ULTIMATE.fullmatch(_plain(name)))


def duration_column(frame: Frame) -> int | None:
    """Give the place of the column of durations, in a table with a row for each age and duration."""
    return next((place for place, name in enumerate(frame.names) if labels.fold(name) in _OF_DURATIONS), None)


def columns_across(frame: Frame) -> dict[int, int]:
    """Give by place the number of each column of select rates."""
    numbers = {place: duration_in(name) for place, name in enumerate(frame.names) if place}
    return {place: number for place, number in numbers.items() if number is not None}


def is_select(frame: Frame) -> bool:
    """Say whether a spreadsheet goes by duration. A hint that picks its rates makes it a plain table."""
    if frame.is_published or frame.personal or set(frame.hints.columns or ()) - {"age", "sex"}:
        return False
    if (place := duration_column(frame)) is not None:
        return labels.fold(frame.names[place]) not in map(labels.fold, frame.hints.where or ())
    across = [_plain(frame.names[place]) for place in columns_across(frame)]
    worded = any(name.startswith(("select", "dur")) or "[" in name for name in across)
    return worded or (bool(across) and ("qx" not in frame or any(map(is_ultimate, frame.names))))
