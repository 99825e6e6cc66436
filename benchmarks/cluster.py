"""What a task costs, and what Dask adds to it."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.commands import python, write_study
from benchmarks.measure import Row, duration, faster, plan_of, timed
from qxflow.stages.pipeline import compute, fit_all
from qxflow.stages.simulate import simulate

FULL = {"projection.jump_off": "adjusted", "projection.uncertainty": "full"}


def rows(data: Path) -> Iterator[Row]:
    source = data / "europe_14.csv"
    for label, settings in (("standard", {}), ("full", FULL)):
        plan = plan_of(source, {"model.targets": ["BE"], **settings})
        fits, dynamics = fit_all(plan)
        jobs = {
            "All fit and dynamics tasks of one target": partial(fit_all, plan),
            "A simulation task, one population and sex": partial(simulate, plan, fits[0], dynamics["BE"]),
            "A sweep member of one target": partial(compute, plan),
        }
        for job, seconds in zip(jobs, timed(*jobs.values(), rounds=3), strict=True):
            yield Row(f"{job}, {label} uncertainty", duration(seconds))

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        few, many = (
            write_study(folder, source, {"projection.paths": 0, **targets})
            for targets in ({"model.targets": ["BE"]}, {})
        )
        python(folder, "-m", "qxflow", "run", few)  # makes Prefect's database
        for tasks, study in ((7, few), (72, many)):
            run = partial(python, folder, "-m", "qxflow", "run", study)
            threads, dask = timed(run, partial(run, "--dask", "local"), rounds=1)
            yield faster(
                f"`qxflow run` with {tasks} light tasks, on threads", threads, "`--dask local`", dask
            )
