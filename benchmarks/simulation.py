"""The headline job, from data in memory to quantiles, and how it grows with paths and populations."""

import json
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Row, agree, in_new_process, peak_megabytes, plan_of, timed, within
from qxflow.planning.plan import Plan
from qxflow.stages.jobs import on_threads
from qxflow.stages.outcome import Outcome
from qxflow.stages.pipeline import compute

# Belgium in the 14-country group: 10,000 paths of 50 years, with period e0 and e65 on each.
HEADLINE = {
    "model.targets": ["BE"],
    "dynamics.deviation": {"male": "AR3.1", "female": "AR5.0"},
    "outputs.cohort_years": [],
    "outputs.rate_ages": [],
}
JOBS = {
    "headline": HEADLINE,
    "ten times the paths": HEADLINE | {"projection.paths": 100_000},
    "one target": {"model.targets": ["BE"]},
    "14 targets": {},
}
_CELLS = 2 * 10_000 * 50 * 121


def exp_floor() -> None:
    """Two exp calls per cell of the rate cube, on blocks that stay in the cache."""
    block = np.linspace(-9, 0, 10_000)
    out = np.empty_like(block)
    for _ in range(2 * _CELLS // len(block)):
        np.exp(block, out=out)


def project(plan: Plan) -> Outcome:
    return compute(plan, on_threads)


def rows(data: Path) -> Iterator[Row]:
    source = data / "europe_14.csv"
    plans = {name: plan_of(source, settings) for name, settings in JOBS.items()}
    jobs = {name: partial(project, plan) for name, plan in plans.items()}
    _check(jobs["headline"](), data.parent / "reference/li_lee/be_port_ar31_ar50_simulation.json")

    ours, floor = timed(jobs["headline"], exp_floor, rounds=15)
    yield within("The headline job", ours, "242 million `exp`, one thread", floor, 4)
    yield _memory(source, "headline", 300)
    ours, base = timed(jobs["14 targets"], jobs["one target"], rounds=3)
    yield within("14 targets x 2 sexes, default outputs", ours, "one target", base, 16)
    yield _memory(source, "14 targets", 14 * _CELLS * 8 / 1e6 / 10)
    ours, base = timed(jobs["ten times the paths"], jobs["headline"], rounds=3)
    yield within("Ten times the paths", ours, "the headline job", base, 11)
    yield _memory(source, "ten times the paths", 10 * _CELLS * 8 / 1e6 / 10)

    frame = pd.read_csv(source).query("population in ['BE', 'NL']")
    with tempfile.TemporaryDirectory() as folder:
        copies = [frame.assign(population=frame.population + f"-{number}") for number in range(10)]
        pd.concat(copies).to_parquet(many := Path(folder, "copies.parquet"))
        sizes = [plan_of(many, {}), plan_of(many, {"data.populations": ["BE-0", "NL-0"]})]
    ours, base = timed(*(partial(project, plan) for plan in sizes), rounds=3)
    yield within("Ten times the populations (20)", ours, "2 populations", base, 11)


def _check(outcome: Outcome, reference: Path) -> None:
    """Against MultiMoMo's own simulation."""
    file, table = json.loads(reference.read_text()), outcome.tables["quantiles"].to_pandas()
    middle = file["input"]["probabilities"].index(0.5)
    medians = table[table.probability == 0.5].set_index(["sex", "age", "year"]).value
    for sex, bases in file["expected"]["life_expectancy"].items():
        for age, years in bases["period"].items():
            ours = [medians[sex, int(age[1:]), int(year)] for year in years]
            agree(
                "The headline job", ours, [figures["quantiles"][middle] for figures in years.values()], 0.003
            )


def _memory(source: Path, job: str, most: float) -> Row:
    used = in_new_process("simulation", source, job)
    return Row(
        f"Peak memory above the imports: {job}", f"{used:.0f} MB", "", "", f"under {most:.0f} MB", used < most
    )


if __name__ == "__main__":
    imports = peak_megabytes()
    project(plan_of(Path(sys.argv[1]), JOBS[sys.argv[2]]))
    print(peak_megabytes() - imports)
