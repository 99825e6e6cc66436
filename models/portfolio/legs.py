"""Every product as a sum of legs: payments that run between two whole years while one condition holds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.portfolio import points as kinds
from qxflow.models.portfolio.lives import NOBODY, SPOUSE, WIDOW, Lives
from qxflow.models.portfolio.points import Points, distinct_rows

# Paid while both lives last, while only the second does, or when the first dies.
Condition = Literal["alive", "widowed", "dying"]


@dataclass(frozen=True)
class Legs:
    """An entry per leg. `rows` are their points, and `start` is when a point's first payment falls.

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
    begin: Ints
    end: Ints
    start: Ints
    amount: Floats
    settled: tuple[Condition, Ints, Ints] | None = None


def years_needed(points: Points) -> int:
    """Until the youngest life has ended, and the last guarantee."""
    spoused = (points.reversion > 0) | (points.product == kinds.JOINT_ANNUITY)
    youngest = min(points.age.min(), points.spouse_age.min(where=spoused, initial=np.inf))
    return int(max(131 - youngest, (points.years_to_start() + points.guarantee).max())) + 3


def legs_of(points: Points, lives: Lives) -> Iterator[Legs]:
    """`points` are in whole years. A term and a guarantee count from the start of payment."""
    product, member = points.product, lives.number(points.sex, points.group, points.age)
    spouse, widow = (lives.number(points.spouse_sex, group, points.spouse_age) for group in (SPOUSE, WIDOW))
    partner = np.where(product == kinds.JOINT_ANNUITY, spouse, NOBODY)
    start = points.years_to_start().astype(np.int64)
    end = np.minimum(start + points.term, lives.steps).astype(np.int64)
    sure = np.minimum(start + points.guarantee, end).astype(np.int64)

    def legs(condition: Condition, chosen: Flags, who: tuple[Ints, ...], begin: Ints, until: Ints) -> Legs:
        rows = np.flatnonzero(chosen)
        first, second, third = (*(own[rows] for own in who), *[np.full(len(rows), NOBODY)] * 3)[:3]
        terms = (points.frequency[rows], points.arrears[rows], points.indexation[rows])
        times = (begin[rows], until[rows], start[rows])
        return Legs(condition, rows, first, second, third, *terms, *times, points.amount[rows])

    paying, reverting = product <= kinds.JOINT_ANNUITY, points.reversion > 0
    yield legs("alive", paying, (member, partner), sure, end)
    own = legs("widowed", reverting, (member, spouse, widow), sure, end)
    yield replace(own, amount=own.amount * points.reversion[own.rows])

    own = legs("alive", sure > start, (), start, sure)
    one, other = member[own.rows], partner[own.rows]
    reached = lives.survival[one, own.start] * lives.survival[other, own.start]
    yield replace(own, amount=own.amount * reached, settled=("alive", one, other))

    # A spouse who was widowed before the start has no guarantee, and is paid at once.
    own = legs("alive", reverting & (sure > start) & (start > 0), (widow,), start, sure)
    one, other = member[own.rows], spouse[own.rows]
    some, pairs = distinct_rows([one, other])
    widowed = lives.widowed(one[some], other[some], own.first[some])[pairs, own.start]
    share = points.reversion[own.rows] * widowed / np.maximum(lives.survival[own.first, own.start], 1e-300)
    yield replace(own, amount=own.amount * share, settled=("widowed", one, other))

    yield legs("dying", np.isin(product, (kinds.TERM_ASSURANCE, kinds.ENDOWMENT)), (member,), start, end)
    maturity = np.minimum(end, lives.steps - 1)
    own = legs("alive", product >= kinds.PURE_ENDOWMENT, (member,), maturity, maturity + 1)
    yield replace(own, frequency=np.ones_like(own.frequency), arrears=np.zeros_like(own.arrears))
