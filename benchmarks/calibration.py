"""How well the bands held in the past: uv run python -m benchmarks.calibration [DATA]"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from qxflow import Study
from qxflow.planning.make import make_plan
from qxflow.planning.study import changed
from qxflow.stages.analyses.backtest import assemble_backtest, run_fold
from qxflow.stages.analyses.folds import make_folds
from qxflow.stages.analyses.scores import score
from qxflow.stages.ingest import ingest
from qxflow.stages.jobs import job, on_threads, single_blas_thread
from tests.helpers import lee_carter_world, saved

SETTINGS = {"standard": {}, "full": {"projection.jump_off": "adjusted", "projection.uncertainty": "full"}}
TWELVE = ["AT", "BE", "CH", "DE", "DK", "FI", "FR", "IE", "NL", "NO", "SE", "UK"]
ORIGINS = [1993, 1998, 2003, 2008]
# The figures: a measure and its age.
E65, E0, Q = ("period_life_expectancy", 65), ("period_life_expectancy", 0), ("qx", None)


def forecasts(sources: list, settings: dict) -> pd.DataFrame:
    study = Study.model_validate({"name": "calibration", "data": {"sources": sources}})
    study = changed(study, {"backtest.paths": 10_000, **settings})
    dataset = ingest(study)
    whole = make_plan(study, dataset)
    jobs = [job(str(fold), run_fold, fold, whole.targets) for fold in make_folds(study, whole, dataset)]
    return assemble_backtest(whole, list(on_threads(jobs).values())).tables["forecasts"].to_pandas()


def row(
    test: str, found: dict[str, pd.DataFrame], figure: tuple[str, int | None], where: str = "horizon > 0"
) -> None:
    cells = []
    for frame in found.values():
        scores = score(frame[frame.measure == figure[0]].query(where)).to_pandas().query("by == 'total'")
        (scored,) = (scores[scores.age == figure[1]] if figure[1] is not None else scores).itertuples()
        cells += [f"{scored.coverage:.1%}", f"{scored.interval_score:.3g}", f"{scored.mae:.3g}"]
    print(f"| {' | '.join([test, *cells])} |", flush=True)


def both(sources: list, settings: dict) -> dict[str, pd.DataFrame]:
    return {name: forecasts(sources, settings | changes) for name, changes in SETTINGS.items()}


def main(data: Path) -> None:
    print("| test | standard: coverage | score | MAE | full: coverage | score | MAE |\n" + "|---" * 7 + "|")
    europe = [data / "europe_14.csv"]
    found = both(europe, {"model.targets": TWELVE, "backtest.origins": ORIGINS})
    row("Europe, e65", found, E65)
    row("... 1 year ahead only", found, E65, "horizon == 1")
    row("... 10 years ahead only", found, E65, "horizon == 10")
    for origin in ORIGINS:
        row(f"... origin {origin} only", found, E65, f"origin == {origin}")
    row("Europe, e0", found, E0)
    row("Europe, q at single ages", found, Q)
    found = both(europe, {"model.targets": TWELVE, "backtest.origins": [1990, 1995, 2000, 2005, 2010]})
    row("Europe, e65, origins 1990, 1995 ... 2010", found, E65)
    row(
        "Iceland and Luxembourg, e65",
        both(europe, {"model.targets": ["IS", "LU"], "backtest.origins": ORIGINS}),
        E65,
    )

    overseas = [data / "hmd/2025", data / "hmd/CAN/STATS", {"path": data / "other/jmd", "population": "JPN"}]
    alone = {
        "model.name": "lee_carter",
        "data.populations": ["USA", "JPN", "CAN"],
        "data.years": [1970, 2019],
    }
    found = both(overseas, alone | {"backtest.origins": [1994, 1999, 2004, 2009]})
    row("Lee-Carter, USA, Japan and Canada to 2019, e65", found, E65)
    for population in alone["data.populations"]:
        row(f"... {population} only", found, E65, f"population == '{population}'")
    row("Lee-Carter, the same three, e0", found, E0)
    found = both(
        overseas[:1], {"model.name": "lee_carter", "data.years": [1980, 2022], "backtest.origins": [2019]}
    )
    row(f"Lee-Carter, {found['full'].population.nunique()} countries, 2020-2022 from 2019, e65", found, E65)


def one_year_ahead(data: Path) -> None:
    """Countries share their good and bad years, so four origins are too few for this."""
    keys = {"model.targets": TWELVE, "backtest.origins": list(range(1990, 2018)), "backtest.horizon": 1}
    found = forecasts([data / "europe_14.csv"], SETTINGS["full"] | keys | {"backtest.paths": 2000})
    lives = found.query("measure == 'period_life_expectancy' and age == 65")
    held = lives.observed.between(lives.observable_lower, lives.observable_upper)
    print(f"\nFull bands of the observable e65, one year ahead, from every origin: {held.mean():.1%}")


def on_the_model_itself() -> None:
    with tempfile.TemporaryDirectory() as folder:
        world = saved(lee_carter_world([f"P{number}" for number in range(150)], years=(1970, 2014)), folder)
        settings = {"model.name": "lee_carter", "backtest.scheme": "hold_out", "backtest.paths": 2000}
        row("150 synthetic populations that follow Lee-Carter, e65", both([world], settings), E65)


if __name__ == "__main__":
    with single_blas_thread():
        folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).resolve().parents[2] / "shared/data"
        main(folder)
        on_the_model_itself()
        one_year_ahead(folder)
