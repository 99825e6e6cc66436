"""Members on a basis: which table each life has, and what is doubtful about that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from qxflow._errors import DataError, StudyError, listing, spans
from qxflow.data_contracts.dates import day_in_words
from qxflow.data_contracts.inputs.portfolio import Basis, Members
from qxflow.data_contracts.outputs.groups import ROLES, SEGMENT, is_rating_class
from qxflow.data_contracts.study.portfolio import Segment
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.portfolio import points as kinds
from qxflow.models.portfolio.along_paths import Sensitivity
from qxflow.models.portfolio.cash_flows import Valued, value_points
from qxflow.models.portfolio.legs import years_needed
from qxflow.models.portfolio.lives import NO_TABLE, Choice, LifeTables
from qxflow.models.portfolio.points import FOR_LIFE, SEXES, Points
from qxflow.models.portfolio.terms import Terms
from qxflow.models.remarks import Remark, note
from qxflow.sources.portfolio.segments import agrees, of_member, of_spouse
from qxflow.stages.portfolio.basis import BasisTables, for_sex, group_of

# A sum of money by segment, as `valuation.by` names them. That of the whole book has the empty name.
BySegment = dict[str, float]


@dataclass(frozen=True)
class Book:
    """Members on a basis at one date. `segments` name the parts of the results, by the members' class."""

    members: Members
    points: Points
    basis: Basis
    rates: BasisTables
    tables: LifeTables
    terms: Terms
    segments: tuple[str, ...]

    def on(self, rates: BasisTables) -> Self:
        """Give the same members on other rates."""
        used = _used(rates, self.members)
        choice = (
            self.tables.choice if list(used) == list(self.rates) else _choice(used, self.members, self.basis)
        )
        return replace(
            self, rates=used, tables=replace(self.tables, tables=tuple(used.values()), choice=choice)
        )

    def value(
        self, chosen: Flags | None = None, sensitivity: Sensitivity | None = None, elapsed: float = 0
    ) -> Valued:
        """Value the chosen points, and refuse those that the tables do not reach."""
        points = self.points if chosen is None else self.points.take(chosen)
        valued = value_points(points, self.tables, self.terms, sensitivity, elapsed)
        if (unknown := np.isnan(valued.values)).any():
            wrong = np.zeros(len(self.points), dtype=bool)
            wrong[np.flatnonzero(unknown) if chosen is None else np.flatnonzero(chosen)[unknown]] = True
            held = [
                f"{sex} {group} {spans(table.rates.ages)}".replace("  ", " ")
                for (sex, group), table in self.rates.items()
                if not is_rating_class(group)
            ]
            raise DataError(
                f"{_at(self.members, wrong)}: the basis lacks a sex or an age that the member or the spouse "
                f"has or will reach. It has {listing(held)}. Correct the point, or extend the table."
            )
        return valued

    def parts(self) -> Iterator[tuple[str, Flags]]:
        """Yield each segment with its points. A book that is not split has one, with the empty name."""
        for name in sorted(set(self.segments)):
            if (chosen := (np.array(self.segments) == name)[self.points.segment]).any():
                yield name, chosen

    def summed(self, values: Floats) -> BySegment:
        """Add up a value of each point, for the whole book and for each segment."""
        return {"": float(values.sum())} | {
            name: float(values[chosen].sum()) for name, chosen in self.parts() if name
        }


def book_of(
    members: Members, rates: BasisTables, basis: Basis, terms: Terms, when: float, by: Sequence[str] = ()
) -> Book:
    """Put members on a basis at a date, which is a year and its part."""
    points = members.at(when)
    ages = np.minimum(points.age, points.spouse_age), np.maximum(points.age, points.spouse_age)
    for wrong, problem in (
        ((ages[0] < 0) | (ages[1] > 130), "the member or the spouse is not yet born on {}, or is over 130"),
        (points.duration < 0, "it was issued after the valuation date, {}"),
    ):
        if wrong.any():
            raise DataError(f"{_at(members, wrong)}: {problem.format(day_in_words(when))}. Correct the date.")
    segments, used = _segment_by_class(members, basis), _used(rates, members)
    if basis.segments:
        if not any(group == "" for _, group in used):
            _require_tables(members, segments, basis)
        multipliers, ratings = np.array(
            [(part.multiplier, part.age_rating) if part else (1, 0) for part in segments]
        ).T
        points = replace(
            points,
            multiplier=points.multiplier * multipliers[points.segment],
            age_rating=points.age_rating + ratings[points.segment],
        )
    tables = LifeTables(tuple(used.values()), _choice(used, members, basis), when, years_needed(points))
    names = tuple(", ".join(levels[column.casefold()] for column in by) for levels in _levels(members, basis))
    return Book(members, points, basis, used, tables, terms, names)


def can_match(members: Members, basis: Basis) -> bool:
    """Say whether the members were stored with all the columns that the segments ask about."""
    asked = {column.casefold() for segment in basis.segments for column in segment.settings.where}
    return asked <= set(members.class_columns)


def _levels(members: Members, basis: Basis) -> list[dict[str, str]]:
    if not can_match(members, basis):
        raise StudyError(f"{members.name} was stored without the columns that these segments ask about.")
    return [dict(zip(members.class_columns, levels, strict=True)) for levels in members.classes]


def _segment_of(levels: dict[str, str], basis: Basis) -> Segment | None:
    return of_member([segment.settings for segment in basis.segments], levels)


def _segment_by_class(members: Members, basis: Basis) -> list[Segment | None]:
    return [_segment_of(levels, basis) for levels in _levels(members, basis)]


def _used(rates: BasisTables, members: Members) -> BasisTables:
    wanted = {*ROLES, *members.groups}
    return {key: table for key, table in rates.items() if key[1] in wanted or key[1].startswith(SEGMENT)}


def _choice(rates: BasisTables, members: Members, basis: Basis) -> Choice:
    """A spouse has the table for spouses, or else that of the segment which the spouse would be in."""
    places, classes = {key: place for place, key in enumerate(rates)}, _levels(members, basis)

    def place(sex: str, groups: Sequence[str]) -> int:
        keys = ((name, group) for group in groups for name in (sex, "total"))
        return next((places[key] for key in keys if key in places), NO_TABLE)

    member = np.empty((len(SEXES), len(classes), 1 + len(members.groups)), dtype=np.int64)
    others = np.empty((4, len(SEXES), len(classes)), dtype=np.int64)
    for (code, sex), (number, levels) in product(enumerate(SEXES), enumerate(classes)):
        segment = _segment_of(levels, basis)
        for_spouse = of_spouse([part.settings for part in basis.segments], levels, sex)
        main, early, spouse, spouse_early = (
            [group_of(part, is_early)] if part else []
            for part in (segment, for_spouse)
            for is_early in (False, True)
        )
        # A segment's own table is never made up for by another.
        has_table = any(group in main for _, group in rates)
        member[code, number] = [
            place(sex, main if has_table else [group, ""]) for group in ("", *members.groups)
        ]
        others[:, code, number] = [
            place(sex, groups)
            for groups in (early, ["spouse", *spouse, ""], ["widow", "spouse", *spouse, ""], spouse_early)
        ]
    return Choice(member, *others)


def _at(members: Members, rows: Flags) -> str:
    lines = "" if members.lines is None else f", line {listing(np.unique(members.lines[rows]).tolist())}"
    return f"{members.name}{lines}"


def _in_words(members: Members, classes: Sequence[int] | Ints) -> str:
    """Say where the points of some classes are, and which classes those are."""
    pairs = (zip(members.class_columns, members.classes[number], strict=True) for number in classes)
    named = listing([" and ".join(f"{column} {level}" for column, level in levels) for levels in pairs], 4)
    return f"{_at(members, np.isin(members.points.segment, classes))} ({named})"


def _require_tables(members: Members, segments: Sequence[Segment | None], basis: Basis) -> None:
    with_table = [part.settings for part in basis.segments if part.table]
    if lacking := [
        number for number in np.unique(members.points.segment) if segments[number] not in with_table
    ]:
        raise DataError(
            f"{_in_words(members, lacking)}: no segment with a table matches these points. Correct them, "
            "add a segment, or give basis.table for all others."
        )


def doubts_about(book: Book) -> list[Remark]:
    """Warn of all that was taken for granted in putting these members on this basis."""
    found = (_of_timing, _of_sexes, _of_segments, _of_durations, _of_generations)
    return [*(Remark(text) for doubts in found for text in doubts(book)), *map(note, _of_spouses(book))]


def _of_timing(book: Book) -> Iterator[str]:
    members, points, stated = book.members, book.points, book.members.points
    limited = (points.guarantee > 0) | ((points.term > 0) & (points.term < FOR_LIFE))
    started = (stated.start_age > 0) & (points.age - members.older >= stated.start_age + 1)
    if (rows := limited & ~members.has_start_date & started).any():
        yield (
            f"{_at(members, rows)}: it is past its start age, so its term or guarantee was counted from "
            "today. If it counts from when payment began, add a column start_date."
        )
    if (rows := points.amount < stated.amount).any():
        when = book.tables.when
        yield (
            f"{_at(members, rows)}: its term ended before {day_in_words(when) if when % 1 else int(when)}, "
            "so it is worth nothing. Remove the row, or correct its start date."
        )


def _of_sexes(book: Book) -> Iterator[str]:
    points, groups = book.points, book.members.groups
    valued = {*_among(points.sex), *_among(points.spouse_sex[points.has_spouse])}
    if {0, 1} <= valued and all(sex == "total" for sex, group in book.rates if group not in ROLES[1:]):
        yield "The basis does not tell the sexes apart, so men and women are valued on the same rates."
    for code, sex in enumerate(SEXES[:2]):
        present = (groups[number - 1] for number in _among(points.group[points.sex == code]) if number)
        if (sex, "") in book.rates and (rare := [name for name in present if (sex, name) not in book.rates]):
            yield (
                f"The experience has no {sex} lives of {listing(rare)}, so they are valued on the "
                "portfolio's average table."
            )


def _among(codes: Ints) -> Ints:
    return np.flatnonzero(np.bincount(codes))


def _of_segments(book: Book) -> Iterator[str]:
    if not book.basis.segments:
        return
    members = book.members
    classes, found = _levels(members, book.basis), _segment_by_class(members, book.basis)
    if unmatched := [number for number, segment in enumerate(found) if segment is None]:
        yield (
            f"{_in_words(members, unmatched)}: no segment matches these points, so they are valued on the "
            "study's own basis. If that is meant, add a last segment without a where."
        )
    for segment in (part.settings for part in book.basis.segments if part.settings not in found):
        yield (
            f"The segment {segment.title!r} matches no point that an earlier one leaves. Correct its where, "
            "move it up, or remove it."
        )
    for segment in (part.settings for part in book.basis.segments if part.settings in found):
        for column, values in segment.where.items():
            present = {levels[column.casefold()] for levels in classes}
            if absent := [name for name in values if not any(agrees(column, name, at) for at in present)]:
                yield (
                    f"The segment {segment.title!r} names {column} {listing(absent)}, which no point has. "
                    "Check the spelling."
                )
    points, early = book.points, [part.settings for part in book.basis.segments if part.before_start]
    lacks_table = book.tables.choice.member_early[points.sex, points.segment] == NO_TABLE
    has_early = np.array([segment in early for segment in found])[points.segment]
    if (rows := has_early & lacks_table & (points.years_to_start() > 0)).any():
        yield (
            f"{_at(members, rows)}: its segment's before_start has no table for this sex, so the main table "
            "serves before the start too. Add the table."
        )


def _of_spouses(book: Book) -> Iterator[str]:
    if not book.basis.segments:
        return
    found = _segment_by_class(book.members, book.basis)
    segments = (found[number] for number in np.unique(book.points.segment[book.points.has_spouse]))
    if rated := {part.title for part in segments if part and (part.multiplier, part.age_rating) != (1, 0)}:
        yield (
            f"The multiplier and age rating of {listing(sorted(rated))} are for the members. Their spouses "
            "have the table without them. To give spouses other rates, set basis.spouse_table."
        )


def _of_durations(book: Book) -> Iterator[str]:
    points, tables = book.points, book.tables
    unknown, places = (
        points.duration >= FOR_LIFE,
        tables.choice.member[points.sex, points.segment, points.group],
    )
    advice = "Add a column duration or issue_date."
    if (rows := unknown & (tables.select_periods[places] > 0)).any():
        yield (
            f"{_at(book.members, rows)}: it has no duration, so it is valued on the ultimate rates. {advice}"
        )
    lapsing = points.product > kinds.JOINT_ANNUITY
    if len(set(book.terms.lapses)) > 1 and (rows := unknown & lapsing).any():
        yield (
            f"{_at(book.members, rows)}: it has no duration, so it lapses at the last rate throughout. "
            f"{advice}"
        )
    if any(book.terms.lapses) and (rows := points.product >= kinds.PURE_ENDOWMENT).any():
        yield (
            f"{_at(book.members, rows)}: an endowment that lapses gets nothing here. If it has a surrender "
            "value, it is worth more than its value shows."
        )


def _of_generations(book: Book) -> Iterator[str]:
    born, rows = book.tables.when - book.points.age, np.zeros(len(book.points), dtype=bool)
    held = set[int]()
    for code, sex in enumerate(SEXES):
        if (table := for_sex(book.basis.table or {}, sex)) and table.birth_years:
            first, last = table.birth_years
            rows |= (book.points.sex == code) & ((born <= first - 1) | (born > last + 1))
            held |= {*range(first, last + 1)}
    if rows.any():
        yield (
            f"{_at(book.members, rows)}: the table is for those born in {spans(held)}, so this member has "
            "the rates of the nearest such year. Extend the table."
        )
