"""Model points or members."""

from collections.abc import Sequence

import numpy as np

from qxflow.data_contracts.inputs.findings import Finding, info, warning
from qxflow.data_contracts.inputs.portfolio import Members, group_label
from qxflow.models.arrays import Flags, Floats
from qxflow.models.portfolio import points as kinds
from qxflow.models.portfolio.points import FOR_LIFE, PRODUCTS, Points
from qxflow.sources.portfolio.dates import in_years, read_dates
from qxflow.sources.portfolio.frames import Frame, combined, meaning_in

_OLDEST = 130
_ASSUMED = {
    "amount": "an amount of 1",
    "frequency": "yearly payments",
    "timing": "payment in advance",
    "indexation": "no indexation",
}


def read_members(
    frame: Frame, factors: Sequence[str], last_birthday: bool, findings: list[Finding]
) -> Members:
    product = frame.choice("product", PRODUCTS, meaning_in("product"), kinds.ANNUITY)
    paying = product <= kinds.JOINT_ANNUITY

    def within(role: str, default: float | None, low: float, high: float, example: str = "") -> Floats:
        values = frame.numbers(role, default)
        frame.refuse(
            (values < low) | (values > high),
            role,
            f"it is not between {low:g} and {high:g}{example}. Correct it.",
        )
        return values

    amount = within("amount", None if "amount" in frame else 1, 0, 1e15)
    start_age, term = within("start_age", 0, 0, _OLDEST), within("term", np.nan, 0, _OLDEST)
    guarantee, reversion = (
        within("guarantee", 0, 0, 60, " years"),
        within("reversion", 0, 0, 1, ", where 0.6 is 60%"),
    )
    frame.refuse((guarantee > 0) & ~paying, "guarantee", "only an annuity has one. Remove it.")
    frame.refuse(
        (reversion > 0) & (product != kinds.ANNUITY),
        "reversion",
        "only an annuity on one life has one. Remove it.",
    )
    endless = np.isnan(term) & (
        (product == kinds.ENDOWMENT) | ((product == kinds.PURE_ENDOWMENT) & (start_age == 0))
    )
    frame.refuse(endless, "term", "an endowment needs one. Fill it in.")
    frame.refuse(
        (start_age > 0) & (product >= kinds.PURE_ENDOWMENT) & ~np.isnan(term),
        "start_age",
        "an endowment with a term takes none. Remove it.",
    )
    _require_in_force(frame, start_age)
    frequency = frame.numbers("frequency", 1, meaning_in("frequency"))
    frame.refuse(
        paying & ((frequency < 1) | (frequency > 366) | (frequency % 1 > 0)),
        "frequency",
        "it is no number of payments a year, such as 12. Correct it.",
    )
    monthly = frame.choice("paid", ("end_of_year", "end_of_month"), meaning_in("paid"), 0)

    dates = read_dates(frame, [role for role in ("birth_date", "spouse_birth_date") if role in frame])
    spoused, spouse_sex = (reversion > 0) | (product == kinds.JOINT_ANNUITY), frame.sexes("spouse_sex", -1)
    frame.refuse(
        spoused & (spouse_sex < 0), "spouse_sex", "a reversion or a joint life needs it. Fill it in."
    )
    age, born = _ages(frame, "", dates, np.ones(len(frame), dtype=bool), last_birthday)
    spouse_age, spouse_born = _ages(frame, "spouse_", dates, spoused, last_birthday)
    if (spouse_sex >= 0).any() and not spoused.any() and "reversion" not in frame:
        findings.append(
            warning(
                "reading",
                f"{frame.name} names spouses, but has no column reversion, so nothing is paid to them.",
            )
        )

    if lacking := [factor for factor in factors if not frame.has_factor(factor)]:
        findings.append(
            warning(
                "reading",
                (
                    f"{frame.name} has no column {lacking[0]}, so all are valued on the portfolio's average "
                    "table."
                ),
            )
        )
    classes, group = combined(
        {} if lacking else {factor: frame.levels(factor) for factor in factors}, len(frame)
    )
    groups = tuple(group_label(factors, levels) for levels in classes if levels)
    points = Points(
        sex=frame.sexes(),
        age=age,
        group=group + bool(groups),
        amount=amount,
        product=product,
        start_age=start_age,
        term=np.where(np.isnan(term), np.where(product == kinds.PURE_ENDOWMENT, 0, FOR_LIFE), term),
        guarantee=guarantee,
        frequency=np.where(paying, frequency, 1 + 11 * monthly).astype(np.int64),
        arrears=(frame.choice("timing", ("advance", "arrears"), meaning_in("timing"), 0) == 1) & paying,
        indexation=within("indexation", 0, -0.2, 0.2, ", where 0.02 is 2% a year"),
        reversion=reversion,
        spouse_sex=np.where(spoused, spouse_sex, 0),
        spouse_age=spouse_age,
    )
    findings += frame.account()
    if assumed := [words for role, words in _ASSUMED.items() if role not in frame]:
        findings.append(
            info("reading", f"{frame.name} does not say otherwise, so it has {', '.join(assumed)}.")
        )
    return Members(
        frame.name,
        points,
        born,
        spouse_born,
        groups,
        np.ones(len(frame)),
        np.zeros(len(frame), dtype=bool),
        frame.lines,
    )


def _require_in_force(frame: Frame, start_age: Floats) -> None:
    gone = "this member is dead or has left, and would be valued in full. Remove the row."
    if "death_date" in frame:
        texts, codes = frame.distinct("death_date")
        frame.refuse((np.array(texts) != "")[codes], "death_date", gone)
    if "status" in frame:
        (texts, codes), meaning = frame.distinct("status"), meaning_in("status")
        frame.refuse(
            np.array([meaning(text) in ("dead", "withdrawn") for text in texts])[codes], "status", gone
        )
        deferred = np.array([text.lower().startswith("defer") for text in texts])[codes]
        frame.refuse(
            deferred & (start_age == 0),
            "start_age",
            "a deferred member needs one, or is paid at once. Fill it in.",
        )


def _ages(
    frame: Frame, prefix: str, dates: dict[str, Floats], needed: Flags, last_birthday: bool
) -> tuple[Floats, Flags]:
    """To the nearest month. A date of birth comes before an age, as minus its year."""
    role, births = f"{prefix}age", dates.get(f"{prefix}birth_date")
    if births is None and needed.any():
        frame.place(role)
    ages = frame.numbers(role, np.nan)
    born = needed & ~np.isnan(births) if births is not None else np.zeros(len(frame), dtype=bool)
    frame.refuse(
        needed & ~born & np.isnan(ages),
        role if role in frame else f"{prefix}birth_date",
        "it is empty. Fill it in.",
    )
    frame.refuse(
        needed & ~born & ((ages < 0) | (ages > _OLDEST)),
        role,
        f"it is not between 0 and {_OLDEST}. Correct it.",
    )
    ages = np.where(needed, np.round(12 * (np.floor(ages) + 0.5 if last_birthday else ages)) / 12, 0)
    return ages if births is None else np.where(born, -in_years(births), ages), born
