"""The weekly deaths of the demo's invented countries, in the layout of STMF's input files."""

from pathlib import Path

import numpy as np
import pandas as pd

from qxflow.models.arrays import Ints, stream
from qxflow.models.nowcast.weeks import days_of, first_day, new_year, weeks_of
from qxflow.sources.synthetic import COUNTRIES, FIRST_YEAR, LATEST_YEAR, counts_of

_BOUNDS = np.array([0, 15, 45, 55, 65, 70, 75, 80, 85, 90, 95])
_FIRST_WEEKLY_YEAR, _WEEKS_OF_THE_RUNNING_YEAR = 2015, 28
_WINTER_PEAK = 0.14


def _by_day(code: str, sex: str, years: range, seed: int) -> Ints:
    """Share each year's deaths out over its days, with more in winter: (day, age group)."""
    by_group, days = np.add.reduceat(counts_of(code, sex, seed)[0], _BOUNDS).astype(np.int64), []
    for year in years:
        season = 1 + _WINTER_PEAK * np.cos(2 * np.pi * (np.arange(days_of(year)) - 25) / days_of(year))
        random = stream(seed, code, sex, "days", year)
        days.append(random.multinomial(by_group[:, year - FIRST_YEAR], season / season.sum()).T)
    return np.concatenate(days)


def write_synthetic_weeks(folder: Path, last_year: int, seed: int = 1) -> None:
    """Write each country's weeks, up to the summer after that year."""
    folder.mkdir(parents=True, exist_ok=True)
    years = range(_FIRST_WEEKLY_YEAR - 1, min(last_year + 1, LATEST_YEAR) + 1)
    weeks = [(year, week) for year in years[1:] for week in range(1, int(weeks_of(year)) + 1)]
    weeks = [week for week in weeks if week <= (last_year + 1, _WEEKS_OF_THE_RUNNING_YEAR)]
    year, week = np.array(weeks).T
    starts = first_day(year, week) - new_year(years[0])
    for code in COUNTRIES:
        tables = []
        for sex in ("male", "female"):
            running = np.cumsum(np.vstack([0 * _BOUNDS, _by_day(code, sex, years, seed)]), axis=0)
            deaths = running[np.minimum(starts + 7, len(running) - 1)] - running[starts]
            columns = {"PopCode": code, "Year": year.repeat(len(_BOUNDS)), "Week": week.repeat(len(_BOUNDS))}
            groups = {"Age": _BOUNDS, "AgeInterval": np.append(np.diff(_BOUNDS).astype(str), "+")}
            columns |= {
                "Sex": sex[0],
                **{name: np.tile(values, len(weeks)) for name, values in groups.items()},
            }
            tables.append(pd.DataFrame(columns | {"Deaths": deaths.ravel()}))
        table = pd.concat(tables).to_csv(index=False, lineterminator="\n")
        title = "# Synthetic data made by qxflow; not from the HMD\n"
        (folder / f"{code}stmf.csv").write_text(title + table, encoding="utf-8")
