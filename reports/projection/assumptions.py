"""The pictures and the table that a basis is judged by."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from qxflow.reports import charts
from qxflow.reports.document import Block, Chart, Table, Text
from qxflow.reports.projection.population_charts import PopulationCharts
from qxflow.reports.scale import with_improvements
from qxflow.store.manifest import valuation_year
from qxflow.store.record import Record

_MAPPED_AGES = (20, 100)
# Standard deviations over age and over time, in years.
_SMOOTHING = (2.5, 2.0)
_MAPPED_YEARS = 50


def basis_blocks(record: Record, drawing: PopulationCharts) -> Iterator[Block]:
    if "rates" not in drawing.frames:
        return
    rates = with_improvements(drawing.frames["rates"], drawing.frames.get("jump_off"))
    for sex, found in rates.groupby("sex", sort=False):
        data, cells = (
            frame[frame.sex == sex] for frame in (drawing.frames["data"], drawing.frames["residuals"])
        )
        yield _heat_map(drawing, sex, found, cells, data)
    yield Text(
        "left of the dotted line are observed improvements, smoothed over a few ages and years; years "
        "without weight are blank. Right of it is the best estimate. A diagonal is a generation.",
        drawing.population,
        "aside",
    )
    if "annuities" in record.names:
        if "single_age_rates" in record.names:
            rates = record.frame("single_age_rates").query("population == @own.population")
        yield _generation(
            rates, max(drawing.outputs["ages"]), valuation_year(record.manifest), drawing.population
        )


def _heat_map(
    drawing: PopulationCharts, sex: str, rates: pd.DataFrame, cells: pd.DataFrame, data: pd.DataFrame
) -> Chart:
    past = _observed_improvements(cells, data)
    ahead = rates[rates.year.between(drawing.last_data_year + 1, drawing.last_data_year + _MAPPED_YEARS)]
    future = ahead.pivot(index="age", columns="year", values="improvement")
    both = past.loc[:, : drawing.last_data_year].join(future, how="left")
    shown = both.loc[_MAPPED_AGES[0] : _MAPPED_AGES[1]] if both.index.max() > 2 * _MAPPED_AGES[0] else both
    figure = charts.heat_map(
        "% a year", shown.columns, shown.index, 100 * shown.to_numpy(), limit=5, high_is_good=True
    )
    figure["layout"]["shapes"] = charts.marker_line("x", drawing.last_data_year + 0.5)
    title = f"Yearly improvement in %, {sex}: blue is falling mortality"
    return Chart(f"improvement_map_{sex}", title, figure, drawing.population)


def _observed_improvements(cells: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Each pair of years on one exposure, so that cells without deaths need no special care."""
    rates = cells.pivot(index="age", columns="year", values="observed")

    def grid(column: str) -> np.ndarray:
        return data.pivot(index="age", columns="year", values=column).reindex_like(rates).fillna(0).to_numpy()

    counted = (grid("weight") > 0) & rates.notna().to_numpy()
    sizes = counted * (grid("exposure") if "exposure" in data else 1 / rates.mean(axis=1).to_numpy()[:, None])
    common = np.nan_to_num(sizes[:, :-1] * sizes[:, 1:] / np.maximum(sizes[:, :-1] + sizes[:, 1:], 1e-300))
    observed, spacing = rates.fillna(0).to_numpy(), np.diff(rates.index).max(initial=1)
    before, after = (
        gaussian_filter(
            common * np.where(common > 0, forces, 0),
            (_SMOOTHING[0] / spacing, _SMOOTHING[1]),
            mode="constant",
        )
        for forces in (observed[:, :-1], observed[:, 1:])
    )
    improvements = np.where((common > 0) & (before > 0), 1 - after / np.maximum(before, 1e-300), np.nan)
    return pd.DataFrame(improvements, rates.index, rates.columns[1:])


def _generation(rates: pd.DataFrame, age: int, year: int, population: str) -> Table:
    born = rates[(rates.year - rates.age == year - age) & (rates.age >= age)]
    grid = born.pivot(index="age", columns="sex", values="qx")[list(born.sex.unique())]
    rows = [
        [str(row_age), str(year - age + row_age), *(f"{q:.6f}" for q in row)]
        for row_age, *row in grid.itertuples()
    ]
    caption = f"Probability of dying q for those born in {year - age}, who are {age} in {year}"
    return Table(
        caption, ["Age", "Year", *map(str.capitalize, grid.columns)], rows, 2, population, folded=True
    )
