"""A million members and a million records, each job in a new process."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import qxflow
from benchmarks.fund import MILLION, million_members, value_on_tables
from benchmarks.measure import (
    Row,
    agree,
    faster,
    in_new_process,
    memory,
    peak_megabytes,
    plan_of,
    timed,
    under,
    within,
)
from qxflow.stages.fit import projectable
from qxflow.stages.pipeline import fit_all, value

PYEARS = """
library(survival)
records <- read.csv(commandArgs(TRUE)[1])[rep(1:10000, 100), ]
day <- function(name) as.numeric(as.Date(records[[name]]))
born <- day("birth_date"); entry <- day("entry_date"); days <- day("exit_date") - entry + 1
dead <- records$status == "dead"; sex <- factor(records$sex)
starts <- as.numeric(as.Date(paste0(1995:2010, "-01-01")))
count <- function() pyears(
    Surv(days, dead) ~ tcut(entry - born, 0:115 * 365.25) + tcut(entry, starts) + sex, scale = 1)
seconds <- replicate(5, system.time(count())[["elapsed"]])
cat(sprintf("[%f, %.0f]", median(seconds), sum(count()$pyears)))
"""


def _value(_: Path) -> list[float]:
    points = million_members()
    return timed(lambda: value_on_tables(points), rounds=3)


def _paths(data: Path) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        million_members().to_parquet(path := Path(folder, "members.parquet"))
        start = time.perf_counter()
        settings = {"model.targets": ["BE"], "valuation.points": path, "projection.uncertainty": "full"}
        plan = plan_of(data / "europe_14.csv", settings)
    value(plan, projectable(*fit_all(plan)))
    return [time.perf_counter() - start]


def _year_end(data: Path) -> list[float]:
    """Read, group and value five segments, with both sets of stresses and a long-term rate to vary."""
    ages, schemes = np.arange(121), list("ABCDE")
    table = pd.DataFrame({"age": ages, "qx": np.minimum(2e-5 * np.exp(0.1 * ages), 1)})
    segments = [
        {"where": {"scheme": scheme}, "multiplier": 0.9 + number / 20, "age_rating": number % 2}
        | ({"table": table.assign(qx=table.qx ** (1 + number / 50)), "base_year": 2015} if number > 1 else {})
        for number, scheme in enumerate(schemes)
    ]
    with tempfile.TemporaryDirectory() as folder:
        million_members().assign(scheme=np.resize(schemes, MILLION)).to_parquet(
            path := Path(folder, "members.parquet")
        )
        start = time.perf_counter()
        valuation = {
            "points": path,
            "by": ["scheme"],
            "segments": segments,
            "stresses": ["solvency2", "ias19"],
        }
        settings = {"model.targets": ["BE"], "projection.long_term": {"rate": 0.015}, "valuation": valuation}
        plan = plan_of(data / "europe_14.csv", settings)
    assert len(value(plan, projectable(*fit_all(plan))).tables["stresses"]) == 11 * 6
    return [time.perf_counter() - start]


def _exposure(data: Path, copies: int) -> list[float]:
    records = pd.read_csv(data / "portfolio/danish_diabetes_records.csv", parse_dates=[2, 3, 4])
    records = pd.concat([records.drop(columns=["id", "synthetic_amount"])] * copies, ignore_index=True)

    def count() -> pd.DataFrame:
        return qxflow.exposure(records, "1995-01-01", "2009-12-31")

    return [*timed(count), float(count().days.sum())]


def rows(data: Path) -> Iterator[Row]:
    seconds, used = in_new_process("portfolio", data, "value")
    yield under("A million members on the best estimate", seconds, 5)
    yield memory(used)
    yield under(
        "... read, grouped, and valued on 10,000 full paths",
        in_new_process("portfolio", data, "paths")[0],
        30,
    )
    seconds, used = in_new_process("portfolio", data, "year_end")
    yield under("... in five segments, with both sets of stresses and 10,000 paths", seconds, 20)
    yield memory(used, 1500)
    command = ["Rscript", "-e", PYEARS, str(data / "portfolio/danish_diabetes_records.csv")]
    theirs, their_days = json.loads(subprocess.check_output(command))
    ours, days, used = in_new_process("portfolio", data, "exposure", 100)
    agree("Days of exposure", days, their_days, 0)
    yield faster("Exposure of a million records by age, year and sex", ours, "R's pyears", theirs, 1)
    yield memory(used)
    yield within(
        "... of ten million", in_new_process("portfolio", data, "exposure", 1000)[0], "a million", ours, 11
    )


if __name__ == "__main__":
    job = {"value": _value, "paths": _paths, "year_end": _year_end, "exposure": _exposure}[sys.argv[2]]
    print(json.dumps([*job(Path(sys.argv[1]), *map(int, sys.argv[3:])), peak_megabytes()]))
