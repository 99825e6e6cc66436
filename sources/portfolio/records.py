"""Records of single lives as a table of deaths and exposure."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.special import pdtr

from qxflow._errors import DataError, StudyError
from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.inputs.portfolio import POLICY_YEARS
from qxflow.data_contracts.inputs.records import check_records
from qxflow.data_contracts.study.portfolio import ExperienceSection
from qxflow.models.arrays import Flags, Ints
from qxflow.models.columns import distinct_rows
from qxflow.models.portfolio.exposure import Spells, by_dates, by_duration, by_exact_ages
from qxflow.models.portfolio.points import SEXES
from qxflow.sources import labels
from qxflow.sources.portfolio.amounts import at_one_date
from qxflow.sources.portfolio.cells import Period, as_table, read_classes
from qxflow.sources.portfolio.codes import read_choice, read_sexes
from qxflow.sources.portfolio.dates import EPOCH, day_of, read_dates
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.rows import keep_members_rows, tick
from qxflow.sources.portfolio.words import meaning_in, role_of

_STATUSES = ("alive", "dead", "withdrawn")
_YEAR = 365.25
_BY_CHANCE = 0.001
_any_status, _issue_role = meaning_in("status"), meaning_in("issue_roles")


@dataclass(frozen=True)
class _Lives:
    """A row may hold two lives. The group of `spells` is their sex. `undated` marks exits without a date.

    `left` marks the lives that died or withdrew.
    """

    rows: Ints
    spells: Spells
    undated: Flags
    period: Period
    left: Flags
    issued: Ints | None = None


def tabulate(
    frame: Frame,
    settings: ExperienceSection,
    findings: list[Finding],
    select_period: int = 0,
    quickly: bool = False,
) -> tuple[pa.Table, Period]:
    """Count deaths and exposure. `quickly` makes only the checks that are errors, and no policy years."""
    total = keep_members_rows(frame)
    has_issue = not quickly and _claim_issue_date(frame)
    dated = "birth_date" in frame or "entry_date" in frame
    lives = _with_dates(frame, settings, findings) if dated else _with_ages(frame, settings)
    spells, rows = lives.spells, lives.rows
    if "amount" in frame or settings.weight == "amounts":
        amounts = frame.numbers("amount")
        frame.refuse(amounts < 0, "amount", "it is negative. Correct it.")
        findings += tick(frame, "amount", amounts, total)
        spells = at_one_date(
            frame.name, replace(spells, amount=amounts[rows]), lives.left, settings, findings
        )
    elif settings.amounts_at:
        raise StudyError(f"experience.amounts_at is given, but {frame.name} has no column amount. Remove it.")
    frame.sums["deaths"] = float(spells.died.sum())
    classes, numbers = read_classes(frame, settings.factors, findings, stored=not quickly)
    spells = replace(spells, group=spells.group + len(SEXES) * numbers[rows])
    measures = _measures(lives)
    if not quickly:
        measures |= _doubts(frame, replace(lives, spells=spells), measures["entry_age"])
    dropped = np.zeros(len(frame), dtype=bool)
    if settings.repeats == "drop":
        kept = ~measures.pop("repeated")
        measures["overlapping"] &= kept
        spells = Spells(*(None if own is None else own[kept] for own in vars(spells).values()))  # type: ignore[arg-type]
        findings.append(info("reading", f"{frame.name}: {(~kept).sum():,} repeated records were left out."))
        dropped = ~kept[: len(frame)]
    elif "id" in frame and 0 < (count := np.sum(measures.get("repeated", 0))) < _BY_CHANCE * len(frame):
        del measures["repeated"]  # the same id twice is an overlap, and is still named
        findings.append(
            info(
                "reading",
                f"{frame.name}: {count:,} records equal another in all but the id, as so few may by chance.",
            )
        )
    findings += [*check_records(frame.name, measures, frame.lines[rows]), *frame.account()]
    if dropped.any():
        frame.sums["deaths"] = float(spells.died.sum())
        frame.sums |= {} if spells.amount is None else {"amount": float(amounts[~dropped].sum())}
        frame.body.leave_out(dropped, "repeats")
    years = 0 if "duration" in settings.factors else select_period or POLICY_YEARS * has_issue
    if not dated:
        cells = by_duration(spells, spells.entry, years, by_exact_ages) if years else by_exact_ages(spells)
        return as_table(cells, classes, settings.factors), lives.period
    if settings.exit == "first_day_out":  # a death keeps at least its day of entry
        spells = replace(spells, exit=np.maximum(spells.exit - 1, spells.entry - ~spells.died))
    findings += [] if quickly else _late_reports(frame.name, spells, lives.period)
    count_cells = partial(by_dates, first_day=day_of(lives.period[0]), last_day=day_of(lives.period[1]))
    issued = spells.entry if lives.issued is None else lives.issued[~dropped]
    cells = by_duration(spells, issued, years, count_cells) if years else count_cells(spells)
    if select_period and not has_issue:
        text = (
            f"{frame.name} has no issue date, so each life was taken as selected when it entered. If some "
            "were in force before that, add a column issue_date."
        )
        findings.append(warning("selected_at_entry", text))
    return as_table(cells, classes, settings.factors), lives.period


def _claim_issue_date(frame: Frame) -> bool:
    """Say whether a column dates the issue. Beside a date of entry it gets a role of its own."""
    places = [place for place, name in enumerate(frame.names) if _issue_role(name) == "issue_date"]
    others = [place for place, role in enumerate(frame.roles) if role == "entry_date" and place not in places]
    if places and others and "issue_date" not in frame:
        frame.roles[places[0]] = "issue_date"
    return "issue_date" in frame or any(frame.roles[place] == "entry_date" for place in places)


def _status_of(text: str) -> str | None:
    status = _any_status(text)
    return "alive" if status in ("retired", "active", "deferred") else status


def _with_dates(frame: Frame, settings: ExperienceSection, findings: list[Finding]) -> _Lives:
    ends = [role for role in ("exit_date", "death_date") if role in frame] or ["exit_date"]
    dates = read_dates(frame, ["birth_date", "entry_date", *ends, *["issue_date"] * ("issue_date" in frame)])
    for role in ("birth_date", "entry_date"):
        frame.refuse(np.isnan(dates[role]), role, "it is empty. Fill it in.")
    status = read_choice(frame, "status", _STATUSES, _status_of, 0 if "death_date" in frame else None)
    exits, died = dates[ends[0]], status == 1
    if "death_date" in frame:  # a death after the exit is not this portfolio's
        within = dates["death_date"] <= np.nan_to_num(exits, nan=np.inf)
        later = dates["death_date"] > exits
        frame.refuse(
            later & died,
            "death_date",
            "the status is dead, but the death comes after the exit. Make the exit date that of the death.",
        )
        if soon := int((later & (dates["death_date"] <= exits + 31) & (status == 0)).sum()):
            findings.append(
                warning(
                    "deaths_after_exit",
                    f"{frame.name}: {soon:,} lives die within a month after their exit, and do not count as "
                    f"deaths. If the exit is the last day paid, make it the day of death.",
                )
            )
        exits, died = (
            np.where(within, dates["death_date"] + (settings.exit == "first_day_out"), exits),
            within | (died & np.isnan(dates["death_date"])),
        )
    if not (period := settings.period):
        if not len(known := exits[died & ~np.isnan(exits)]):
            raise DataError(f"{frame.name} has no death with a date. Check its column status.")
        period = (EPOCH + timedelta(int(known.min())), EPOCH + timedelta(int(known.max())))
        findings.append(
            info(
                "reading",
                (
                    f"Without experience.period, it runs from the first death's month, {period[0]:%Y-%m}, to "
                    f"the last's, {period[1]:%Y-%m}."
                ),
            )
        )
        period = (
            period[0].replace(day=1),
            (period[1].replace(day=28) + timedelta(4)).replace(day=1) - timedelta(1),
        )
    births, entries = (dates[role].astype(np.int64) for role in ("birth_date", "entry_date"))
    issued = np.where(np.isnan(issue := dates.get("issue_date", entries)), entries, issue).astype(np.int64)
    frame.refuse(issued > entries, "issue_date", "it comes after the date of entry. Correct one of them.")
    open_ended = np.isnan(exits)
    exits = np.where(open_ended, np.maximum(entries, day_of(period[1]) + 1), exits).astype(np.int64)
    return _Lives(
        np.arange(len(frame)),
        Spells(read_sexes(frame), entries, exits, died, births),
        open_ended & (status > 0),
        period,
        died | (status > 0),
        issued,
    )


def _with_ages(frame: Frame, settings: ExperienceSection) -> _Lives:
    """Columns such as entry_age_male and entry_age_female hold the two lives of a contract."""
    if not settings.period:
        raise StudyError(
            f"{frame.name} has ages and no dates. Say when it was observed, with experience.period."
        )
    suffixes = {}
    for place, name in enumerate(frame.names):
        stem, _, ending = name.replace(" ", "_").rpartition("_")
        if (role := role_of(stem)) and (sex := labels.sex_of(ending)):
            frame.roles[place], suffixes[f"_{sex}"] = f"{role}_{sex}", SEXES.index(sex)
    parts = []
    for suffix, code in (suffixes or {"": -1}).items():

        def own(role: str, suffix: str = suffix) -> str:
            return role + suffix if role + suffix in frame else role

        entry = frame.numbers(own("entry_age"))
        exits = (
            frame.numbers(own("exit_age"), np.nan)
            if own("exit_age") in frame or own("observed_years") not in frame
            else entry + frame.numbers(own("observed_years"), np.nan)
        )
        if own("death_time") in frame:
            died = ~np.isnan(time := frame.numbers(own("death_time"), np.nan))
            frame.refuse(
                entry + time > exits + 1e-6,
                own("death_time"),
                "it lies beyond the time observed. Correct it.",
            )
            exits = np.where(died, entry + time, exits)
        else:
            died = read_choice(frame, own("status"), _STATUSES, _status_of) == 1
        parts.append(
            (
                np.arange(len(frame)),
                np.full(len(frame), code) if suffix else read_sexes(frame),
                entry,
                exits,
                died,
            )
        )
    rows, sexes, entry, exits, died = map(np.concatenate, zip(*parts, strict=True))
    # A sum such as 64.3 + 0.7 must not land just beyond a birthday.
    return _Lives(
        rows,
        Spells(sexes, entry, np.where(np.isnan(exits), entry, exits).round(10), died),
        np.isnan(exits),
        settings.period,
        died,
    )


def _measures(lives: _Lives) -> dict[str, np.ndarray]:
    spells = lives.spells
    ages = (spells.entry, spells.exit)
    if spells.birth is not None:
        ages = (
            (spells.entry - spells.birth) / _YEAR,
            (np.minimum(spells.exit, day_of(lives.period[1])) - spells.birth) / _YEAR,
        )
    return {
        "length": spells.exit - spells.entry,
        "entry_age": ages[0],
        "exit_age": ages[1],
        "undated": lives.undated,
    }


def _doubts(frame: Frame, lives: _Lives, ages: np.ndarray) -> dict[str, np.ndarray]:
    spells, count = lives.spells, len(frame)
    low, high = np.quantile(ages, [0.25, 0.75])
    room = max(3 * (high - low), 20)
    columns = [
        own for values in vars(spells).values() if values is not None for own in values.reshape(-1, count)
    ]
    first, numbers = distinct_rows(columns)
    repeated = (first[numbers] != np.arange(count))[lives.rows]
    overlapping = np.zeros(len(ages), dtype=bool)
    if "id" in frame:
        ids = frame.cells(frame.place("id")).cast(pa.string()).fill_null("").dictionary_encode()
        named = ids.dictionary.to_numpy(zero_copy_only=False) != ""
        who = ids.indices.to_numpy()[lives.rows] * len(SEXES) + spells.group % len(SEXES)
        order, apart = np.lexsort((spells.entry, who)), who * 10.0**6
        reached = np.maximum.accumulate((apart + spells.exit)[order])
        # Spells that only touch are a change of status, and no overlap.
        overlapping[order[1:]] = ((apart + spells.entry)[order][1:] < reached[:-1]) & named[
            who[order[1:]] // len(SEXES)
        ]
    elif spells.birth is None and repeated.mean() > 0.5:  # rounded ages, which many lives share
        repeated[:] = False
    return {
        "unusual": (ages < low - room) | (ages > high + room),
        "overlapping": overlapping,
        "repeated": repeated,
    }


def _late_reports(name: str, spells: Spells, period: Period) -> list[Finding]:
    """The last months against the same months of up to three years before, which allows for the season."""
    first, last = map(day_of, period)

    def counts(end: int, days: int) -> tuple[int, int]:
        lived = np.maximum(np.minimum(spells.exit, end) - np.maximum(spells.entry, end - days + 1) + 1, 0)
        return int((spells.died & (spells.exit <= end) & (lived > 0)).sum()), int(lived.sum())

    for months in (12, 6, 3, 2, 1):
        days = round(months * _YEAR / 12)
        ends = [end for back in (1, 2, 3) if (end := last - round(back * _YEAR)) - days >= first - 1]
        (deaths, lived), earlier = counts(last, days), [counts(end, days) for end in ends]
        usual = np.median([died / max(time, 1) for died, time in earlier] or [0]) * lived
        if deaths < 0.75 * usual and pdtr(deaths, usual) < 0.001:
            text = (
                f"{name}: the last {months} months have {deaths:,} deaths, where the same months of earlier "
                f"years suggest {usual:,.0f}. They look under-reported, which would overstate liabilities. "
                "End experience.period earlier."
            )
            return [warning("late_reports", text)]
    return []
