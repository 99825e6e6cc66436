"""Make a basis: the standard that the study gives, any experience on top of it, then the improvements."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa

from qxflow._errors import StudyError, month_of, spans
from qxflow.data_contracts.inputs.portfolio import Basis, BySex
from qxflow.data_contracts.outputs.groups import BEFORE_START, ROLES, SEGMENT
from qxflow.data_contracts.outputs.tables import Tables, build, join
from qxflow.data_contracts.study.portfolio import Reach, Segment
from qxflow.models.arrays import Ints
from qxflow.models.portfolio.basis import AGES, Grid, converged, improved
from qxflow.models.portfolio.mortality import Mortality
from qxflow.models.portfolio.points import SEXES
from qxflow.models.projection.closing import LAST_AGE
from qxflow.models.remarks import Remark, note
from qxflow.sources.portfolio.segments import may_have
from qxflow.stages.portfolio.national import National

T = TypeVar("T")
NO_IMPROVEMENT = Grid(np.zeros(1, dtype=np.int64), None, np.zeros((1, 1)))
# By sex and group.
BasisTables = Mapping[tuple[str, str], Mortality]
_YEARS_THAT_MATTER = 30
AGE_RULE = (
    "q(x) is taken as the chance of dying between the exact ages x and x + 1, as a table by age last "
    "birthday has it. No half year is added for one by age nearest birthday."
)


def for_sex(by_sex: Mapping[str, T], sex: str) -> T | None:
    return by_sex.get(sex, by_sex.get("total"))


def group_of(segment: Segment, early: bool = False) -> str:
    """Name a segment's table, or the one that it has before the start, among the groups of a basis."""
    return f"{SEGMENT}{segment.title}{BEFORE_START * early}"


@dataclass(frozen=True)
class Dated:
    """A table, its year, and the scale that takes it to others. Without a year it is the same in all."""

    table: Grid
    year: float | None
    scale: Grid

    def over(self, years: Ints) -> Mortality:
        scale = self.scale if self.year else NO_IMPROVEMENT
        return Mortality.improving(self.table, self.year or years[0], scale, years)


def standards_of(
    basis: Basis, national: National | None, year: int, remarks: list[Remark], undated: bool = False
) -> dict[tuple[str, str], Dated]:
    """By sex and role. `undated` allows a table without a year, which an experience study will date."""
    scales, found = _scales(basis, national), dict[tuple[str, str], Dated]()
    for role, tables, base_year in _named_tables(basis):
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
                    may_wait = undated and role in ROLES
                    dated = _dated(table, base_year, scale, bool(basis.scale), may_wait, remarks)
                    found.setdefault((sex, role), dated)
    if not found:
        raise StudyError(
            "The base table and the improvements have no sex in common. Check basis.table and data.sexes."
        )
    return found


def _named_tables(basis: Basis) -> Iterator[tuple[str, BySex | None, int | None]]:
    """Yield each group with its table, if it has one, and that table's year."""
    for role, tables in zip(ROLES, (basis.table, basis.spouse_table, basis.widow_table), strict=True):
        yield role, tables, basis.settings.base_year
    for segment in basis.segments:
        year = segment.settings.base_year or basis.settings.base_year
        yield group_of(segment.settings), segment.table, year
        yield group_of(segment.settings, early=True), segment.before_start, year


def unimproved(basis: Basis) -> list[Remark]:
    """Say that tables do not improve, where there is neither a scale nor a projection."""
    if basis.scale:
        return []
    named = [(grid, year) for _, tables, year in _named_tables(basis) for grid in (tables or {}).values()]
    if years := sorted({year for _, year in named if year}):
        return [Remark(f"There is no scale, so the rates of {spans(years)} hold in all years.")]
    is_static = not any(_has_improvements(grid) for grid, _ in named)
    return [note("There is no scale, so the table's rates hold in all years.")] * is_static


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
        table = Grid(table.ages, None, table.at(table.ages[:, None], np.array([year])), select=table.select)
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


def rates_of(tables: Mapping[tuple[str, str], Dated], basis: Basis, year: int) -> BasisTables:
    """From the base year, or the valuation year if that is earlier, for a lifetime. No overlay is in them."""
    found = {}
    for key, dated in tables.items():
        require_reach(dated, dated.year or year, "The base table's year")
        require_reach(dated, year, "The valuation year")
        rates = dated.over(np.arange(min(int(dated.year or year), year), year + LAST_AGE + 1))
        found[key] = rates.with_loads(basis.settings.loads) if basis.settings.loads else rates
    return found


def with_shares(tables: BasisTables, changes: Iterable[tuple[float, Reach]]) -> BasisTables:
    """Add shares to q, each within its reach. A table for both sexes is parted where a reach has one."""
    for share, reach in changes:
        both = [group for sex, group in tables if sex == "total"] if reach.sex else []
        parted = {(sex, group): tables["total", group] for group in both for sex in SEXES[:2]}
        tables = {
            key: table.with_share(share, reach.ages, reach.years) if reach.sex in (None, key[0]) else table
            for key, table in {**tables, **parted, **tables}.items()
        }
    return tables


def with_overlays(tables: BasisTables, basis: Basis, without: str | None = None) -> BasisTables:
    """Apply the basis's overlays, but for the one that is named."""
    overlays = (overlay for overlay in basis.settings.overlays or () if overlay.name != without)
    return with_shares(tables, ((overlay.share, overlay) for overlay in overlays))


def basis_tables(population: str, tables: BasisTables, basis: Basis) -> Tables:
    """Give the rates as they are used: a segment's have its multiplier and its age rating in them."""
    rates = {key: table.rates for key, table in tables.items() if not key[1].startswith(SEGMENT)}
    for segment in (part.settings for part in basis.segments):
        for group, others in ((group_of(segment), ""), (group_of(segment, early=True), None)):
            has_table = any(name == group for _, name in tables)
            is_rated = (segment.multiplier, segment.age_rating) != (1, 0)
            for (sex, name), table in tables.items():
                if (name == group if has_table else is_rated and name == others) and may_have(segment, sex):
                    rates[sex, group] = table.rated(segment.multiplier, segment.age_rating)
    select = [
        _select_rows(population, *key, table.base.select)
        for key, table in tables.items()
        if table.base.select is not None
    ]
    found = {"basis": join("basis", [_basis_rows(population, *key, grid) for key, grid in rates.items()])}
    return found | ({"select_factors": join("select_factors", select)} if select else {})


def _basis_rows(population: str, sex: str, group: str, grid: Grid) -> pa.Table:
    assert grid.years is not None
    changes = 1 - grid.values[:, 1:] / np.maximum(grid.values[:, :-1], 1e-300)
    improvement = np.where(
        grid.values > 0, np.hstack([np.full((len(grid.ages), 1), np.nan), changes]), np.nan
    )
    keys = {
        "population": population,
        "sex": sex,
        "group": group,
        "year": grid.years[:, None],
        "age": grid.ages,
    }
    return build("basis", **keys, qx=grid.values.T, improvement=improvement.T)


def _select_rows(population: str, sex: str, group: str, shares: np.ndarray) -> pa.Table:
    ages, durations = np.nonzero(np.isfinite(shares))
    who = {"population": population, "sex": sex, "group": group}
    return build("select_factors", **who, age=AGES[ages], duration=durations, factor=shares[ages, durations])


def rates_in(table: pa.Table) -> dict[tuple[str, str], Grid]:
    """Give the rates of a stored basis."""
    grids = {
        key: of_class.pivot(index="age", columns="year", values="qx")
        for key, of_class in table.to_pandas().groupby(["sex", "group"], sort=False)
    }
    return {
        key: Grid(grid.index.to_numpy(), grid.columns.to_numpy(), grid.to_numpy())
        for key, grid in grids.items()
    }
