"""A portfolio's cells beside a standard: expected deaths, and actual against expected."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import pdtr

from qxflow._errors import DataError, spans
from qxflow.data_contracts.inputs.cells import AGE_SLOTS, Cells, find
from qxflow.data_contracts.inputs.portfolio import Experience, group_label
from qxflow.data_contracts.outputs.tables import SCHEMAS, Tables, build, from_rows
from qxflow.models.arrays import Floats, Ints
from qxflow.models.portfolio.comparison import interval
from qxflow.models.remarks import Remark, note
from qxflow.stages.portfolio.basis import Dated, for_sex

# By weight: the columns of deaths, central and initial exposure, and exposure by the weight squared.
WEIGHTS = {
    "lives": ("deaths", "exposure", "initial_exposure", "exposure"),
    "amounts": ("amount_deaths", "amount_exposure", "amount_initial_exposure", "amount2_exposure"),
}
BAND_YEARS = 5
# Expected deaths: in a national cell whose crude rate is used, and in a year that cannot lack any by chance.
_ENOUGH_DEATHS, _NEVER_NONE = 5, 12


def with_standard(
    experience: Experience,
    standards: Mapping[str, Dated],
    observed: Mapping[str, Cells],
    shocks: list[tuple[int, int]],
    remarks: list[Remark],
) -> pd.DataFrame:
    """The cells with the standard's `force`, a `smooth` one, each cell's `date`, and whether it is `used`."""
    settings, (first, last) = experience.settings, experience.period
    cells, years = experience.cells.to_pandas(), np.arange(first.year, last.year + 1)
    if not cells.deaths.sum():
        raise DataError(
            f"The experience has no deaths from {first} to {last}. Check experience.period, and the column "
            "status."
        )
    # A table for a year stands at its middle. The first and the last year may be partial.
    edges = np.clip(
        np.append(years, years[-1] + 1),
        first.year + (first.timetuple().tm_yday - 1) / 365.25,
        last.year + last.timetuple().tm_yday / 365.25,
    )
    shares, middles = np.diff(edges) / np.ptp(edges), (edges[1:] + edges[:-1]) / 2 - 0.5
    undated = cells.year.isna().all()
    cells["date"] = shares @ middles if undated else middles[cells.year - years[0]]
    cells["group"] = [
        group_label(settings.factors, levels) for levels in cells[list(settings.factors)].to_numpy()
    ]
    for sex, of_sex in cells.groupby("sex", sort=False):
        if (standard := for_sex(standards, sex)) is None:
            raise DataError(
                f"The experience has {sex} lives, and the standard has no rates for them. Check basis.table "
                "and data.sexes."
            )
        table = standard.over(years).rates
        rates = np.where(table.values < 1, table.values, np.nan)
        forces = smooth = -np.log1p(-np.where(rates > 0, rates, np.nan))
        if national := for_sex(observed, sex):
            crude = _crude(national, table.ages, years, smooth)
            forces = np.where(np.isnan(crude), smooth, crude)
            if (unseen := ~np.isin(years, national.years)).any():
                remarks.append(
                    Remark(
                        f"The national data lack {spans(years[unseen])}, so the experience is held against "
                        "the projection there."
                    )
                )
        known, rows = (
            of_sex.age.isin(table.ages).to_numpy(),
            np.clip(of_sex.age - table.ages[0], 0, len(table.ages) - 1),
        )
        for name, grid in (("force", forces), ("smooth", smooth)):
            cells.loc[of_sex.index, name] = np.where(
                known, grid[rows] @ shares if undated else grid[rows, of_sex.year - years[0]], np.nan
            )
        if (select := standard.table.select) is not None:
            cells.loc[of_sex.index, "force"] = _select_forces(cells.loc[of_sex.index], select, remarks)
    wanted = cells.age.between(*settings.ages or (0, AGE_SLOTS))
    shocked = np.any(
        [np.zeros(len(cells), dtype=bool), *(cells.year.between(*shock) for shock in shocks)], axis=0
    )
    lacking = wanted & ~shocked & cells.smooth.isna()
    for left, why, warn in (
        (~wanted, f"lie outside experience.ages, at {spans(cells.age[~wanted])}", False),
        (wanted & shocked, f"fall in the shock years {spans(cells.year[shocked])}", False),
        (lacking, f"are at ages that the standard lacks, {spans(cells.age[lacking])}", True),
    ):
        if left.any():
            remarks.append(
                Remark(
                    (
                        f"{cells.deaths[left].sum():,.0f} deaths and {cells.exposure[left].sum():,.0f} years "
                        f"of the experience {why}, and were left out."
                    ),
                    warning=warn,
                )
            )
    if undated and (
        inside := [int(year) for year in years if any(low <= year <= high for low, high in shocks)]
    ):
        remarks.append(
            note(f"The experience has no years, so the shock years {spans(inside)} are still in it.")
        )
    return cells.assign(used=wanted & ~shocked & ~lacking)


def _select_forces(cells: pd.DataFrame, select: Floats, remarks: list[Remark]) -> Floats:
    """Give the standard's force in each cell's policy year."""
    if "duration" not in cells or cells.duration.dtype.kind != "i":
        text = (
            "The experience has no durations, so it is held against the ultimate rates. Add a column "
            "duration."
        )
        remarks.append(Remark(text))
        return cells.force.to_numpy()
    period, durations = select.shape[1], cells.duration.to_numpy()
    shares = select[np.clip(cells.age, 0, len(select) - 1), np.minimum(durations, period - 1)]
    shares = np.where((durations < period) & np.isfinite(shares), shares, 1)
    return -np.log1p(-np.minimum(-np.expm1(-cells.force.to_numpy()) * shares, 1 - 1e-12))


def _level_names(by: str, levels: pd.Index, experience: Experience) -> list[str]:
    if by == "policy_year":
        return [f"{level}{'+' * (level > experience.last_duration)}" for level in levels]
    return [f"{level}-{level + BAND_YEARS - 1}" if by == "age_band" else str(level) for level in levels]


def _crude(cells: Cells, ages: Ints, years: Ints, smooth: Floats) -> Floats:
    """(age, year), NaN where too few deaths are expected to go by. The last age may be an open group."""
    values = cells.values
    with np.errstate(all="ignore"):
        rates = (
            values["deaths"] / values["exposure"]
            if {"deaths", "exposure"} <= values.keys()
            else values["mx"]
            if "mx" in values
            else -np.log1p(-values["qx"])
        )
    rates = np.where(
        (rates > 0)
        & (rates < np.inf)
        & (cells.widths == 1)
        & ((cells.ages < cells.ages.max()) | (cells.ages <= 95)),
        rates,
        np.nan,
    )
    places, found = find(cells.keys, (years * AGE_SLOTS + ages[:, None]).ravel())
    if "exposure" in values:  # choosing by the deaths themselves would keep the high cells only
        found &= values["exposure"][places] * smooth.ravel() >= _ENOUGH_DEATHS
    return np.where(found, rates[places], np.nan).reshape(len(ages), -1)


def check_years(cells: pd.DataFrame, remarks: list[Remark]) -> None:
    """Years that the records do not cover look like years in which nobody died."""
    sums = weighted(cells, "lives").groupby("year")[["actual", "expected"]].sum()
    usual = sums.expected * (sums.actual / sums.expected)[sums.actual > 0].median()
    if len(empty := sums.index[(sums.actual == 0) & (usual > _NEVER_NONE)]):
        raise DataError(
            f"The experience has exposure but no death in {spans(empty)}, where the other years suggest "
            f"{usual[empty].sum():,.0f}. Set experience.period to the years whose deaths are recorded."
        )
    if len(low := sums.index[(sums.actual < 0.6 * usual) & (pdtr(sums.actual, usual) < 1e-4)]):
        remarks.append(
            Remark(
                f"The experience has {sums.actual[low].sum():,.0f} deaths in {spans(low)}, where the other "
                f"years suggest {usual[low].sum():,.0f}. If some are missing, shorten experience.period."
            )
        )


def weighted(cells: pd.DataFrame, weight: str) -> pd.DataFrame:
    """The cells that are used, with the sums that a fit needs."""
    cells, (deaths, exposure, initial, squares) = cells[cells.used], WEIGHTS[weight]
    cells = cells[cells[exposure] > 0]
    return cells.assign(
        actual=cells[deaths],
        expected=cells[exposure] * cells.force,
        squares=cells[squares] * cells.force,
        initial=cells[initial],
        expected_initial=cells[initial] * -np.expm1(-cells.force),
        held=cells[exposure],
        expected_smooth=cells[exposure] * cells.smooth,
    )


def comparison_tables(cells: pd.DataFrame, experience: Experience, population: str) -> Tables:
    rows: list[dict[str, Any]] = []
    has_durations = "duration" in cells and "duration" not in experience.settings.factors
    for weight in (name for name, columns in WEIGHTS.items() if columns[0] in cells):
        banded = weighted(cells, weight).assign(total="all", age_band=cells.age // BAND_YEARS * BAND_YEARS)
        by_year = ["policy_year"] * (has_durations and "policy_year" not in cells)
        banded = banded.assign(**dict.fromkeys(by_year, cells.duration + 1) if by_year else {})
        both = [("total", banded)] if banded.sex.nunique() > 1 and "total" not in set(banded.sex) else []
        for sex, part in (*banded.groupby("sex", sort=False), *both):
            for by in ("total", "age_band", "age", "year", *by_year, *experience.settings.factors):
                sums = part.groupby(by)[["actual", "expected", "squares"]].sum()
                lower, upper = interval(
                    sums.actual.to_numpy(),
                    sums.expected.to_numpy(),
                    (sums.squares / sums.expected).to_numpy(),
                )
                found = sums.assign(
                    population=population,
                    sex=sex,
                    weight=weight,
                    by=by,
                    level=_level_names(by, sums.index, experience),
                    ratio=sums.actual / sums.expected,
                    lower=lower,
                    upper=upper,
                )
                rows += found.to_dict("records")
    shown = cells.assign(population=population, expected=cells.exposure * cells.force)
    columns = {name: shown[name].to_numpy() for name in SCHEMAS["portfolio_exposure"].names if name in shown}
    columns = {name: values for name, values in columns.items() if name != "duration" or has_durations}
    return {
        "portfolio_exposure": build("portfolio_exposure", **columns),
        "actual_expected": from_rows("actual_expected", rows),
    }
