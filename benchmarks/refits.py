"""Many refits at once: the bootstrap, and the one-year value-at-risk."""

import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Row, agree, plan_of, timed, under
from benchmarks.simulation import project
from qxflow.families.surfaces import surface_of
from qxflow.models.fitting.bootstrap import refit_samples
from qxflow.models.fitting.fit_model import solve


def rows(data: Path) -> Iterator[Row]:
    plan = plan_of(data / "england_wales_males.csv", {"data.ages": [0, 100], "data.years": [1961, 2011]})

    def bootstrap() -> None:
        solved = solve(plan.model, surface_of(plan, "male"), 0)
        refits = refit_samples(solved.fitter, solved.solution, None, 1000, seed=1)
        agree("Converged refits", (refits.outcome == 0).sum(), 1000, 0)

    yield under("1,000 bootstrap refits of Lee-Carter, 101 x 51", timed(bootstrap, rounds=3)[0], 2)

    plan = plan_of(data / "europe_14.csv", {"model.targets": ["BE"], "outputs.capital_refits": 5000})
    start = time.perf_counter()
    agree("Converged refits", project(plan).tables["capital"]["refits"].to_numpy(), 5000, 0)
    yield under("Li-Lee value-at-risk, 5,000 refits of both sexes", time.perf_counter() - start, 30)
