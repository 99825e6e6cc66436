"""How accurate the nowcast is, how often the monitor's band holds, and how calm the glide is.

uv run --group benchmark python -m benchmarks.nowcasts
"""

import json
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import qxflow
from benchmarks.measure import ROOT, Row, in_new_process, memory, peak_megabytes, under
from qxflow.data_contracts.inputs.cells import Dataset
from qxflow.data_contracts.inputs.plausibility import PANDEMIC_YEARS
from qxflow.models.arrays import stream
from qxflow.models.nowcast.running_year import BAND_Z, track
from qxflow.planning.make import make_plan
from qxflow.planning.study import changed
from qxflow.stages.analyses.states import state_of
from qxflow.stages.fit import projectable
from qxflow.stages.ingest import ingest, read_files
from qxflow.stages.nowcast import extension_of, last_annual_year, recent_years
from qxflow.stages.pipeline import fit_all
from qxflow.starter.choose import sound_settings

SIX = ["BEL", "CHE", "DNK", "FIN", "NOR", "SWE"]


def open_populations(data: Path) -> Dataset:
    """Read HMD's newest files where they are at hand, the panel for the others, and the weekly deaths."""
    weekly = [data / "weekly/STMFinput_2023-02.zip", data / "weekly/USAstmfout.csv"]
    whole = qxflow.read(data / "hmd/2025")
    panel = pd.read_parquet(data / "hmd_panel.parquet")
    others = panel[~panel.population.isin([*whole.population.unique(), "FRA", "GBR"])]
    sections = {"data": {"sources": [whole, others]}, "nowcast": {"sources": weekly}}
    return read_files(qxflow.Study.model_validate({"name": "open", **sections}))


def _anchors(dataset: Dataset) -> Iterator[tuple[tuple[str, str], int, int]]:
    """Yield each population and sex with each year from 2010 that it can start from, and its last year."""
    for key in (key for key in dataset.weekly if key[1] != "total"):
        last = last_annual_year(dataset.cells[key])
        years = (year for year in range(2010, last) if any(w.is_complete(year) for w in dataset.weekly[key]))
        yield from ((key, year, last) for year in years)


def errors(dataset: Dataset) -> pd.DataFrame:
    """Give the error in e65 of each nowcast of 2013 or later that can be made, and held against HMD."""
    rows = []
    for key, base, last in _anchors(dataset):
        extension = extension_of(dataset.cells[key], dataset.weekly[key], base, min(3, last - base))
        for made in (added.counts for added in extension.years if added.counts.year >= 2013):
            observed = recent_years(dataset.cells[key], made.year).counts.last
            error = made.life_expectancy(65) - observed.life_expectancy(65)
            rows.append({"population": key[0], "year": made.year, "lead": made.year - base, "error": error})
    return pd.DataFrame(rows)


def monitored_weeks(dataset: Dataset, bases: range = range(2010, 2019)) -> pd.DataFrame:
    """Give z for each week of 2013-19, against Lee-Carter as `init` writes it, one to three years ahead."""
    parts, study = [], qxflow.Study.model_validate({"name": "band", "data": {"sources": "read already"}})
    for (population, sex), base, last in (anchor for anchor in _anchors(dataset) if anchor[1] in bases):
        settings = {"data.populations": [population], "data.sexes": [sex], "data.years": [base - 29, base]}
        settings |= {"projection.jump_off": "adjusted", "projection.paths": 0}
        plan = make_plan(changed(study, settings), dataset)
        extension = extension_of(dataset.cells[population, sex], dataset.weekly[population, sex], base, 3)
        for fit, dynamics in projectable(*fit_all(plan)):
            recent, best = extension.recent, plan.family.project(plan, fit, dynamics, base + 3).rates
            rates = {
                y: recent.pooled(best.between(y, y).forces()[recent.ages, 0])
                for y in best.years[-3:].tolist()
            }
            for year in (year for year in rates if 2013 <= year <= min(2019, last)):
                try:
                    followed = track(recent.counts, extension.weekly, rates, year, 52, PANDEMIC_YEARS)
                except qxflow.DataError:  # too few years for the seasons
                    continue
                parts.append(
                    pd.DataFrame({"population": population, "week": followed.weeks, "z": followed.z})
                )
    return pd.concat(parts)


def revisions(
    cells: pd.DataFrame, model: str | None, gradual: bool, years: range = range(2019, 2025)
) -> np.ndarray:
    """Give each update's change in cohort e65, in its own valuation year: (update, population and sex)."""
    study = qxflow.Study.model_validate(
        {"name": "glide", "data": {"sources": cells}, "model": {"name": model}}
    )
    dataset, found, before = ingest(study), [], None
    settings = sound_settings(study, dataset)[0] | {
        "review.challenger": None,
        "data.shock_years": [2020, 2022],
    }
    settings["data.recovery"] = "gradual" if gradual else None
    for year in years:
        # Each update knows only the shock years that have happened.
        known = {
            "data.years": [int(cells.year.min()), year],
            "data.shock_years": [2020, min(max(year, 2020), 2022)],
        }
        update = changed(study, settings | known)
        values = [state_of(one, dataset, year + 1, [65]).values for one in (before, update) if one]
        if before:
            lives = [key for key in values[0] if key[2] == "cohort_life_expectancy"]
            found.append([values[1][key] - values[0][key] for key in lives])
        before = update
    return np.array(found)


def six_countries(data: Path) -> pd.DataFrame:
    panel = pd.read_parquet(data / "hmd_panel.parquet")
    return panel[panel.population.isin(SIX) & (panel.year >= 1975)]


def synthetic_shock(stays: bool) -> pd.DataFrame:
    """Give synthetic counts of three countries, whose rates are 8% higher from 2020: for good, or to 2022."""
    years, ages, parts = np.arange(1975, 2025), np.arange(91), []
    trend = np.cumsum(-0.018 + 0.012 * stream(1, "trend").standard_normal(len(years)) * (years < 2020))
    shock = np.log(1.08) * ((years >= 2020) & (stays | (years <= 2022)))
    for number, population in enumerate(("SYN_A", "SYN_B", "SYN_C")):
        for sex, level in (("male", -9.3), ("female", -9.8)):
            logs = (level + 0.03 * number + 0.095 * ages)[:, None] + np.outer(1.3 - ages / 120, trend) + shock
            deaths = stream(1, population, sex).poisson(1e5 * np.exp(logs)).ravel()
            keys = {"age": ages.repeat(len(years)), "year": np.tile(years, len(ages))}
            parts.append(
                pd.DataFrame(keys | {"deaths": deaths, "exposure": 1e5}).assign(
                    population=population, sex=sex
                )
            )
    return pd.concat(parts)


def _whole_zip(data: Path) -> list[float]:
    """Time the reading of STMF's zip, and the nowcast of every population that the panel has to 2019."""
    panel = pd.read_parquet(data / "hmd_panel.parquet").query("2008 <= year <= 2019")
    start = time.perf_counter()
    cells = qxflow.nowcast(panel, data / "weekly/STMFinput_2023-02.zip")
    return [time.perf_counter() - start, cells[cells.provisional].population.nunique(), peak_megabytes()]


def rows(data: Path) -> Iterator[Row]:
    seconds, count, used = in_new_process("nowcasts", data, "zip")
    yield under(f"Read STMF's zip, and nowcast {count} populations", seconds, 5)
    yield memory(used, 500)


def main(data: Path) -> None:
    dataset = open_populations(data)
    found = errors(dataset)
    print(
        found.error.abs().groupby(np.where(found.year < 2020, "2013-19", "from 2020")).agg(["count", "mean"])
    )
    weeks = monitored_weeks(dataset)
    print(f"The 95% band held {(weeks.z.abs() < BAND_Z).mean():.1%} of {len(weeks):,} weeks.\n")
    print("| data | model | recovery | 2020 | 2021 | 2022 | 2023 | 2024 | in all | root mean square |")
    cases = [("six countries", six_countries(data), model) for model in ("li_lee", "cohort_fade")]
    cases += [
        (f"synthetic, {kind}", synthetic_shock(kind == "stays"), "li_lee") for kind in ("stays", "passes")
    ]
    for title, cells, model in cases:
        for gradual in (False, True):
            moves = revisions(cells, model, gradual)
            figures = [f"{move:+z.2f}" for move in (*moves.mean(axis=1), moves.sum(axis=0).mean())]
            row = [
                title,
                model,
                "gradual" if gradual else "unset",
                *figures,
                f"{np.sqrt((moves**2).mean()):.3f}",
            ]
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[2:]:
        warnings.simplefilter("ignore")
        print(json.dumps(_whole_zip(Path(sys.argv[1]))))
    else:
        main(Path(sys.argv[1]) if sys.argv[1:] else ROOT.parent / "shared/data")
