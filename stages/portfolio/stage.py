"""A portfolio's part of a run: experience, basis, liabilities, stresses and bands."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qxflow._errors import StudyError, spans
from qxflow.data_contracts.dates import date_in_words
from qxflow.data_contracts.inputs.portfolio import BySex, Portfolio
from qxflow.data_contracts.outputs import verdict
from qxflow.data_contracts.outputs.groups import is_main
from qxflow.data_contracts.outputs.tables import Tables, from_rows
from qxflow.data_contracts.study.sections import as_list_of_ranges
from qxflow.models.arrays import Floats
from qxflow.models.portfolio.basis import Grid
from qxflow.models.projection.closing import LAST_AGE
from qxflow.models.remarks import Remark, note
from qxflow.planning.plan import Plan
from qxflow.stages.fit import Projectable
from qxflow.stages.outcome import Outcome
from qxflow.stages.portfolio import risk
from qxflow.stages.portfolio.basis import (
    AGE_RULE,
    BasisTables,
    as_observed,
    basis_tables,
    for_sex,
    rates_of,
    standards_of,
    unimproved,
    with_overlays,
)
from qxflow.stages.portfolio.book import Book, book_of, doubts_about
from qxflow.stages.portfolio.expected import check_years, comparison_tables, with_standard
from qxflow.stages.portfolio.experience import graduate_cells
from qxflow.stages.portfolio.liabilities import liabilities_of
from qxflow.stages.portfolio.national import National, national_of, population_of
from qxflow.stages.portfolio.stresses import stress_table

# In years of cohort life expectancy at 65. The best and the worst SOA tables lie within 6 of the nation.
_FARTHEST, _POSSIBLE = 8, (5, 40)
# Fits a plan again, for a model that has its long-term rate in its fit.
Refit = Callable[[Plan], Projectable]


@dataclass(frozen=True)
class MadeBasis:
    """By sex and group: the rates without overlays and with them, and any error in their base table."""

    population: str
    national: National | None
    modelled: BasisTables
    rates: BasisTables
    errors: risk.Errors
    tables: Tables
    experience_cells: pd.DataFrame | None

    @property
    def national_rates(self) -> BySex:
        return self.national.rates if self.national else {}

    def book(self, portfolio: Portfolio, when: float) -> Book | None:
        """Put the portfolio's members on these rates, if it has any."""
        if not (portfolio.members and portfolio.terms):
            return None
        return book_of(portfolio.members, self.rates, portfolio.basis, portfolio.terms, when, portfolio.by)


def followed_fits(plan: Plan, portfolio: Portfolio, members: Projectable) -> Projectable | None:
    """Give the fits of the portfolio's population, or None unless every sex of it is projected."""
    population = population_of(plan, portfolio)
    of_population = [member for member in members if member[0].population == population]
    return of_population if len(of_population) == len(plan.window.sexes) else None


def make_basis(
    plan: Plan, portfolio: Portfolio, members: Projectable, year: int, remarks: list[Remark]
) -> MadeBasis:
    """Make the rates from a year on. `members` are the followed fits: none for a study on tables alone."""
    national = national_of(plan, members, year) if members else None
    basis, experience, population = portfolio.basis, portfolio.experience, population_of(plan, portfolio)
    dated, errors, tables = standards_of(basis, national, year, remarks, undated=bool(experience)), {}, {}
    cells = None
    remarks += [] if national else unimproved(basis)
    if (
        national
        and basis.table
        and not basis.scale
        and plan.study.data.is_shock(basis.settings.base_year or 0)
    ):
        remarks.append(
            Remark(
                f"basis.base_year is {basis.settings.base_year}, a shock year. If the table holds that "
                f"shock, it never fades, and liabilities are too low. Give a table without it."
            )
        )
    if experience:
        given_standards = {sex: standard for (sex, role), standard in dated.items() if not role}
        standards = as_observed(national) if national and basis.scale and not basis.table else given_standards
        observed = (
            {}
            if basis.table
            else {
                sex: cells
                for (name, sex), cells in plan.national_cells.items()
                if name == population and sex in standards
            }
        )
        shock_years = experience.settings.shock_years
        cells = with_standard(
            experience,
            standards,
            observed,
            plan.study.data.shocks if shock_years is None else as_list_of_ranges(shock_years),
            remarks,
        )
        check_years(cells, remarks)
        graduated = graduate_cells(cells, experience.settings, standards, population, remarks)
        tables, errors = graduated.tables, graduated.errors
        for sex in given_standards.keys() - {sex for sex, _ in graduated.bases}:
            remarks.append(
                note(
                    f"The experience has no {sex} deaths, so any such members and spouses are valued on the "
                    f"standard."
                )
            )
            table = given_standards[sex]
            dated[sex, ""] = replace(table, year=table.year or next(iter(graduated.bases.values())).year)
        for (sex, group), table in graduated.bases.items():
            if (improving := for_sex(given_standards, sex)) is None:
                raise StudyError(f"The scale has no rates for {sex}, though the experience has. Add them.")
            dated[sex, group] = replace(table, scale=improving.scale)
    modelled = rates_of(dated, basis, year)
    return MadeBasis(population, national, modelled, with_overlays(modelled, basis), errors, tables, cells)


def book_under(plan: Plan, portfolio: Portfolio, members: Projectable, when: float) -> Book | None:
    """Give the portfolio's book at a date, if it has members and its population is projected."""
    if (followed := followed_fits(plan, portfolio, members)) is None:
        return None
    return make_basis(plan, portfolio, followed, int(when), []).book(portfolio, when)


def value_portfolio(plan: Plan, members: Projectable, refit: Refit) -> Outcome:
    """Make the basis, and value any members on it."""
    portfolio, when, remarks = plan.portfolio, plan.study.valuation_time, list[Remark]()
    assert portfolio
    if (followed := followed_fits(plan, portfolio, members)) is None:
        return Outcome(
            {}, (Remark("The portfolio is not valued, because its population was not projected."),)
        )
    made = make_basis(plan, portfolio, followed, int(when), remarks)
    checks = list(_checks(made, int(when)))
    tables = made.tables | basis_tables(made.population, made.rates, portfolio.basis)
    tables["verdict"] = verdict.as_table(checks)
    if portfolio.experience and made.experience_cells is not None:
        tables |= comparison_tables(made.experience_cells, portfolio.experience, made.population)
    remarks += [note(AGE_RULE), *verdict.warnings_of(checks)]
    book, values = made.book(portfolio, when), None
    if book and (settings := plan.study.valuation):
        remarks += doubts_about(book)
        rates_vary = bool(plan.study.projection.paths and (followed or made.errors))
        exposure = risk.Exposure(book, made.national_rates) if rates_vary else None
        valued = liabilities_of(book, made.population, exposure.by_segment if exposure else None)
        tables, values = tables | valued.tables, valued.values
        tables |= _bands(plan, followed, made, book, exposure, values, remarks)
        if settings.stresses:
            on_long_term = partial(_on_long_term, plan, followed, refit)
            tables["stresses"] = stress_table(
                book, values, settings.stresses, on_long_term, remarks, valued.shocked
            )
    if portfolio.basis.settings.overlays:
        tables["overlays"] = from_rows("overlays", _overlay_rows(made, portfolio, book, values, remarks))
    return Outcome(tables, tuple(remarks))


def _bands(
    plan: Plan,
    followed: Projectable,
    made: MadeBasis,
    book: Book,
    exposure: risk.Exposure | None,
    values: Floats,
    remarks: list[Remark],
) -> Tables:
    by_chance, paths = bool(plan.study.valuation and plan.study.valuation.chance), plan.study.projection.paths
    if by_chance and not paths:
        remarks.append(Remark("valuation.chance has no effect, as there are no paths. Set projection.paths."))
    if not (exposure or (by_chance and paths)):
        return {}
    if exposure:
        totals = risk.along_paths(plan, followed, exposure, made.errors)
    else:
        totals = {segment: np.full(paths, total) for segment, total in book.summed(values).items()}
    totals = risk.with_chance(plan, book, totals, remarks) if by_chance else totals
    return risk.quantile_tables(plan, made.population, plan.study.outputs.valuation_year, totals)


def _on_long_term(plan: Plan, followed: Projectable, refit: Refit, more: float) -> BasisTables | None:
    """Make the rates again with a long-term rate that is so much higher, if the basis has such a rate."""
    portfolio = plan.portfolio
    assert portfolio
    if portfolio.basis.settings.long_term:
        portfolio = replace(portfolio, basis=portfolio.basis.with_long_term_raised(more))
    elif plan.study.projection.long_term and not portfolio.basis.scale:
        plan = _with_long_term_raised(plan, more)
        is_in_fit = plan.components or plan.family.has_long_term
        followed = followed_fits(plan, portfolio, refit(plan)) or () if is_in_fit else followed
        if not followed:
            return None
    else:
        return None
    return make_basis(plan, portfolio, followed, int(plan.study.valuation_time), []).rates


def _with_long_term_raised(plan: Plan, more: float) -> Plan:
    assumptions = {
        key: replace(assumed, long_term=assumed.long_term and assumed.long_term.raised(more))
        for key, assumed in plan.assumptions.items()
    }
    components = tuple(
        replace(part, plan=_with_long_term_raised(part.plan, more)) for part in plan.components
    )
    return replace(plan, assumptions=assumptions, components=components)


def _overlay_rows(
    made: MadeBasis, portfolio: Portfolio, book: Book | None, values: Floats | None, remarks: list[Remark]
) -> Iterator[dict[str, Any]]:
    """Yield each overlay with its cost: the value with all of them, less that without this one."""
    for overlay in portfolio.basis.settings.overlays or ():
        costs: dict[str, Any] = {"": None}
        if book and values is not None:
            without = book.on(with_overlays(made.modelled, portfolio.basis, overlay.name))
            costs = book.summed(values - without.value().values)
        subject = f"The overlay {overlay.name!r}"
        if overlay.review_by is None:
            remarks.append(Remark(f"{subject} has no date for its review. Give it review_by."))
        elif overlay.is_overdue:
            due = date_in_words(overlay.review_by)
            remarks.append(
                Remark(f"{subject} was due for review by {due}. Confirm it with a new date, or remove it.")
            )
        if costs[""] == 0:
            remarks.append(Remark(f"{subject} changes no value. Check its share, sex, ages and years."))
        reach = {
            name: spans(range(span[0], span[1] + 1))
            for name in ("ages", "years")
            if (span := getattr(overlay, name))
        }
        about = overlay.model_dump(mode="json", exclude={"ages", "years"}) | reach
        yield from (about | {"segment": segment, "cost": cost} for segment, cost in costs.items())


def _checks(made: MadeBasis, year: int) -> Iterator[verdict.Check]:
    """A table in the wrong unit gives lives that no portfolio has."""

    def lived(grid: Grid) -> float:
        return float(0.5 + np.cumprod(1 - grid.cohorts(year, LAST_AGE)[65]).sum())

    for (sex, group), table in made.rates.items():
        national, life = for_sex(made.national_rates, sex), lived(table.rates)
        figure, bounds = (life - lived(national), (-_FARTHEST, _FARTHEST)) if national else (life, _POSSIBLE)
        if is_main(group) and (national or not made.national) and np.isfinite(figure):
            beside = f", against the nation's {lived(national):.1f}" if national else ""
            problem = (
                f"on the basis{f' of {group}' * bool(group)}, cohort life expectancy at 65 is {life:.1f} "
                f"years{beside}. Check the base table's unit, sex and year."
            )
            yield verdict.Check(made.population, sex, "basis_e65", figure, bounds, "warn", problem)
