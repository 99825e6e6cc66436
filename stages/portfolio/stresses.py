"""What a book is worth under other assumptions: Solvency II's stresses, IAS 19's, and the user's own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from qxflow.data_contracts.outputs.tables import from_rows
from qxflow.data_contracts.study.portfolio import STRESS_SETS, Stress
from qxflow.models.arrays import Floats
from qxflow.models.portfolio.lives import Shock
from qxflow.models.remarks import Remark, note
from qxflow.stages.jobs import job, on_threads
from qxflow.stages.portfolio.basis import BasisTables, with_shares
from qxflow.stages.portfolio.book import Book, BySegment
from qxflow.stages.portfolio.liabilities import LONGEVITY_SHOCK

# Delegated Regulation (EU) 2015/35, articles 136 to 138 and 143.
_SUB_MODULES = ("mortality", "longevity", "catastrophe")
_CORRELATION = np.array([[1, -0.25, 0.25], [-0.25, 1, 0], [0.25, 0, 1]])
_MORTALITY_SHOCK, _CATASTROPHE = 0.15, 0.0015
_HALF_A_POINT, _QUARTER_POINT = 0.005, 0.0025
_CHANGES: dict[str, dict[str, float]] = {
    "mortality": {"mortality": _MORTALITY_SHOCK},
    "longevity": {"mortality": LONGEVITY_SHOCK},
    "interest_up": {"interest": _HALF_A_POINT},
    "interest_down": {"interest": -_HALF_A_POINT},
    "indexation_up": {"indexation": _HALF_A_POINT},
    "indexation_down": {"indexation": -_HALF_A_POINT},
    "one_year_younger": {"age_rating": -1},
}
_LONG_TERM = {"long_term_up": _QUARTER_POINT, "long_term_down": -_QUARTER_POINT}
INCOMPLETE = (
    "life_underwriting joins the mortality, longevity and catastrophe stresses only. It lacks the lapse, "
    "expense, disability and revision parts of Solvency II's module."
)
# Gives the rates with so much added to the long-term rate of improvement, or None if there is no such rate.
OnLongTerm = Callable[[float], BasisTables | None]


def under(book: Book, stress: Stress) -> Book:
    """Give the book with a stress's changes made to its assumptions."""
    if stress.mortality:
        book = book.on(with_shares(book.rates, [(stress.mortality, stress)]))
    terms, more = book.terms, stress.interest or 0
    deferment = None if terms.deferment is None else terms.deferment + more
    terms = replace(terms, spots=terms.spots + more, deferment=deferment, more_rise=stress.indexation or 0)
    return replace(book, terms=terms, tables=replace(book.tables, shock=Shock(stress.age_rating or 0)))


def stress_table(
    book: Book,
    values: Floats,
    stresses: Sequence[str | Stress],
    on_long_term: OnLongTerm,
    remarks: list[Remark],
    shocked: Floats | None = None,
) -> pa.Table:
    """Give the change in the `values` of the points. `shocked` are those under longevity, if at hand."""
    spelled = _spelled_out(stresses)
    needed = [*spelled, *(_SUB_MODULES if "life_underwriting" in spelled else ())]
    stressed: dict[str | Stress, Floats] = {} if shocked is None else {"longevity": shocked}
    books = {stress: _book_under(book, stress, on_long_term) for stress in needed if stress not in stressed}
    due = {stress: its_book for stress, its_book in books.items() if its_book}
    valued = on_threads([job(str(number), its_book.value) for number, its_book in enumerate(due.values())])
    stressed |= {stress: found.values for stress, found in zip(due, valued.values(), strict=True)}

    def losses(name: str) -> BySegment:
        """Count only the policies whose value rises."""
        return book.summed(np.maximum(stressed[name] - values, 0))

    changes = dict[str, BySegment]()
    for stress in spelled:
        if isinstance(stress, Stress):
            changes[stress.name] = book.summed(stressed[stress] - values)
            if max(map(abs, changes[stress.name].values())) <= 1e-12 * np.abs(values).sum():
                remarks.append(Remark(f"The stress {stress.name!r} changes no value. Check what it reaches."))
        elif stress in _SUB_MODULES:
            changes[stress] = losses(stress)
        elif stress == "life_underwriting":
            changes[stress] = _joined([losses(name) for name in _SUB_MODULES])
            remarks.append(note(INCOMPLETE))
        elif stress in stressed:
            changes[stress] = book.summed(stressed[stress] - values)
        else:
            text = "The basis sets no long-term rate of improvement, so that rate has no sensitivity."
            remarks.append(Remark(text, warning=stress in stresses))
    totals = book.summed(values)
    return from_rows(
        "stresses", (row for name, change in changes.items() for row in stress_rows(name, totals, change))
    )


def stress_rows(name: str, totals: BySegment, changes: BySegment) -> Iterator[dict[str, Any]]:
    for segment, change in changes.items():
        yield {"stress": name, "segment": segment, "value": totals[segment] + change, "change": change}


def _book_under(book: Book, stress: str | Stress, on_long_term: OnLongTerm) -> Book | None:
    """Give the book to value for a stress, if that stress has one."""
    if isinstance(stress, Stress):
        return under(book, stress)
    if stress in _CHANGES:
        return under(book, Stress.model_validate({"name": "standard", **_CHANGES[stress]}))
    if stress == "catastrophe":
        return replace(book, tables=replace(book.tables, shock=Shock(first_year=_CATASTROPHE)))
    rates = on_long_term(_LONG_TERM[stress]) if stress in _LONG_TERM else None
    return book.on(rates) if rates else None


def _spelled_out(stresses: Iterable[str | Stress]) -> list[str | Stress]:
    each = (STRESS_SETS.get(stress, [stress]) if isinstance(stress, str) else [stress] for stress in stresses)
    return list(dict.fromkeys(stress for named in each for stress in named))


def _joined(losses: Sequence[BySegment]) -> BySegment:
    """Give the root of Σ rho a b. Each segment gets what it adds at the margin, so that they add up."""
    whole = np.array([loss[""] for loss in losses])
    weights = _CORRELATION @ whole / (np.sqrt(whole @ _CORRELATION @ whole) or 1)
    return {segment: float(weights @ [loss[segment] for loss in losses]) for segment in losses[0]}
