"""Every product as a sum of legs: payments that run between two whole years while one condition holds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.columns import distinct_rows, taken
from qxflow.models.portfolio import points as kinds
from qxflow.models.portfolio.lives import NOBODY, Lives
from qxflow.models.portfolio.points import AS_INDEXED, Points
from qxflow.models.portfolio.terms import Terms

# Paid while both lives last, while only the second does, or when the first dies.
Condition = Literal["alive", "widowed", "dying"]


@dataclass(frozen=True)
class Legs:
    """An entry per leg. `rows` are their points, and `start` is when a point's first payment falls.

    `duration` is where a leg stands among the rates of lapse, and -1 if it does not lapse.

    A leg inside a guarantee depends only on how things stand as it begins. `settled` then has that
    condition and its two lives, and `amount` includes its chance.
    """

    condition: Condition
    rows: Ints
    first: Ints
    second: Ints
    widow: Ints
    frequency: Ints
    arrears: Flags
    indexation: Floats
    duration: Ints
    begin: Ints
    end: Ints
    start: Ints
    amount: Floats
    settled: tuple[Condition, Ints, Ints] | None = None


@dataclass(frozen=True)
class Timing:
    """An entry per point, in whole years from now: payment starts, the guarantee ends, and payment ends.

    Premiums are due from `premium_begin` until `premium_end`. `rise_before` is the rate until the start.
    `revalued` is what that adds to the amount, over indexation alone. `duration` is as for `Legs`.
    """

    start: Ints
    sure: Ints
    end: Ints
    premium_begin: Ints
    premium_end: Ints
    rise_before: Floats
    revalued: Floats
    duration: Ints


def years_needed(points: Points) -> int:
    """Until the youngest life has ended, and the last guarantee."""
    youngest = min(
        (points.age + np.minimum(points.age_rating, 0)).min(),
        points.spouse_age.min(where=points.has_spouse, initial=np.inf),
    )
    return int(max(131 - youngest, (points.years_to_start() + points.guarantee).max())) + 3


def timing_of(points: Points, terms: Terms, steps: int) -> Timing:
    """`points` are in whole years. A term and a guarantee count from the start of payment."""
    start = points.years_to_start().astype(np.int64)
    end = np.minimum(start + points.term, steps).astype(np.int64)
    sure = np.minimum(start + points.guarantee, end).astype(np.int64)
    is_annuity = points.product <= kinds.JOINT_ANNUITY
    covered = np.isin(points.product, (kinds.TERM_ASSURANCE, kinds.ENDOWMENT))
    rise_before, revalued = points.indexation, np.ones(len(points))
    if (points.revaluation != AS_INDEXED).any():
        rise_before = np.where(points.revaluation == AS_INDEXED, points.indexation, points.revaluation)
        rates, places = np.unique([rise_before, points.indexation], return_inverse=True)
        before, after = terms.increases(rates, steps)[1][places.reshape(2, -1), start]
        revalued = before / after
    duration = np.where(is_annuity, -1, np.minimum(points.duration, len(terms.lapses) - 1)).astype(np.int64)
    return Timing(
        start, sure, end, start * covered, np.where(is_annuity, start, end), rise_before, revalued, duration
    )


def legs_of(points: Points, lives: Lives, terms: Terms) -> Iterator[Legs]:
    """`points` are in whole years, and `lives` are theirs."""
    product, timing = points.product, timing_of(points, terms, lives.steps)
    member, spouse, widow = lives.member, lives.spouse, lives.widow
    partner = np.where(product == kinds.JOINT_ANNUITY, spouse, NOBODY)
    start, sure, end, now = timing.start, timing.sure, timing.end, np.zeros(len(points), dtype=np.int64)
    amount, spouse_share = points.amount * timing.revalued, points.reversion * points.married

    def legs(condition: Condition, chosen: Flags, who: tuple[Ints, ...], begin: Ints, until: Ints) -> Legs:
        rows = np.flatnonzero(chosen)
        first, second, third = (*(life[rows] for life in who), *[np.full(len(rows), NOBODY)] * 3)[:3]
        style = (points.frequency[rows], points.arrears[rows], points.indexation[rows], timing.duration[rows])
        times = (begin[rows], until[rows], start[rows])
        return Legs(condition, rows, first, second, third, *style, *times, amount[rows])

    def yearly(found: Legs) -> Legs:
        return replace(found, frequency=np.ones_like(found.frequency), arrears=np.zeros_like(found.arrears))

    paying, reverting = product <= kinds.JOINT_ANNUITY, points.reversion > 0
    yield legs("alive", paying, (member, partner), sure, end)
    reversion = legs("widowed", reverting, (member, spouse, widow), sure, end)
    yield replace(reversion, amount=reversion.amount * spouse_share[reversion.rows])

    guarantee = legs("alive", sure > start, (), start, sure)
    first, second = member[guarantee.rows], partner[guarantee.rows]
    reached = lives.survival[first, guarantee.start] * lives.survival[second, guarantee.start]
    yield replace(guarantee, amount=guarantee.amount * reached, settled=("alive", first, second))

    # A spouse who was widowed before the start has no guarantee, and is paid at once.
    early = legs("alive", reverting & (sure > start) & (start > 0), (widow,), start, sure)
    first, second = member[early.rows], spouse[early.rows]
    some, pairs = distinct_rows([first, second])
    widowed = lives.widowed(first[some], second[some], early.first[some])[pairs, early.start]
    share = spouse_share[early.rows] * widowed / np.maximum(lives.survival[early.first, early.start], 1e-300)
    yield replace(early, amount=early.amount * share, settled=("widowed", first, second))

    yield legs("dying", np.isin(product, (kinds.TERM_ASSURANCE, kinds.ENDOWMENT)), (member,), start, end)
    maturity = np.minimum(end, lives.steps - 1)
    yield yearly(legs("alive", product >= kinds.PURE_ENDOWMENT, (member,), maturity, maturity + 1))

    if (in_deferment := reverting & points.from_death & (start > 0)).any():
        pension = legs("widowed", in_deferment, (member, spouse, widow), now, start)
        rows = pension.rows
        amounts = (points.amount * spouse_share)[rows]
        yield replace(pension, indexation=timing.rise_before[rows], start=now[rows], amount=amounts)
    if points.premium.any():
        due = legs("alive", points.premium > 0, (member, partner), timing.premium_begin, timing.premium_end)
        level = np.zeros(len(due.rows))
        yield replace(
            yearly(due), indexation=level, start=now[due.rows], amount=-taken(points.premium, due.rows)
        )
