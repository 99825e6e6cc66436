"""The change in the liabilities between two runs, one cause at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from qxflow.data_contracts.inputs.portfolio import Basis, Portfolio
from qxflow.data_contracts.outputs.tables import Tables, from_rows
from qxflow.stages.analyses.bridge_members import at_earlier_indexation, rated_differently, without_factors
from qxflow.stages.analyses.bridge_steps import LONG_TERM_STEP, Side
from qxflow.stages.analyses.splitting import split_change
from qxflow.stages.analyses.states import State
from qxflow.stages.portfolio.book import BySegment, can_match
from qxflow.store.manifest import valuation_time

_ROUNDING = 1e-13
_FACTORS, _INDEXATION, _SEGMENTS = "rating factors", "indexation", "base table and segments"
# The steps that are no change of assumption, and those that are a change of a financial one.
OF_MEMBERS = ("valuation year", "members", "members and valuation.ages", "software")
FINANCIAL = (_INDEXATION, "interest", "inflation")
Valuations = list[tuple[str, BySegment | None]]


@dataclass(frozen=True)
class Walk:
    """The `moves` lead from `opening` to `closing`. `first` is the earlier run's state.

    `start` is its portfolio, and `renewed` that with the later members, all split as the results are.
    `demographic` has a state and its portfolio before the demographic assumptions change, and after.
    """

    opening: BySegment
    moves: dict[str, BySegment]
    closing: BySegment
    first: State
    start: Portfolio
    renewed: Portfolio
    demographic: tuple[tuple[State, Portfolio], tuple[State, Portfolio]]

    def tables(self) -> Tables:
        """Give the bridge by segment, if there are segments."""
        rows = [
            {"step": step, "segment": segment, "change": change}
            for step, changes in self.moves.items()
            for segment, change in changes.items()
        ]
        return {"segment_bridge": from_rows("segment_bridge", rows)} if self.start.by else {}


def walk_liabilities(before: Side, after: Side, states: Sequence[tuple[str, State]]) -> Walk:
    """Start from the earlier run's own total. Members come first, so each later step is priced on today's.

    Each occasional step is there only if its setting changed, so that a rerun finds a stored bridge's rows.
    """
    start, goal = before.dataset.portfolio, after.dataset.portfolio
    assert start and start.members and goal and goal.members
    by = goal.by if {column.casefold() for column in goal.by} <= set(start.members.class_columns) else ()
    stored_by, start, goal = start.by, replace(start, by=by), replace(goal, by=by)
    earlier, when = (valuation_time(side.record.manifest) for side in (before, after))
    (_, first), (_, last), final = states[0], states[-1], goal
    found: Valuations = [("start", first.liabilities(start, earlier))]

    def step(label: str, state: State, portfolio: Portfolio, **changes: Any) -> Portfolio:
        portfolio = replace(portfolio, **changes)
        found.append((label, state.liabilities(portfolio, when)))
        return portfolio

    assert start.members and goal.members
    portfolio = step("valuation year", first, start, members=start.members.aged(earlier, when - earlier))
    if rerated := rated_differently(portfolio, goal):
        portfolio, goal = step(_FACTORS, first, without_factors(portfolio)), without_factors(goal)
    assert portfolio.members and goal.members
    if not can_match(goal.members, portfolio.basis):  # today's members cannot be put on the earlier segments
        portfolio = step(
            _SEGMENTS, first, portfolio, basis=_with(goal.basis, overlays=start.basis.settings.overlays)
        )
    assert portfolio.members
    age_rules = {side.record.manifest["study"]["valuation"]["ages"] for side in (before, after)}
    as_ruled = goal.members.under(portfolio.members.spouse_rule)
    as_indexed = at_earlier_indexation(as_ruled, portfolio.members, when)
    renewed = step(OF_MEMBERS[len(age_rules)], first, portfolio, members=as_indexed or as_ruled)
    portfolio = step(_INDEXATION, first, renewed, members=as_ruled) if as_indexed else renewed
    assert start.terms and goal.terms
    later_terms = replace(start.terms, lapses=goal.terms.lapses, within_year=goal.terms.within_year)
    demographic = (first, portfolio), (last, replace(final, terms=later_terms))
    if as_ruled.spouse_rule != goal.members.spouse_rule:
        portfolio = step("spouses", first, portfolio, members=goal.members)

    for (_, previous), (label, state) in pairwise(states):
        found.append((label, found[-1][1] if state is previous else state.liabilities(portfolio, when)))
    for label, changes in _other_changes(portfolio, goal):
        portfolio = step(label, last, portfolio, **changes)
    if rerated:
        step(_FACTORS, last, final)

    closing, opening = _stored(after, bool(by)), _stored(before, bool(by) and stored_by == by)
    if by and stored_by != by and (again := found[0][1]):  # the earlier run was split in another way
        opening = {segment: value * opening[""] / (again[""] or 1) for segment, value in again.items()}
    return Walk(opening, _moves(opening, closing, found), closing, first, start, renewed, demographic)


def _stored(side: Side, is_split: bool) -> BySegment:
    rows = side.record.frame("liabilities")
    return {"": rows.value.sum()} | (rows.groupby("segment").value.sum().to_dict() if is_split else {})


def _with(basis: Basis, **settings: Any) -> Basis:
    return replace(basis, settings=basis.settings.model_copy(update=settings))


def _other_changes(start: Portfolio, goal: Portfolio) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each step's label, and the parts of the portfolio as they are after it."""
    yield from ((label, {"basis": basis}) for label, basis in _basis_changes(start.basis, goal.basis))
    yield "new experience", {"experience": goal.experience}
    terms, wanted = start.terms, goal.terms
    assert terms and wanted
    for label, name in (("lapses", "lapses"), ("within_year", "within_year"), ("inflation", "inflation")):
        if getattr(terms, name) != getattr(wanted, name):
            yield label, {"terms": (terms := replace(terms, **{name: getattr(wanted, name)}))}
    yield "interest", {"terms": wanted}


def _basis_changes(start: Basis, goal: Basis) -> Iterator[tuple[str, Basis]]:
    overlays = {overlay.name: overlay for overlay in start.settings.overlays or ()}
    basis, long_term = _with(goal, overlays=start.settings.overlays), start.settings.long_term
    has_new_rate = bool(start.scale and goal.scale) and long_term != goal.settings.long_term
    basis = _with(basis, long_term=long_term) if has_new_rate else basis
    old, new = ([segment.settings for segment in side.segments] for side in (start, goal))
    if [segment.where for segment in old] != [segment.where for segment in new]:
        yield _SEGMENTS, basis
    elif (ratings := _ratings(start)) != _ratings(goal):
        as_rated = (
            replace(segment, settings=segment.settings.model_copy(update=rating))
            for segment, rating in zip(goal.segments, ratings, strict=True)
        )
        yield "base table", replace(basis, segments=tuple(as_rated))
        yield "multipliers and age ratings", basis
    else:
        yield "base table", basis
    if has_new_rate:
        yield LONG_TERM_STEP, (basis := _with(basis, long_term=goal.settings.long_term))
    wanted = {overlay.name: overlay for overlay in goal.settings.overlays or ()}
    for name in overlays | wanted:
        overlays = {
            other: overlay for other, overlay in (overlays | {name: wanted.get(name)}).items() if overlay
        }
        yield f"overlay: {name}", _with(basis, overlays=tuple(overlays.values()))


def _ratings(basis: Basis) -> list[dict[str, Any]]:
    return [segment.settings.model_dump(include={"multiplier", "age_rating"}) for segment in basis.segments]


def _moves(opening: BySegment, closing: BySegment, found: Valuations) -> dict[str, BySegment]:
    """Give each step's change. A step that is taken in two parts is their sum."""
    # In shares of the start, so that what counts as rounding does not depend on the currency.
    unit, segments = opening[""] or 1, sorted({*opening, *closing})
    # These steps put the members in other rows, whose sum rounds differently.
    regrouped = any(label in (_FACTORS, _INDEXATION) for label, _ in found)
    moves: dict[str, BySegment] = {}
    for segment in segments:
        shares = [(label, values.get(segment, 0) / unit if values else None) for label, values in found]
        for label, change in split_change(
            opening.get(segment, 0) / unit, closing.get(segment, 0) / unit, shares
        ):
            moves.setdefault(label, dict.fromkeys(segments, 0.0))[segment] += (
                0 if regrouped and abs(change) < _ROUNDING else change * unit
            )
    return moves
