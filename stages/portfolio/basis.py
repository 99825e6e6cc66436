"""Make a basis: the standard that the study gives, any experience on top of it, then the improvements."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa

from qxflow._errors import StudyError, month_of, spans
from qxflow.data_contracts.inputs.portfolio import Basis, BySex
from qxflow.data_contracts.outputs.tables import build, join
from qxflow.models.arrays import Ints
from qxflow.models.portfolio.basis import Grid, converged, improved, with_loads
from qxflow.models.portfolio.lives import SPOUSE, WIDOW
from qxflow.models.portfolio.points import SEXES
from qxflow.models.projection.closing import LAST_AGE
from qxflow.models.remarks import Remark, note
from qxflow.stages.portfolio.national import National

T = TypeVar("T")
NO_IMPROVEMENT = Grid(np.zeros(1, dtype=np.int64), None, np.zeros((1, 1)))
# The groups that are no rating class, by their names in the table.
ROLES = {"": 0, "spouse": SPOUSE, "widow": WIDOW}
_YEARS_THAT_MATTER = 30
AGE_RULE = (
    "q(x) is taken as the chance of dying between the exact ages x and x + 1, as a table by age last "
    "birthday has it. No half year is added for one by age nearest birthday."
)


def for_sex(by_sex: Mapping[str, T], sex: str) -> T | None:
    return by_sex.get(sex, by_sex.get("total"))


@dataclass(frozen=True)
class Dated:
    """A table, its year, and the scale that takes it to others. Without a year it is the same in all."""

    table: Grid
    year: float | None
    scale: Grid

    def over(self, years: Ints) -> Grid:
        return improved(self.table, self.year or years[0], self.scale if self.year else NO_IMPROVEMENT, years)


def standards_of(
    basis: Basis, national: National | None, year: int, remarks: list[Remark], undated: bool = False
) -> dict[tuple[str, str], Dated]:
    """By sex and role. `undated` allows a table without a year, which an experience study will date."""
    scales, found = _scales(basis, national), {}
    for role, tables in zip(ROLES, (basis.table, basis.spouse_table, basis.widow_table), strict=True):
        base_year = basis.settings.base_year
        if tables is None and national and not role:
            tables, base_year = (
                _national_table(national, base_year, year) if basis.scale else (national.rates, year)
            )
        for sex in (sex for sex in SEXES if tables and (sex in tables or sex in scales)):
            assert tables
            if table := for_sex(tables, sex):
                scale = for_sex(scales, sex)
                if scale is None and scales and sex != "total" and basis.scale:
                    raise StudyError(f"The scale has no rates for {sex}, though the table has. Add them.")
                as_it_is = _has_improvements(table) and not (base_year or basis.scale or table.birth_years)
                remarks += [_about_its_years(table, year)] if as_it_is else []
                if scale or not scales:
                    found[sex, role] = _dated(table, base_year, scale, bool(basis.scale), undated, remarks)
    if not found:
        raise StudyError(
            "The base table and the improvements have no sex in common. Check basis.table and data.sexes."
        )
    return found


def _national_table(national: National, base_year: int | None, year: int) -> tuple[BySex, int]:
    """For another's scale: by default the rates from which the projection starts, without any excess."""
    if base_year:
        return national.rates, base_year
    last = np.array([national.last_data_year])
    started = {
        sex: improved(
            Grid(rates.ages, None, rates.at(rates.ages[:, None], np.array([year]))),
            year,
            national.scale[sex],
            last,
        )
        for sex, rates in national.rates.items()
    }
    return started, national.last_data_year


def as_observed(national: National) -> dict[str, Dated]:
    """The nation's rates in every year, as a standard that no other scale has touched."""
    return {sex: _dated(rates, None, None, False, False, []) for sex, rates in national.rates.items()}


def _scales(basis: Basis, national: National | None) -> BySex:
    if not (basis.scale and (target := basis.settings.long_term)):
        return basis.scale or (national.scale if national else {})
    for scale in basis.scale.values():
        if scale.years is not None and target.year not in scale.years:
            raise StudyError(
                f"long_term.year is {target.year}, but the scale has the years {spans(scale.years)}."
            )
    return {
        sex: converged(scale, target.year, target.target(), target.slope_limit, target.fade_from)
        for sex, scale in basis.scale.items()
    }


def _has_improvements(table: Grid) -> bool:
    return table.years is not None and len(table.years) > 1


def _as_it_is(table: Grid) -> Dated:
    """A table by age and year as its first year and its changes. After its last year nothing changes."""
    assert table.years is not None
    # A product of changes could leave neither 0 nor 1, unless the age keeps that value throughout.
    fixed = np.ptp(table.values, axis=1, keepdims=True) == 0
    values = np.where(fixed, table.values, np.clip(table.values, 1e-9, 1 - 1e-15))
    changes = np.where(fixed, 0, 1 - values[:, 1:] / np.maximum(values[:, :-1], 1e-300))
    scale = Grid(table.ages, table.years + 1, np.hstack([changes, np.zeros((len(changes), 1))]))
    return Dated(Grid(table.ages, None, values[:, :1]), int(table.years[0]), scale)


def _about_its_years(table: Grid, year: int) -> Remark:
    assert table.years is not None
    text = f"The table has its own years, {spans(table.years)}, so it is used as it is."
    if table.years[-1] >= year + _YEARS_THAT_MATTER:
        return note(f"{text} After them its last rates hold.")
    return Remark(
        f"{text} It ends in {table.years[-1]}, and mortality does not improve after that. To improve it, "
        "give a scale, and the base_year to start from."
    )


def _dated(
    table: Grid, year: int | None, scale: Grid | None, given_scale: bool, undated: bool, remarks: list[Remark]
) -> Dated:
    if table.birth_years and (year or given_scale):
        raise StudyError(
            "The base table is by year of birth, so it has its improvements in it. Remove base_year and "
            "any scale."
        )
    if _has_improvements(table) and year is None and not given_scale:
        return _as_it_is(table)
    if table.years is not None:
        year = int(table.years[0]) if len(table.years) == 1 and year is None else year
        if year is None or year not in table.years:
            raise StudyError(
                f"The base table is for {spans(table.years)}. Set base_year to a year that it has."
            )
        table = Grid(table.ages, None, table.at(table.ages[:, None], np.array([year])))
    if scale and year is None and not undated:
        raise StudyError(
            "Say which year the base table is for, with base_year: its improvements count from there."
        )
    if scale and scale.ages[0] > table.ages[0]:
        remarks.append(note(f"The improvements start at age {scale.ages[0]}. Younger ages have that age's."))
    if scale and scale.ages[-1] < min(table.ages[-1], LAST_AGE) and scale.values[-1].any():
        remarks.append(
            Remark(
                f"The scale ends at age {scale.ages[-1]}. All older ages have that age's improvements, which "
                f"may be too much. Add rates to {LAST_AGE}."
            )
        )
    return Dated(table, year, scale or NO_IMPROVEMENT)


def require_reach(dated: Dated, year: float, what: str) -> None:
    """Before a scale's first year nothing is known."""
    years = dated.scale.years
    if years is not None and year < years[0] - 1:
        when = month_of(year) if year % 1 else int(year)
        raise StudyError(
            f"{what} is {when}, but the improvements start in {years[0]}. Give a scale from "
            f"{int(year) + 1} on, or start data.years earlier."
        )


def rates_of(tables: Mapping[tuple[str, str], Dated], basis: Basis, year: int) -> dict[tuple[str, str], Grid]:
    """From the base year, or the valuation year if that is earlier, for a lifetime."""
    found = {}
    for key, dated in tables.items():
        require_reach(dated, dated.year or year, "The base table's year")
        require_reach(dated, year, "The valuation year")
        rates = dated.over(np.arange(min(int(dated.year or year), year), year + LAST_AGE + 1))
        found[key] = with_loads(rates, basis.settings.loads) if basis.settings.loads else rates
    return found


def basis_table(population: str, rates: Mapping[tuple[str, str], Grid]) -> pa.Table:
    parts = []
    for (sex, group), grid in rates.items():
        assert grid.years is not None
        improvement = np.hstack(
            [
                np.full((len(grid.ages), 1), np.nan),
                1 - grid.values[:, 1:] / np.maximum(grid.values[:, :-1], 1e-300),
            ]
        )
        keys = {
            "population": population,
            "sex": sex,
            "group": group,
            "year": grid.years[:, None],
            "age": grid.ages,
        }
        parts.append(
            build(
                "basis",
                **keys,
                qx=grid.values.T,
                improvement=np.where(grid.values > 0, improvement, np.nan).T,
            )
        )
    return join("basis", parts)


def rates_in(table: pa.Table) -> dict[tuple[str, str], Grid]:
    """What `basis_table` was made from."""
    grids = {
        key: of_class.pivot(index="age", columns="year", values="qx")
        for key, of_class in table.to_pandas().groupby(["sex", "group"], sort=False)
    }
    return {
        key: Grid(grid.index.to_numpy(), grid.columns.to_numpy(), grid.to_numpy())
        for key, grid in grids.items()
    }
