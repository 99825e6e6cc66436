"""The columns that only some files of members have: increases, ratings, premiums and the time since issue."""

from dataclasses import dataclass

import numpy as np

from qxflow.data_contracts.inputs.findings import Finding, warning
from qxflow.data_contracts.inputs.portfolio import Members
from qxflow.data_contracts.study.portfolio import Valuing
from qxflow.models.arrays import Flags, Floats
from qxflow.models.columns import constant
from qxflow.models.portfolio import points as kinds
from qxflow.models.portfolio.points import BY_INFLATION, FOR_LIFE
from qxflow.sources.hints import with_more
from qxflow.sources.portfolio.codes import read_choice
from qxflow.sources.portfolio.dates import EPOCH, in_years
from qxflow.sources.portfolio.frames import Frame
from qxflow.sources.portfolio.units import read_rates
from qxflow.sources.portfolio.words import meaning_in

_is_linked = meaning_in("linked")


def optional(frame: Frame, role: str, default: float, required: bool = False) -> Floats:
    """Read a column of numbers, if it is there. If `required`, none of its cells may be empty."""
    if role not in frame:
        frame.asked.append(role)
        return constant(float(default), len(frame))
    return frame.numbers(role, None if required else default)


def filled(values: Floats, default: float) -> Floats:
    """Put a default where values are NaN."""
    empty = np.isnan(values)
    return constant(float(default), len(values)) if empty.all() else np.where(empty, default, values)


def read_rise(frame: Frame, role: str, settings: Valuing) -> tuple[Floats, Flags]:
    """Read a yearly rise, NaN where none is stated. Also give the rows that say it follows inflation."""
    if role not in frame:
        return optional(frame, role, np.nan), constant(False, len(frame))
    linked = constant(False, len(frame))
    if frame.holds_text(role):
        texts, codes = frame.distinct(role)
        linked = np.array([bool(_is_linked(text)) for text in texts])[codes]
    if not settings.inflation:
        frame.refuse(linked, role, "it follows inflation, and none is given. Set valuation.inflation.")
    meaning = (lambda text: "NA" if _is_linked(text) else None) if linked.any() else None
    return read_rates(frame, [role], lambda largest: largest <= 0.075, np.nan, meaning)[0], linked


def read_married(frame: Frame, reversion: Floats) -> Floats:
    """Read the share with a spouse, NaN where none is stated. It matters only to a reversion."""
    if "married" not in frame or not reversion.any():
        if "married" in frame and frame.roles.count("married") == 1:
            frame.read[frame.find("married")] = "married"
        return constant(np.nan, len(frame))
    return read_rates(frame, ["married"], lambda largest: largest <= 1, np.nan, meaning_in("married"))[0]


def read_multiplier(frame: Frame) -> Floats:
    if "multiplier" not in frame:
        return optional(frame, "multiplier", 1)
    return filled(read_rates(frame, ["multiplier"], lambda largest: largest <= 10)[0], 1)


def read_from_death(frame: Frame, reversion: Floats) -> Flags:
    if "reversion_from" not in frame:
        return constant(False, len(frame))
    choice = read_choice(frame, "reversion_from", ("start_age", "death"), meaning_in("reversion_from"), 0)
    return (choice == 1) & (reversion > 0)


@dataclass(frozen=True)
class Issue:
    """When lives were selected. `years` is the duration, or where `is_dated` minus the year of issue.

    `duration` and `age` are as the file states them, or NaN. `is_used` says that a column gave the years.
    """

    duration: Floats
    age: Floats
    years: Floats
    is_dated: Flags
    is_used: bool

    @property
    def gives_age(self) -> Flags:
        return ~np.isnan(self.age) & (self.years != FOR_LIFE)


def claim_issue(frame: Frame, by_duration: bool) -> str | None:
    """Give the role of the column that dates the issue, if a table, lapses or the lack of an age need it."""
    if not by_duration and ("age" in frame or "birth_date" in frame):
        return None
    frame.claim(meaning_in("issue_roles"))
    stated = next((role for role in ("duration", "policy_year", "issue_date") if role in frame), None)
    return stated or "start_date"


def read_issue(
    frame: Frame, role: str | None, dates: dict[str, Floats], settings: Valuing, findings: list[Finding]
) -> Issue:
    nothing = constant(np.nan, len(frame))
    if role is None or role not in frame:
        return Issue(nothing, nothing, constant(FOR_LIFE, len(frame)), constant(False, len(frame)), False)
    age = nothing if "age" in frame or "birth_date" in frame else optional(frame, "issue_age", np.nan)
    if "term" in frame and "start_date" not in frame and (role == "issue_date" or not np.isnan(age).all()):
        findings.append(_about_terms(frame, role))
    if role not in dates:
        duration = frame.numbers(role, np.nan) - (role == "policy_year")
        frame.refuse(
            (duration < 0) & (role == "policy_year"), role, "the first policy year is 1. Correct it."
        )
        return Issue(
            duration, age, filled(np.round(12 * duration) / 12, FOR_LIFE), np.zeros(len(frame), bool), True
        )
    issued = in_years(dates[role])
    if day := settings.date:  # rounding to the month must not take an issue past the valuation
        issued = np.where(dates[role] <= (day - EPOCH).days, np.minimum(issued, settings.when(0)), issued)
    return Issue(nothing, age, filled(-issued, FOR_LIFE), ~np.isnan(dates[role]), True)


def _about_terms(frame: Frame, role: str) -> Finding:
    advice = "subtract the years that have passed"
    if role == "issue_date":
        advice = f"give the hint {with_more(frame.hints, 'columns', {'start_date': frame.find(role) + 1})}"
    text = (
        f"{frame.name}: each term was taken as the years that are left on the valuation date. If terms "
        f"count from the date of issue, {advice}."
    )
    return warning("term_from_issue", text)


def idle_settings(members: Members, settings: Valuing) -> list[Finding]:
    """Warn of each setting that no member is touched by."""
    points, idle = members.points, []
    if settings.spouses and not np.any(members.ruled_age):
        idle.append("valuation.spouses has no effect: no row has a reversion without the spouse's age.")
    if (
        settings.inflation
        and not ((points.indexation == BY_INFLATION) | (points.revaluation == BY_INFLATION)).any()
    ):
        idle.append(
            "valuation.inflation has no effect. It is for annuities with an empty indexation, and for cells "
            "that "
            'say "inflation".'
        )
    if settings.lapse and (points.product <= kinds.JOINT_ANNUITY).all():
        idle.append("valuation.lapse has no effect, as annuities do not lapse.")
    return [warning("idle_settings", f"{members.name}: {text}") for text in idle]
