"""Model points or members."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from qxflow._errors import DataError, listing
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.inputs.members import STATUSES, StatedMembers, check_members
from qxflow.data_contracts.inputs.portfolio import Members, age_gaps, group_label
from qxflow.data_contracts.study.portfolio import ValuationSection, Valuing
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.columns import constant
from qxflow.models.portfolio import points as kinds
from qxflow.models.portfolio.points import AS_INDEXED, BY_INFLATION, FOR_LIFE, PRODUCTS, Points
from qxflow.sources import labels
from qxflow.sources.hints import with_more
from qxflow.sources.portfolio import benefits
from qxflow.sources.portfolio.codes import combined, has_factor, read_choice, read_levels, read_sexes
from qxflow.sources.portfolio.dates import EPOCH, in_years, read_dates
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.rows import keep_members_rows, repeated_rows, tick
from qxflow.sources.portfolio.segments import read_classes
from qxflow.sources.portfolio.titles import says
from qxflow.sources.portfolio.units import read_rates
from qxflow.sources.portfolio.words import meaning_in

# By rating factor, the levels that the experience has.
Factors = Mapping[str, Collection[str]]
_OF_THE_VALUE = (
    "amount", "product", "start_age", "term", "guarantee", "reversion", "indexation", "revaluation",
    "premium",
)  # fmt: skip
_ASSUMED = {
    "product": "annuities",
    "amount": "an amount of 1",
    "frequency": "yearly payments",
    "timing": "payment in advance",
    "indexation": "no indexation",
}


@dataclass(frozen=True)
class Wanted:
    """What a valuation needs of its file of members. `select` says that a table goes by duration.

    Given the `living`, the file lists members who have died, as they stood while alive. It then needs the
    `columns` that the living have.
    """

    settings: Valuing
    factors: Factors = field(default_factory=dict)
    select: bool = False
    living: Members | None = None
    columns: frozenset[str] = frozenset()

    @property
    def dead(self) -> bool:
        return self.living is not None


def read_members(frame: Frame, wanted: Wanted, findings: list[Finding]) -> Members:
    """Read and check a file of members or model points."""
    total, settings, everyone = keep_members_rows(frame), wanted.settings, np.ones(len(frame), dtype=bool)
    frame.claim(meaning_in("member_roles"))
    issue_role = benefits.claim_issue(frame, wanted.select or bool(settings.lapse))
    dates = _dates(frame, [issue_role] if issue_role == "issue_date" else [])
    issue = benefits.read_issue(frame, issue_role, dates, settings, findings)
    product = read_choice(frame, "product", PRODUCTS, meaning_in("product"), -1)
    (reversion,) = read_rates(frame, ["reversion"], lambda largest: largest <= 1, 0)
    spoused = (reversion > 0) | (product == kinds.JOINT_ANNUITY)
    spouse_sex, by_rule = read_sexes(frame, "spouse_sex", -1), settings.spouses is not None
    if by_rule and (unsaid := spoused & (spouse_sex < 0)).any():
        spouse_sex = np.where(unsaid, np.array([1, 0, 2])[read_sexes(frame)], spouse_sex)
    age, born = _ages(frame, "", dates, everyone, issue.gives_age)
    spouse_age, spouse_born = _ages(frame, "spouse_", dates, spoused & (spouse_sex >= 0), everyone & by_rule)
    indexation, linked = benefits.read_rise(frame, "indexation", settings)
    revaluation, linked_before = benefits.read_rise(frame, "revaluation", settings)
    status = _statuses(frame, findings)
    stated = StatedMembers(
        age=age,
        spouse_age=spouse_age,
        spouse_sex=spouse_sex,
        amount=frame.numbers("amount", None if "amount" in frame else 1),
        sum_assured="amount" in frame and says(frame.names[frame.find("amount")], "sum_assured"),
        product=product,
        start_age=frame.numbers("start_age", 0),
        term=frame.numbers("term", np.nan),
        guarantee=frame.numbers("guarantee", 0),
        reversion=reversion,
        indexation=np.nan_to_num(indexation),
        frequency=frame.numbers("frequency", 1, meaning_in("frequency")),
        status=np.where(wanted.dead & (status == STATUSES.index("dead")), 0, status),
        has_death_date=_is_filled(frame, "death_date") & (not wanted.dead),
        revaluation=revaluation,
        married=benefits.read_married(frame, reversion),
        count=benefits.optional(frame, "count", 1, required=True),
        multiplier=benefits.read_multiplier(frame),
        age_rating=benefits.optional(frame, "age_rating", 0),
        duration=issue.duration,
        issue_age=issue.age,
        premium=benefits.optional(frame, "premium", 0),
        has_start_date=~np.isnan(dates.get("start_date", np.array([np.nan]))),
    )
    findings += check_members(stated, frame.at, lambda: _for_life(frame, stated.term))
    if wanted.dead:
        _require_deaths(frame, status, wanted, findings)
    elif (spouse_sex >= 0).any() and not spoused.any() and "reversion" not in frame:
        text = f"{frame.name} names spouses, but has no column reversion, so nothing is paid to them."
        findings.append(warning("reading", text))

    def in_months(ages: Floats) -> Floats:
        return np.round(12 * (np.floor(ages) + 0.5 if settings.ages == "last_birthday" else ages)) / 12

    def or_born(ages: Floats, prefix: str, has_date: Flags) -> Floats:
        """A date of birth comes before an age, as minus its year."""
        return np.where(has_date, -in_years(dates[f"{prefix}birth_date"]), ages) if has_date.any() else ages

    ages = or_born(in_months(age), "", born)
    if (by_issue := np.isnan(ages)).any():
        ages, born = (
            np.where(by_issue, in_months(issue.age) + issue.years, ages),
            born | (by_issue & issue.is_dated),
        )
    spouse_ages = or_born(in_months(spouse_age), "spouse_", spouse_born)
    product = np.maximum(product, kinds.ANNUITY)
    paying = product <= kinds.JOINT_ANNUITY
    monthly = read_choice(frame, "paid", ("end_of_year", "end_of_month"), meaning_in("paid"), 0)
    linked = linked | (paying & np.isnan(indexation) & bool(settings.inflation))
    points = Points(
        sex=read_sexes(frame),
        age=ages,
        group=constant(0, len(frame)),
        amount=stated.amount * stated.count,
        product=product,
        start_age=stated.start_age,
        term=np.where(
            np.isnan(stated.term), np.where(product == kinds.PURE_ENDOWMENT, 0, FOR_LIFE), stated.term
        ),
        guarantee=stated.guarantee,
        frequency=np.where(paying, stated.frequency, 1 + 11 * monthly).astype(np.int64),
        arrears=(read_choice(frame, "timing", ("advance", "arrears"), meaning_in("timing"), 0) == 1) & paying,
        indexation=np.where(linked, BY_INFLATION, stated.indexation),
        reversion=reversion,
        spouse_sex=np.where(spoused, spouse_sex, 0),
        spouse_age=np.nan_to_num(spouse_ages),
        segment=constant(0, len(frame)),
        duration=issue.years if issue.is_used else constant(FOR_LIFE, len(frame)),
        multiplier=stated.multiplier,
        age_rating=stated.age_rating,
        revaluation=benefits.filled(np.where(linked_before, BY_INFLATION, revaluation), AS_INDEXED),
        married=benefits.filled(np.where(reversion > 0, stated.married, np.nan), 1),
        from_death=benefits.read_from_death(frame, reversion),
        premium=stated.premium * stated.count if "premium" in frame else stated.premium,
    )
    points, started = _with_start_dates(frame, points, born, dates.get("start_date"), findings)
    counts, older = np.array(stated.count), np.zeros(len(frame), dtype=bool)
    members = Members(frame.name, points, born, spouse_born, (), counts, older, frame.lines, started)
    members = replace(members, issued=issue.is_dated if issue.is_used and issue.is_dated.any() else None)
    if rule := settings.spouses:
        ruled = spoused & np.isnan(spouse_ages)
        unsaid = ruled & (reversion > 0) & np.isnan(stated.married)
        points = replace(
            points,
            spouse_age=np.where(ruled, ages + age_gaps(points, rule), points.spouse_age),
            married=np.where(unsaid, rule.married, points.married),
        )
        members = replace(members, points=points, spouse_born=spouse_born | (ruled & born))
        members = replace(members, spouse_rule=rule, ruled_age=ruled, ruled_share=unsaid)
    findings += tick(frame, "amount", stated.amount, total) if "amount" in frame else []
    frame.sums |= {role: float(getattr(stated, role).sum()) for role in ("count", "premium") if role in frame}
    findings += [] if wanted.dead else benefits.idle_settings(members, settings)
    members = _in_classes(frame, members, wanted, findings)
    findings += [*repeated_rows(frame), *frame.account()]
    said = {*frame.roles, *frame.read.values(), *["indexation"] * bool(settings.inflation)}
    if assumed := [words for role, words in _ASSUMED.items() if role not in said]:
        text = f"{frame.name} does not say otherwise, so it has {', '.join(assumed)}."
        findings.append(info("reading", text))
    return members


def _in_classes(frame: Frame, members: Members, wanted: Wanted, findings: list[Finding]) -> Members:
    """Add the rating classes and the segments' columns. They come last, as they take over columns' roles."""
    points = members.points
    if isinstance(settings := wanted.settings, ValuationSection) and settings.class_columns:
        classes, numbers = read_classes(frame, members, settings, findings, wanted.living)
        points = replace(points, segment=numbers)
        members = replace(members, class_columns=settings.class_columns, classes=tuple(classes))
    groups, group = _groups(frame, wanted.factors, findings)
    return replace(members, points=replace(points, group=group), groups=groups)


def _require_deaths(frame: Frame, status: Ints, wanted: Wanted, findings: list[Finding]) -> None:
    """Each row must be a death of the period, with all that gave the member's value."""
    if lacking := [role for role in _OF_THE_VALUE if role in wanted.columns and role not in frame]:
        raise DataError(
            f"{frame.name} has no column {listing(lacking)}, which the members have. A death releases the "
            "member's value, so give each row as the earlier members' file had it."
        )
    if "death_date" in frame and (day := wanted.settings.date):
        ago = (day - EPOCH).days - read_dates(frame, ["death_date"])["death_date"]
        frame.refuse(ago < 0, "death_date", "it is after the valuation date. Remove the row.")
        if (early := ago > 366).any():
            text = "it is over a year before the valuation date. If it was before the last one, remove it."
            findings.append(warning("early_deaths", f"{frame.at(early, 'death_date')}: {text}"))
    if (dead := status == STATUSES.index("dead")).any() or "death_date" in frame:
        frame.refuse(
            ~(dead | _is_filled(frame, "death_date")),
            "status" if dead.any() else "death_date",
            "this member is not marked as dead, though others are. Remove the row, or keep only the deaths "
            "with the hint where.",
        )


def _dates(frame: Frame, more: list[str]) -> dict[str, Floats]:
    births = [role for role in ("birth_date", "spouse_birth_date", *more) if role in frame]
    named = [place for place, name in enumerate(frame.names) if labels.fold(name) == "startdate"]
    # In records, these words are the date of entry.
    if "start_date" in frame or len(named) != 1 or frame.roles[named[0]] != "entry_date":
        return read_dates(frame, [*births, *["start_date"] * ("start_date" in frame)])
    frame.roles[named[0]] = "start_date"
    try:
        return read_dates(frame, [*births, "start_date"])
    except DataError:
        if "term" in frame or "guarantee" in frame:
            raise
    # Nothing counts from it, so it is left as a column that was not read.
    frame.roles[named[0]] = None
    frame.read.pop(named[0], None)
    return read_dates(frame, births)


def _with_start_dates(
    frame: Frame, points: Points, born: Flags, dates: Floats | None, findings: list[Finding]
) -> tuple[Points, Floats | None]:
    """The points, and when each starts: at its date, or at its start age if that comes later."""
    if dates is None or np.isnan(dates).all():
        return points, None
    years = np.nan_to_num(in_years(dates))
    # With a date of birth the start age is a date too, which grouping by whole years would blur.
    known = born & (years > 0) & (points.start_age > 0)
    at_start_age = np.where(known, points.start_age - points.age, 0)
    if (early := at_start_age > years + 0.5).any():
        text = (
            "it comes before the start age, so payment was taken to start at that age. If not, empty the age."
        )
        findings.append(warning("early_starts", f"{frame.at(early, 'start_date')}: {text}"))
    starts = np.round(12 * np.maximum(years, at_start_age)) / 12
    return replace(points, start_age=np.where(known, 0, points.start_age)), starts


def _for_life(frame: Frame, terms: Floats) -> str:
    """The hint that makes a term of 0, however it is written, an empty one."""
    texts, codes = frame.written("term")
    return with_more(
        frame.hints, "labels", {"term": {texts[code]: "" for code in np.unique(codes[terms == 0])}}
    )


def _statuses(frame: Frame, findings: list[Finding]) -> Ints:
    meaning = meaning_in("status")

    def status_of(text: str) -> str | None:
        return "deferred" if text.lower().startswith("defer") else meaning(text)

    texts = set(frame.distinct("status")[0]) - {""} if "status" in frame else set()
    if len(texts) == 1 and not status_of(*texts) and _is_filled(frame, "status").all():
        text = (
            f"{frame.name}: all members have the same status, which qxflow does not know. They were taken "
            "as in force, and paid from any start age. Say what it means with the hint labels."
        )
        findings.append(warning("unknown_status", text))
        return np.zeros(len(frame), dtype=np.int64)
    return read_choice(frame, "status", STATUSES, status_of, 0)


def _is_filled(frame: Frame, role: str) -> Flags:
    if role not in frame:
        return np.zeros(len(frame), dtype=bool)
    texts, codes = frame.distinct(role)
    return (np.array(texts) != "")[codes]


def _groups(frame: Frame, factors: Factors, findings: list[Finding]) -> tuple[tuple[str, ...], Ints]:
    """The names of the rating classes, and each row's number among them from 1; or none, and 0."""
    if lacking := [factor for factor in factors if not has_factor(frame, factor)]:
        text = f"{frame.name} has no column {lacking[0]}, so all are valued on the portfolio's average table."
        findings.append(warning("reading", text))
    levels = (
        {}
        if lacking
        else {name: read_levels(frame, name, findings, known) for name, known in factors.items()}
    )
    classes, numbers = combined(levels, len(frame))
    return tuple(group_label(list(factors), names) for names in classes if names), numbers + bool(levels)


def _ages(
    frame: Frame, prefix: str, dates: dict[str, Floats], needed: Flags, known_otherwise: Flags
) -> tuple[Floats, Flags]:
    """The ages that are needed and have no date of birth, NaN elsewhere; and the rows that have one."""
    role, births = f"{prefix}age", dates.get(f"{prefix}birth_date")
    if births is None and (needed & ~known_otherwise).any():
        frame.place(role)
    ages = frame.numbers(role, np.nan)
    born = needed & ~np.isnan(births) if births is not None else np.zeros(len(frame), dtype=bool)
    frame.refuse(
        needed & ~born & ~known_otherwise & np.isnan(ages),
        role if role in frame else f"{prefix}birth_date",
        "it is empty. Fill it in.",
    )
    return np.where(needed & ~born, ages, np.nan), born
