"""The columns of members that segments match and results are split by.

Their levels are stored with the run, so one that may be a slip, and so a person's name, loses its text.
"""

from collections.abc import Callable

import numpy as np

from qxflow._errors import DataError, suggest
from qxflow.data_contracts.inputs.findings import Finding, warning
from qxflow.data_contracts.inputs.portfolio import Members
from qxflow.data_contracts.study.portfolio import Segment, ValuationSection
from qxflow.models.arrays import Ints
from qxflow.models.portfolio.points import PRODUCTS, SEXES
from qxflow.sources import labels
from qxflow.sources.portfolio.codes import FEWEST_IN_A_CLASS, LONGEST_CODE, combined
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.words import meaning_in, role_of

_MOST_LEVELS, _MOST_CLASSES = 100, 500
# In a short file of model points, a level with this share of the rows is no slip.
_COMMON_SHARE = 0.11
_NO_CLASSES = ("id", "name", "age", "spouse_age", "amount", "premium", "count", "issue_age")
EMPTY, UNNAMED = "none", "unnamed"
_MEANINGS: dict[str, Callable[[str], str | None]] = {
    "sex": labels.sex_of,
    "product": meaning_in("product"),
    "status": meaning_in("status"),
}


def matches(segment: Segment, levels: dict[str, str]) -> bool:
    """Say whether a segment takes the points that have these levels, by column in lower case."""

    def agree(column: str, wanted: str) -> bool:
        level, role = levels[column.casefold()], str(role_of(column))
        meaning = _MEANINGS.get(role, lambda _: None)
        # A status such as retired takes in widows, and not the other way round.
        meant = meaning(level) if role == "status" else level
        return wanted.casefold() in (level.casefold(), meant) or (
            role != "status" and meaning(wanted) == level
        )

    return all(any(agree(column, value) for value in values) for column, values in segment.where.items())


def may_have(segment: Segment, sex: str) -> bool:
    """Say whether a segment's conditions leave room for lives on this sex's table."""
    named = [values for column, values in segment.where.items() if role_of(column) == "sex"]
    return sex == "total" or all(sex in map(labels.sex_of, values) for values in named)


def read_classes(
    frame: Frame, members: Members, settings: ValuationSection, findings: list[Finding], few: bool
) -> tuple[list[tuple[str, ...]], Ints]:
    """Give the combinations of levels that occur, and each row's place among them.

    `few` says that the rows are a small part of the members, so that rare levels are no surprise.
    """
    points, levels = members.points, dict[str, tuple[list[str], Ints]]()
    for column in settings.class_columns:
        if (role := role_of(column)) in ("sex", "product"):
            levels[column] = (list(SEXES), points.sex) if role == "sex" else (list(PRODUCTS), points.product)
        else:
            levels[column] = _levels(frame, column, members, settings, [] if few else findings)
    classes, numbers = combined(levels, len(frame))
    if len(classes) > _MOST_CLASSES:
        raise DataError(
            f"{frame.name}: valuation.by and the segments make {len(classes)} classes, above the limit of "
            f"{_MOST_CLASSES}. Name fewer columns."
        )
    return classes, numbers


def _role(frame: Frame, column: str) -> str:
    """Give the role under which a column is read, which is its name if it has no other."""
    named = [labels.fold(name) for name in frame.names]
    if labels.fold(column) in named:
        place = named.index(labels.fold(column))
        frame.roles[place] = frame.roles[place] or frame.names[place]
        return str(frame.roles[place])
    if (role := role_of(column) or column) not in frame:
        raise DataError(
            f"{frame.name} has no column {column!r}, which valuation.by or a segment names. "
            f"{suggest(column, filter(None, frame.names))}"
        )
    return role


def _levels(
    frame: Frame, column: str, members: Members, settings: ValuationSection, findings: list[Finding]
) -> tuple[list[str], Ints]:
    role = _role(frame, column)
    texts, codes = frame.distinct(role)
    folded, places = np.unique([text.casefold() for text in texts], return_inverse=True)
    if role in _NO_CLASSES or role.endswith("_date") or len(folded) > _MOST_LEVELS:
        raise DataError(
            f"{frame.name}: {column} cannot make segments. That takes a column of at most {_MOST_LEVELS} "
            "classes, such as a scheme, and no age, date, amount, name or id."
        )
    named = [
        value
        for segment in settings.segments or ()
        for name, values in segment.where.items()
        if name.casefold() == column
        for value in values
    ]
    vouched = {
        level.casefold(): level for level in (*(frame.hints.labels or {}).get(role, {}).values(), *named)
    }
    rows, lives, uses = (
        np.bincount(places[codes]),
        np.bincount(places[codes], members.counts),
        np.bincount(codes),
    )
    names = []
    for place, level in enumerate(folded):
        spelling = texts[int(np.argmax(uses * (places == place)))]
        common = lives[place] >= FEWEST_IN_A_CLASS or rows[place] >= _COMMON_SHARE * len(frame)
        known = role in _MEANINGS and _MEANINGS[role](spelling)
        passes = len(level) <= LONGEST_CODE or known or (common and len(level) <= 60)
        names.append(vouched.get(level) or ((spelling or EMPTY) if passes else UNNAMED))
    if UNNAMED in names:
        where = frame.at((np.array(names) == UNNAMED)[places[codes]], role)
        problem = (
            f"it is a class of under {FEWEST_IN_A_CLASS} members, so may be a slip, and its text is not "
            "kept. Correct it, or name the class with the hint labels."
        )
        findings.append(warning("rare_classes", f"{where}: {problem}"))
    levels = sorted(set(names))
    return levels, np.array([levels.index(name) for name in names])[places[codes]]
