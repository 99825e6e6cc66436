"""A portfolio's part of a run: experience, basis, liabilities, and those along the paths."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from qxflow._errors import StudyError
from qxflow.data_contracts.inputs.portfolio import Portfolio
from qxflow.data_contracts.outputs import verdict
from qxflow.data_contracts.outputs.tables import Tables, build
from qxflow.data_contracts.study.sections import as_list_of_ranges
from qxflow.models.arrays import Floats
from qxflow.models.dynamics.paths import normal_draws
from qxflow.models.portfolio.along_paths import Sensitivity
from qxflow.models.portfolio.basis import AGES, Grid
from qxflow.models.projection.closing import LAST_AGE
from qxflow.models.projection.quantiles import quantiles
from qxflow.models.remarks import Remark, note
from qxflow.planning.plan import Plan
from qxflow.stages.fit import Projectable
from qxflow.stages.outcome import Outcome
from qxflow.stages.portfolio.basis import AGE_RULE, as_observed, basis_table, for_sex, rates_of, standards_of
from qxflow.stages.portfolio.expected import check_years, comparison_tables, with_standard
from qxflow.stages.portfolio.experience import graduate_cells
from qxflow.stages.portfolio.liabilities import Book, beyond_the_table, book_of, liability_tables
from qxflow.stages.portfolio.national import National, national_of, population_of
from qxflow.stages.simulate import project_paths

# In years of cohort life expectancy at 65. The best and the worst SOA tables lie within 6 of the nation.
_FARTHEST = 8


@dataclass(frozen=True)
class _Made:
    """By sex and group: the rates, and any error in their base table."""

    national: National
    rates: dict[tuple[str, str], Grid]
    errors: dict[tuple[str, str], Floats]
    tables: Tables
    experience_cells: pd.DataFrame | None


def _followed_fits(plan: Plan, portfolio: Portfolio, members: Projectable) -> Projectable:
    """Empty unless every sex of the portfolio's population is projected."""
    population = population_of(plan, portfolio)
    of_population = [member for member in members if member[0].population == population]
    return of_population if len(of_population) == len(plan.window.sexes) else []


def _make_basis(
    plan: Plan, portfolio: Portfolio, members: Projectable, year: int, remarks: list[Remark]
) -> _Made:
    national, basis, experience = national_of(plan, members, year), portfolio.basis, portfolio.experience
    dated, errors, tables = standards_of(basis, national, year, remarks, undated=bool(experience)), {}, {}
    cells = None
    if basis.table and not basis.scale and plan.study.data.is_shock(basis.settings.base_year or 0):
        remarks.append(
            Remark(
                f"basis.base_year is {basis.settings.base_year}, a shock year. If the table holds that "
                f"shock, it never fades, and liabilities are too low. Give a table without it."
            )
        )
    if experience:
        given_standards = {sex: standard for (sex, role), standard in dated.items() if not role}
        standards = as_observed(national) if basis.scale and not basis.table else given_standards
        observed = (
            {}
            if basis.table
            else {
                sex: cells
                for (name, sex), cells in plan.national_cells.items()
                if name == national.population and sex in standards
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
        graduated = graduate_cells(cells, experience.settings, standards, national.population, remarks)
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
    return _Made(national, rates_of(dated, basis, year), errors, tables, cells)


def total_of(plan: Plan, portfolio: Portfolio, members: Projectable, year: int) -> float | None:
    """The best estimate of the liabilities alone."""
    if not (portfolio.members and portfolio.terms and (followed := _followed_fits(plan, portfolio, members))):
        return None
    rates = _make_basis(plan, portfolio, followed, year, []).rates
    return float(book_of(portfolio.members, rates, portfolio.terms, year, []).value().values.sum())


def value_portfolio(plan: Plan, members: Projectable) -> Outcome:
    portfolio, year, remarks = plan.portfolio, plan.study.outputs.valuation_year, list[Remark]()
    assert portfolio
    if not (followed := _followed_fits(plan, portfolio, members)):
        return Outcome(
            {}, (Remark("The portfolio is not valued, because its population was not projected."),)
        )
    made = _make_basis(plan, portfolio, followed, year, remarks)
    population, checks = made.national.population, _checks(made, year)
    tables = made.tables | {"basis": basis_table(population, made.rates), "verdict": verdict.as_table(checks)}
    if portfolio.experience and made.experience_cells is not None:
        tables |= comparison_tables(made.experience_cells, portfolio.experience, population)
    remarks += [note(AGE_RULE), *verdict.warnings_of(checks)]
    if portfolio.members and portfolio.terms:
        book = book_of(portfolio.members, made.rates, portfolio.terms, year, remarks)
        remarks += beyond_the_table(book, portfolio.basis)
        sensitivity = Sensitivity(book.lives) if plan.study.projection.paths else None
        tables |= liability_tables(book, population, sensitivity)
        if sensitivity:
            probabilities = plan.study.outputs.probabilities
            values = quantiles(
                totals_along_paths(plan, followed, book, sensitivity, made.errors)[None], probabilities
            )[0]
            tables["quantiles"] = build(
                "quantiles",
                population=population,
                sex="total",
                measure="liabilities",
                year=year,
                probability=np.array(probabilities),
                value=values,
            )
    return Outcome(tables, tuple(remarks))


def _checks(made: _Made, year: int) -> list[verdict.Check]:
    """A table in the wrong unit gives lives that no portfolio has."""

    def lived(grid: Grid) -> float:
        return float(0.5 + np.cumprod(1 - grid.cohorts(year, LAST_AGE)[65]).sum())

    checks = []
    for (sex, group), grid in made.rates.items():
        national = for_sex(made.national.rates, sex)
        if not group and national and np.isfinite(gap := lived(grid) - lived(national)):
            problem = (
                f"on the basis, cohort life expectancy at 65 is {lived(grid):.1f} years, against the "
                f"nation's {lived(national):.1f}. Check the base table's unit, sex and year."
            )
            checks.append(
                verdict.Check(
                    made.national.population, sex, "basis_e65", gap, (-_FARTHEST, _FARTHEST), "warn", problem
                )
            )
    return checks


def totals_along_paths(
    plan: Plan,
    members: Projectable,
    book: Book,
    sensitivity: Sensitivity,
    errors: dict[tuple[str, str], Floats],
) -> Floats:
    """On each path the basis moves by the factor that the nation's rates do, and by its own error."""
    sampling, first = plan.sampling, book.lives.year
    last = first + min(sensitivity.last_step, LAST_AGE)
    paths = {
        fit.sex: project_paths(
            plan, fit, dynamics, plan.family.project(plan, fit, dynamics, last), sampling, last
        ).rates.single()
        for fit, dynamics in members
    }
    centres = {sex: of_sex.best.forces() for sex, of_sex in paths.items()}

    def at_all_ages(values: Floats, first_age: int) -> Floats:
        return values[np.clip(AGES - first_age, 0, len(values) - 1)]

    @lru_cache(maxsize=3)
    def national(sex: str, year: int) -> Floats:
        if (sex := sex if sex in paths else "total") not in paths:
            return np.ones((len(AGES), sampling.paths))
        of_sex = paths[sex]
        return at_all_ages(
            of_sex.year(year).all_forces() / centres[sex][:, year - of_sex.first_year, None], of_sex.ages[0]
        )

    def own_error(place: int) -> Floats | None:
        (sex, _), grid = book.keys[place], list(book.lives.tables.values())[place]
        if (loadings := errors.get(book.keys[place])) is None:
            return None
        return at_all_ages(
            np.exp(
                loadings @ normal_draws(sampling.seed, ("base table", sex), loadings.shape[1], sampling.paths)
            ),
            grid.ages[0],
        ).astype(np.float32)

    factors = [own_error(place) for place in range(len(book.keys))]

    def ratios(step: int, table: int) -> Floats:
        moved, factor = national(book.keys[table][0], min(first + step, last)), factors[table]
        return moved if factor is None else moved * factor

    return sensitivity.totals(ratios, sampling.paths)
