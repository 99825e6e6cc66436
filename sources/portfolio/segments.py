"""The columns of members that segments match and results are split by.

Their levels are stored with the run, so one that may be a slip, and so a person's name, loses its text.
"""

from collections.abc import Callable, Iterator, Sequence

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
from qxflow.sources.portfolio.words import WORDS, meaning_in, role_of

_MOST_LEVELS, _MOST_CLASSES = 100, 500
# In a short file of model points, a level with this share of the rows is no slip.
_COMMON_SHARE = 0.11
_NO_CLASSES = ("id", "name", "age", "spouse_age", "amount", "premium", "count", "issue_age")
EMPTY, UNNAMED = "none", "unnamed"
_life_of, _status_of = meaning_in("lives"), meaning_in("status")


def _product_of(text: str) -> str | None:
    return meaning_in("narrow_product")(text) or meaning_in("product")(text)


# The columns whose levels are stored as what they mean, however the file or a segment spells them.
_MEANINGS: dict[str | None, Callable[[str], str | None]] = {"sex": labels.sex_of, "product": _product_of}


def agrees(column: str, wanted: str, level: str) -> bool:
    """Say whether a value in a segment's `where` names this level of the column."""
    meaning = _MEANINGS.get(role_of(column))
    return wanted.casefold() == level.casefold() or bool(meaning and meaning(wanted) == level)


def _fails(segment: Segment, levels: dict[str, str]) -> list[str]:
    return [
        column
        for column, values in segment.where.items()
        if not any(agrees(column, value, levels[column.casefold()]) for value in values)
    ]


def of_member(segments: Sequence[Segment], levels: dict[str, str]) -> Segment | None:
    """Give the first segment that takes the points with these levels, by column in lower case."""
    return next((segment for segment in segments if not _fails(segment, levels)), None)


def of_spouse(segments: Sequence[Segment], levels: dict[str, str], sex: str) -> Segment | None:
    """Give the segment whose table serves the spouse, of this sex, of a member with these levels.

    That is a segment for spouses, else the one that the spouse would be in, else one for pensioners.
    A member's ill health is never passed on to the spouse.
    """
    levels = {name: sex if role_of(name) == "sex" else level for name, level in levels.items()}
    levels = {name: EMPTY if _life_of(level) == "impaired" else level for name, level in levels.items()}

    def but_for(is_meant: Callable[[str], bool]) -> Iterator[Segment]:
        for segment in segments:
            failed = _fails(segment, levels)
            if failed and all(any(map(is_meant, segment.where[column])) for column in failed):
                yield segment

    bereaved = but_for(lambda value: _life_of(value) == "bereaved")
    retired = but_for(lambda value: _status_of(value) == "retired" and not _life_of(value))
    return next(bereaved, None) or of_member(segments, levels) or next(retired, None)


def may_have(segment: Segment, sex: str) -> bool:
    """Say whether a segment's conditions leave room for lives on this sex's table."""
    named = [values for column, values in segment.where.items() if role_of(column) == "sex"]
    return sex == "total" or all(sex in map(labels.sex_of, values) for values in named)


def read_classes(
    frame: Frame,
    members: Members,
    settings: ValuationSection,
    findings: list[Finding],
    living: Members | None,
) -> tuple[list[tuple[str, ...]], Ints]:
    """Give the combinations of levels that occur, and each row's place among them.

    For a list of deaths, the levels that pass are those of the `living`.
    """
    points, levels = members.points, dict[str, tuple[list[str], Ints]]()
    for column in settings.class_columns:
        if (role := role_of(column)) in ("sex", "product"):
            levels[column] = (list(SEXES), points.sex) if role == "sex" else _products(frame, points.product)
        else:
            levels[column] = _levels(frame, column, members, settings, findings, living)
    classes, numbers = combined(levels, len(frame))
    if len(classes) > _MOST_CLASSES:
        raise DataError(
            f"{frame.name}: valuation.by and the segments make {len(classes)} classes, above the limit of "
            f"{_MOST_CLASSES}. Name fewer columns."
        )
    return classes, numbers


def _products(frame: Frame, products: Ints) -> tuple[list[str], Ints]:
    names = [*PRODUCTS, *WORDS["narrow_product"]]
    if "product" not in frame:
        return names, products
    texts, codes = frame.distinct("product")
    return names, np.array([names.index(_product_of(text) or "annuity") for text in texts])[codes]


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
    frame: Frame,
    column: str,
    members: Members,
    settings: ValuationSection,
    findings: list[Finding],
    living: Members | None,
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
    named += [levels[living.class_columns.index(column)] for levels in living.classes] if living else []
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
        is_large_share = not living and rows[place] >= _COMMON_SHARE * len(frame)
        common = lives[place] >= FEWEST_IN_A_CLASS or is_large_share
        known = role == "status" and _status_of(spelling)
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
