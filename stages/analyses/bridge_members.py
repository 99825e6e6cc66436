"""The members that lie between two runs' lists, so that a change of assumption is not laid to the list."""

from dataclasses import replace

import numpy as np

from qxflow.data_contracts.inputs.portfolio import Members, Portfolio
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.columns import distinct_rows

_INCREASES = ("indexation", "revaluation")


def rated_differently(before: Portfolio, after: Portfolio) -> bool:
    """Whether the rating factors changed. Those of a first experience study are part of that study."""
    if not (before.experience and before.members and after.members):
        return False
    factors = after.experience.settings.factors if after.experience else ()
    classed = [bool(members.groups) for members in (before.members, after.members)]
    return before.experience.settings.factors != factors or classed[0] != classed[1]


def without_factors(portfolio: Portfolio) -> Portfolio:
    """Everybody on the portfolio's average table."""
    members, experience = portfolio.members, portfolio.experience
    assert members
    points = replace(members.points, group=np.zeros_like(members.points.group))
    if experience:
        experience = replace(experience, settings=experience.settings.model_copy(update={"factors": ()}))
    return replace(portfolio, members=replace(members, points=points, groups=()), experience=experience)


def at_earlier_indexation(later: Members, earlier: Members, year: float) -> Members | None:
    """The later members at the earlier list's increases, or None if nothing shows that those changed.

    The lists hold no ids, so points are matched by all that they have but their money and increases.
    """
    indexation, revaluation, amounts = (
        np.concatenate([getattr(members.points, name) for members in (earlier, later)])
        for name in (*_INCREASES, "amount")
    )
    rates, is_later = (
        distinct_rows([indexation, revaluation])[1],
        np.arange(len(amounts)) >= len(earlier.points),
    )
    if not np.ptp(rates[is_later]) and not np.ptp(rates[~is_later]):
        count = len(later.points)
        flat = replace(
            later.points, indexation=np.full(count, indexation[0]), revaluation=np.full(count, revaluation[0])
        )
        return None if rates[0] == rates[-1] else replace(later, points=flat)
    kinds = _kinds(earlier, later, year)
    moved = _reindexed(kinds, is_later, rates, amounts, np.concatenate([earlier.counts, later.counts]))
    if not moved.any():
        return None
    # Each kind's moved amount is shared out over the rates that it had, on a later row of that kind.
    old_sums, new_sums = _by_list(kinds, is_later, amounts * moved)
    sources, row_of_kind = np.flatnonzero(moved & ~is_later), np.zeros(len(old_sums), dtype=np.int64)
    row_of_kind[kinds[is_later]] = np.arange(len(later.points))
    kept, source_kinds = np.flatnonzero(~moved[is_later]), kinds[sources]
    restored = amounts[sources] * new_sums[source_kinds] / old_sums[source_kinds]
    premiums = np.bincount(kinds[is_later], later.points.premium * moved[is_later], len(old_sums))
    members = later.take(np.concatenate([kept, row_of_kind[source_kinds]]))
    points = replace(
        members.points,
        indexation=np.concatenate([later.points.indexation[kept], indexation[sources]]),
        revaluation=np.concatenate([later.points.revaluation[kept], revaluation[sources]]),
        premium=np.concatenate(
            [later.points.premium[kept], premiums[source_kinds] * amounts[sources] / old_sums[source_kinds]]
        ),
        amount=np.concatenate([later.points.amount[kept], restored]),
    )
    return replace(members, points=points)


def _kinds(earlier: Members, later: Members, year: float) -> Ints:
    """A number for each point of the two lists, shared by those that differ only in amount and indexation."""
    classes, lists = ["", *dict.fromkeys([*earlier.groups, *later.groups])], []
    segments: dict[tuple[str, ...], int] = {}
    for members in (earlier, later):
        columns = members.at(year).columns()
        columns["group"] = np.array([classes.index(name) for name in ("", *members.groups)])[columns["group"]]
        shared = [
            members.class_columns.index(name) for name in earlier.class_columns if name in later.class_columns
        ]
        levels = [tuple(levels[place] for place in shared) for levels in members.classes]
        columns["segment"] = np.array([segments.setdefault(key, len(segments)) for key in levels])[
            columns["segment"]
        ]
        lists.append(
            [column for name, column in columns.items() if name not in ("amount", "premium", *_INCREASES)]
        )
    return distinct_rows([np.concatenate(pair) for pair in zip(*lists, strict=True)])[1]


def _by_list(numbers: Ints, is_later: Flags, values: Floats | Flags) -> tuple[Floats, Floats]:
    """The values summed by number, in the earlier list and in the later."""
    old_sums, new_sums = (np.bincount(numbers, values * side).astype(float) for side in (~is_later, is_later))
    return old_sums, new_sums


def _reindexed(kinds: Ints, is_later: Flags, rates: Ints, amounts: Floats, counts: Floats) -> Flags:
    """The points whose rate changed. A leaver and a joiner at another of the scheme's rates are no change."""

    def agree(numbers: Ints, values: Floats) -> Flags:
        return np.isclose(*_by_list(numbers, is_later, values), rtol=1e-9, atol=0)[numbers]

    def in_one_list(numbers: Ints) -> Flags:
        return (np.minimum(*_by_list(numbers, is_later, amounts)) == 0)[numbers]

    rated_kinds, paid = distinct_rows([kinds, rates])[1], amounts > 0
    same_people = agree(kinds, amounts) & agree(kinds, counts)
    unmatched = paid & in_one_list(rated_kinds)
    rate_came_or_went = unmatched & in_one_list(distinct_rows([rates])[1])
    replaced = unmatched & (np.bincount(kinds, rate_came_or_went) > 0)[kinds]
    moved = np.where(same_people, paid & ~agree(rated_kinds, amounts), replaced)
    return moved & (np.minimum(*_by_list(kinds, is_later, moved)) > 0)[kinds]
