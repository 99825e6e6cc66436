"""Which method forecasts best, by `qxflow backtest`: uv run python -m benchmarks.forecasts [DATA]"""

import io
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pandas as pd

import qxflow
from benchmarks.calibration import ORIGINS, TWELVE
from benchmarks.commands import write_study
from benchmarks.measure import ROOT
from qxflow.cli.main import exit_code
from qxflow.flows.runtime.server import prefect_server
from qxflow.planning.make import make_plan
from qxflow.stages.fit import projectable
from qxflow.stages.ingest import ingest
from qxflow.stages.pipeline import fit_all
from qxflow.stages.simulate import project_best

FULL = {"projection.jump_off": "adjusted", "projection.uncertainty": "full"}
STARTER = FULL | {"model.name": "li_lee", "dynamics.stationary": True, "model.weak_deviation": "level"}
METHODS = {
    "Lee-Carter, standard": {"model.name": "lee_carter"},
    "Li-Lee, standard": {"model.name": "li_lee"},
    "Lee-Carter, adjusted, full bands": FULL | {"model.name": "lee_carter"},
    "Li-Lee as `init` writes it": STARTER,
    "Cohort-fade": {"model.name": "cohort_fade"},
    "Functional": {"model.name": "functional"},
}
FOURTEEN = [
    "AUT",
    "BEL",
    "CHE",
    "DEUTW",
    "DNK",
    "FIN",
    "FRA",
    "GBR",
    "IRL",
    "ISL",
    "LUX",
    "NLD",
    "NOR",
    "SWE",
]
OTHERS = ["USA", "JPN", "CAN", "BGR", "HUN", "LTU", "RUS", "SVK"]
LONG = ["BEL", "FRATNP", "GBR_NP", "ISL", "NLD", "NOR"]
HORIZONS = [(1, 10), (11, 20), (21, 30), (31, 50)]
E65 = "measure == 'period_life_expectancy' and age == 65"


def backtest(folder: Path, source: Path, settings: dict) -> qxflow.Run:
    """The command itself, in this process, so that one Prefect server does for all."""
    if settings["model.name"] == "lee_carter" and "model.targets" in settings:  # it has no group
        settings["data.populations"] = settings.pop("model.targets")
    study = write_study(folder, source, {"backtest.paths": 0, "backtest.stability": False} | settings)
    sys.argv, said = ["qxflow", "backtest", str(study), "--store", str(folder / "store")], io.StringIO()
    with redirect_stdout(said), redirect_stderr(said):
        code = exit_code()
    if code == 2:
        sys.exit(said.getvalue())
    return qxflow.open_run("latest", folder / "store")


def twelve(folder: Path, data: Path, method: dict) -> qxflow.Run:
    keys = {"model.targets": TWELVE, "backtest.origins": ORIGINS, "backtest.paths": 2000}
    return backtest(folder, data / "europe_14.csv", method | keys | {"backtest.stability": True})


def twenty_two(folder: Path, data: Path, method: dict) -> pd.DataFrame:
    """The group is the fourteen, with the target."""
    groups = [(FOURTEEN, FOURTEEN), *(([*FOURTEEN, other], [other]) for other in OTHERS)]
    if method["model.name"] == "lee_carter":
        groups = [(FOURTEEN + [other for other in OTHERS if other != "RUS"],) * 2, (["RUS"],) * 2]
    found = []
    for group, targets in groups:
        last = 2014 if "RUS" in group else 2019
        keys = {"data.populations": group, "model.targets": targets, "data.ages": [0, 90]}
        keys |= {"data.years": [1970, last], "backtest.origins": list(range(1985, min(last, 2016), 3))}
        run = backtest(folder, data / "hmd_panel.parquet", method | keys | {"backtest.horizon": 20})
        found.append(run.table("forecasts").query(E65))
    return pd.concat(found)


def long_series(folder: Path, data: Path, method: dict) -> pd.DataFrame:
    """Windows from 1922, of at most 50 years."""
    keys = {"data.populations": LONG, "data.ages": [0, 90], "data.years": [1922, 2019]}
    keys |= {"data.shock_years": [1939, 1945], "backtest.horizon": 50, "backtest.paths": 1000}
    early = {"backtest.origins": list(range(1950, 1971, 5))}
    late = {"backtest.origins": list(range(1975, 1991, 5)), "backtest.lookbacks": [50]}
    runs = [backtest(folder, data / "hmd/2025", method | keys | origins) for origins in (early, late)]
    return pd.concat(run.table("forecasts").query(E65) for run in runs)


def error(forecasts: pd.DataFrame, first: int, last: int) -> str:
    within = forecasts[forecasts.horizon.between(first, last)]
    return f"{(within.forecast - within.observed).abs().mean():.3f}"


def band(forecasts: pd.DataFrame, prefix: str = "") -> tuple[float, float]:
    """Coverage and interval score of the 95% band."""
    low, high, seen = forecasts[f"{prefix}lower"], forecasts[f"{prefix}upper"], forecasts.observed
    missed = (low - seen).clip(0) + (seen - high).clip(0)
    return (missed == 0).mean(), (high - low + missed * 2 / 0.05).mean()


def seconds_for_all(data: Path) -> float:
    keys = {"ages": [0, 90], "years": [1970, 2019], "newest": True, "populations": FOURTEEN + OTHERS}
    source = {"sources": [data / "hmd_panel.parquet"]}
    study = qxflow.Study.model_validate(
        {"name": "all", "data": source | keys, "model": {"name": "cohort_fade"}}
    )
    plan = make_plan(study, ingest(study))
    start = time.perf_counter()
    for fit, dynamics in projectable(*fit_all(plan)):
        project_best(plan, fit, dynamics).rates.forces()
    return time.perf_counter() - start


def main(folder: Path, data: Path) -> None:
    print(f"Cohort-fade's best estimates of 22 populations: {seconds_for_all(data):.2f} s\n")
    groups = " | ".join(f"{first}-{last}" for first, last in HORIZONS)
    print(f"| method | 12 countries | revision | 22 populations, 1-10 | 11-20 | long series, {groups} |")
    print("|---" * 9 + "|")
    observable = []
    # The functional model takes most of the time. BENCHMARK_METHOD chooses by a part of the name.
    for name, method in METHODS.items():
        if os.environ.get("BENCHMARK_METHOD", "") not in name:
            continue
        run, wide, long = (test(folder, data, method) for test in (twelve, twenty_two, long_series))
        near = run.table("forecasts")
        moves = run.table("stability").query("measure == 'cohort_life_expectancy' and age == 65").change
        cells = [error(near.query(E65), 1, 10), f"{moves.abs().mean():.2f}"]
        cells += [error(wide, *span) for span in HORIZONS[:2]]
        cells += ["{:.0%}, {:.1f}".format(*band(long[long.horizon.between(*span)])) for span in HORIZONS]
        print(f"| {' | '.join([name, *cells])} |", flush=True)
        parts = (near.query("measure == 'qx' and 55 <= age <= 89"), near.query(f"{E65} and horizon == 1"))
        cells = [f"{band(part, prefix)[0]:.1%}" for part in parts for prefix in ("", "observable_")]
        observable.append(f"| {' | '.join([name, *cells])} |")
    print("\n| method | q at 55-89 | with chance | e65, one year ahead | with chance |\n" + "|---" * 5 + "|")
    print("\n".join(observable))


def with_server(benchmark: Callable[[Path, Path], None]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name in [name for name in os.environ if name.startswith("PREFECT_")]:
            del os.environ[name]
        os.environ["QXFLOW_HOME"] = scratch
        with prefect_server():
            benchmark(Path(scratch), Path(sys.argv[1]) if sys.argv[1:] else ROOT.parent / "shared/data")


if __name__ == "__main__":
    with_server(main)
