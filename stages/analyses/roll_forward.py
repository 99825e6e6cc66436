"""From the approved value to this one, in the steps of an accounting note."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qxflow._errors import QxflowError
from qxflow.data_contracts.inputs.portfolio import Portfolio
from qxflow.data_contracts.outputs.tables import Tables, from_rows
from qxflow.models.portfolio.cash_flows import chance_of_dying
from qxflow.models.portfolio.lives import Shock
from qxflow.models.portfolio.points import ENDOWMENT, TERM_ASSURANCE
from qxflow.models.remarks import Remark, note
from qxflow.stages.analyses.bridge_steps import Side
from qxflow.stages.analyses.liability_bridge import FINANCIAL, OF_MEMBERS, Walk
from qxflow.stages.analyses.states import State
from qxflow.stages.portfolio.book import Book, BySegment
from qxflow.stages.portfolio.files import DEATHS
from qxflow.store.manifest import valuation_time

WITHOUT_DEATHS = (
    "The roll-forward's other_experience includes the mortality experience. To see that apart, list the "
    "members who died in valuation.deaths."
)
# Beyond this ratio to the expected deaths, and this many standard deviations, it is likely the wrong list.
_BELIEVABLE, _BY_CHANCE = 2, 4


def _net(added: Iterable[BySegment], less: Iterable[BySegment] = ()) -> BySegment:
    total: BySegment = {}
    for sign, parts in ((1, added), (-1, less)):
        for segment, value in (pair for part in parts for pair in part.items()):
            total[segment] = total.get(segment, 0) + sign * value
    return total


def roll_forward(before: Side, after: Side, walk: Walk, remarks: list[Remark]) -> Tables:
    """Give the roll-forward, and the actual deaths against the expected if the study lists them."""
    earlier, when = (valuation_time(side.record.manifest) for side in (before, after))
    elapsed, book = round(when - earlier, 9), walk.first.book(walk.start, earlier)
    if elapsed < 0 or book is None:
        why = "is valued at a later date than this one" if elapsed < 0 else "cannot be valued again"
        remarks.append(note(f"There is no roll-forward, as the earlier run {why}."))
        return {}
    expected, paid, now = _run_off(book, elapsed)
    steps = {"interest": _net([expected, paid], [now]), "expected_payments": _net([], [paid])}
    deaths = _deaths(before, after, walk, book, elapsed, expected, remarks) if elapsed else None
    if deaths:
        steps["mortality_experience"] = _net([deaths["expected_release"]], [deaths["released"]])
        if (claims := _net([deaths.pop("expected_claims")], [deaths.pop("claims")]))[""]:
            steps["unexpected_claims"] = claims
    assumed = _by_kind(walk, remarks)
    if elapsed and _has_curves(book):
        # The bridge prices each change on the earlier curves as they stood, not on their forward rates.
        renewed, before_change, after_change = (
            _stood_less_rolled(state, portfolio, when, elapsed)
            for state, portfolio in ((walk.first, walk.renewed), *walk.demographic)
        )
        if renewed and before_change and after_change:
            shift = _net([before_change], [after_change])
            assumed["demographic_assumptions"] = _net([assumed["demographic_assumptions"], shift])
            assumed["financial_assumptions"] = _net([assumed["financial_assumptions"], renewed], [shift])
    remarks += _about_new_increases(walk)
    steps["other_experience"] = _net([walk.closing], [walk.opening, *steps.values(), *assumed.values()])
    steps = {"opening": walk.opening, **steps, **assumed, "closing": walk.closing}
    segments, noise = (
        sorted({segment for step in steps.values() for segment in step}),
        1e-12 * abs(walk.opening[""]),
    )
    rows = [
        {
            "step": step,
            "segment": segment,
            "change": change if abs(change := changes.get(segment, 0.0)) > noise else 0.0,
        }
        for step, changes in steps.items()
        for segment in segments
    ]
    if after.dataset.portfolio and after.dataset.portfolio.by and not walk.start.by:
        remarks.append(
            note("The earlier run kept other columns of its members, so the change is not split by segment.")
        )
    tables = {"roll_forward": from_rows("roll_forward", rows)}
    if deaths:
        by_segment = (
            {"segment": name} | {key: sums.get(name, 0.0) for key, sums in deaths.items()}
            for name in segments
        )
        tables["member_deaths"] = from_rows("member_deaths", by_segment)
    return tables


def _stood_less_rolled(state: State, portfolio: Portfolio, when: float, elapsed: float) -> BySegment | None:
    assert portfolio.terms
    stood, rolled = (
        state.liabilities(replace(portfolio, terms=replace(portfolio.terms, rolled=years)), when)
        for years in (0, elapsed)
    )
    return _net([stood], [rolled]) if stood and rolled else None


def _about_new_increases(walk: Walk) -> list[Remark]:
    """Warn of a change in the increases that could not be told from a change in the members."""
    assert walk.start.members and walk.renewed.members
    old, new = walk.start.members.points, walk.renewed.members.points
    if all(np.isin(getattr(new, name), getattr(old, name)).all() for name in ("indexation", "revaluation")):
        return []
    text = (
        "Some members have a rate of increase that the earlier run did not have, and could not be matched "
        "with earlier ones, so other_experience includes its effect. To see it apart, approve a run with "
        "the new members at the old rates first."
    )
    return [Remark(text)]


def _has_curves(book: Book) -> bool:
    inflation = book.terms.inflation
    return len(book.terms.spots) > 1 or bool(inflation and len(inflation.spots) > 1)


def _run_off(book: Book, elapsed: float) -> tuple[BySegment, BySegment, BySegment]:
    """Give what is expected to remain, what to be paid until then, and the value at the start."""
    remaining, paid, passed = (
        np.zeros(len(book.points)),
        BySegment(),
        np.clip(elapsed - np.arange(book.tables.steps), 0, 1),
    )
    if not elapsed:
        return {}, {}, {}
    for segment, chosen in book.parts():
        valued = book.value(chosen, elapsed=elapsed)
        remaining[chosen], paid[segment] = valued.values, float(valued.payments @ passed)
    return book.summed(remaining), paid | {"": sum(paid.values())}, book.summed(book.value().values)


def _by_kind(walk: Walk, remarks: list[Remark]) -> dict[str, BySegment]:
    """Sum the bridge's changes of assumption. A step that is merged with the members stays with those."""
    demographic, financial = list[BySegment](), list[BySegment]()
    for label, changes in walk.moves.items():
        parts = [label] if label.startswith("overlay") else label.split(" + ")
        if any(part in OF_MEMBERS for part in parts):
            if others := [part for part in parts if part not in OF_MEMBERS]:
                text = f"The roll-forward's other_experience includes the change of {', '.join(others)}"
                remarks.append(Remark(f"{text}, as the state between could not be valued."))
        else:
            (financial if all(part in FINANCIAL for part in parts) else demographic).append(changes)
    return {"demographic_assumptions": _net(demographic), "financial_assumptions": _net(financial)}


def _deaths(
    before: Side,
    after: Side,
    walk: Walk,
    book: Book,
    elapsed: float,
    expected: BySegment,
    remarks: list[Remark],
) -> dict[str, BySegment] | None:
    """Set the listed deaths against the expected. A death releases the closing value of a survivor.

    That is net of what the death leaves to pay: a spouse's pension, the rest of a guarantee, or a claim.
    """
    listed = after.dataset.portfolio and after.dataset.portfolio.deaths
    if not listed:
        remarks.append(note(WITHOUT_DEATHS))
        return None
    hashes = [
        file.original_sha256
        for side in (before, after)
        for file in side.dataset.inputs
        if file.role == DEATHS
    ]
    if len(set(hashes)) < len(hashes):
        text = (
            f"{listed.name} is the list that the earlier run had, so it was left out. List the deaths since "
            "then."
        )
        remarks += [Remark(text), note(WITHOUT_DEATHS)]
        return None
    assert walk.start.members
    dead = walk.first.book(
        replace(walk.start, members=listed.under(walk.start.members.spouse_rule)), book.tables.when
    )
    try:
        released = None if dead is None else _if_spared(dead, elapsed) - dead.value(elapsed=elapsed).values
    except QxflowError:
        released = None
    if dead is None or released is None:
        text = (
            f"{listed.name} cannot be valued on the earlier basis. Give each row as the earlier members' "
            "file had it."
        )
        remarks += [Remark(text), note(WITHOUT_DEATHS)]
        return None
    chances = chance_of_dying(book.points, book.tables, elapsed)
    claims, expected_claims = dead.summed(_sums_assured(dead)), book.summed(chances * _sums_assured(book))
    # Sparing a life adds its chance of dying times what its death would release.
    released = released / np.maximum(chance_of_dying(dead.points, dead.tables, elapsed), 1e-12)
    found = {
        "actual": dead.summed(listed.counts),
        "expected": book.summed(chances * book.members.counts),
        "actual_amount": dead.summed(dead.points.amount),
        "expected_amount": book.summed(chances * book.points.amount),
        "claims": claims,
        "expected_claims": expected_claims,
        "released": _net([dead.summed(released)], [claims]),
        "expected_release": _net([book.summed(_if_spared(book, elapsed))], [expected, expected_claims]),
    }
    actual, usual = found["actual"][""], found["expected"][""]
    if (
        abs(actual - usual) > _BY_CHANCE * np.sqrt(usual) + 1
        and not usual / _BELIEVABLE < actual < usual * _BELIEVABLE
    ):
        remarks.append(
            Remark(
                f"{listed.name} has {actual:,.0f} deaths, where the earlier basis expected {usual:,.1f}. "
                "Check that it lists all who died between the two dates, and nobody else."
            )
        )
    return found


def _sums_assured(book: Book) -> np.ndarray:
    points = book.points
    is_covered = np.isin(points.product, (TERM_ASSURANCE, ENDOWMENT)) & (points.years_to_start() == 0)
    return points.amount * is_covered * (points.term > 0)


def _if_spared(book: Book, elapsed: float) -> np.ndarray:
    """Give each point's closing value if its member lives until then."""
    return (
        replace(book, tables=replace(book.tables, shock=Shock(spared=elapsed))).value(elapsed=elapsed).values
    )
