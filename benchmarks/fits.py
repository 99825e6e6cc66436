"""Fits and dynamics against pystmomo and R's gnm, systemfit and forecast, on one thread."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import ROOT, Row, agree, faster, plan_of, timed, under
from qxflow.models.curves.fit import smooth_years
from qxflow.models.dynamics import arima
from qxflow.models.fit import Fit
from qxflow.planning.plan import Plan
from qxflow.stages.fit import estimate
from qxflow.stages.jobs import one_by_one
from qxflow.stages.pipeline import fit_all, fit_jobs, in_order, trend_jobs
from qxflow.stages.simulate import project_best

SPAIN = ("additive", "multiplicative", "common_factor", "joint_k", "augmented_common_factor")
PENSIONERS = ("apc", "m7", "renshaw_haberman", "lee_carter_improvement", "cbd_improvement", "apc_improvement")


def fitted(plan: Plan) -> list[Fit]:
    """From the cells to finished fits, statistics and diagnosis included."""
    trends = one_by_one(trend_jobs(plan))
    return in_order(plan, one_by_one(fit_jobs(plan, trends, [], cached=False)))


def rows(data: Path) -> Iterator[Row]:
    belgium = plan_of(data / "europe_14.csv", {"model.targets": ["BE"], "dynamics.method": "sur"})
    fits, dynamics = fit_all(belgium)
    series = {index.name: index.values for index in dynamics["BE"].series}
    peers = _in_r(data, series)

    england = data / "england_wales_males.csv"
    whole = plan_of(england, {"data.ages": [0, 100], "data.years": [1961, 2011]})
    yield _against_pystmomo(whole)
    yield _against_gnm("Lee-Carter, 101 ages x 51 years", whole, peers, 500)
    for name in SPAIN:
        plan = plan_of(data / "spain_regions.csv", {"model.name": name, "data.sexes": ["male"]})
        yield _against_gnm(f"`{name}`, Spain", plan, peers, 50)
    for name in PENSIONERS:
        plan = plan_of(england, {"model.name": name, "data.ages": [55, 89], "data.years": [1961, 2011]})
        yield _against_gnm(f"`{name}`, 35 ages x 51 years", plan, peers, 5)

    coefficients = np.concatenate([part.coefficients.ravel() for part in dynamics["BE"].components])
    agree("SUR", coefficients, peers["sur"]["answer"], 1e-6)
    (ours,) = timed(partial(estimate, belgium, fits), rounds=21)
    yield faster("Li-Lee dynamics by SUR", ours, "systemfit", peers["sur"]["seconds"][0])
    chosen = arima.choose_arima(series["K_male"])
    agree("auto", [chosen.p, chosen.d, chosen.q], peers["auto"]["answer"], 0)
    (ours,) = timed(lambda: (arima._choose.cache_clear(), arima.choose_arima(series["K_male"])), rounds=3)
    yield faster("`auto` ARIMA", ours, "forecast", peers["auto"]["seconds"][0])

    best = project_best(belgium, fits[0], dynamics["BE"])
    rates = np.exp(best.rates.between(2019).predictor[20:, :60])
    (ours,) = timed(partial(smooth_years, "makeham", np.arange(20, 91), rates))
    yield under("Makeham smoothing of 60 years", ours, 0.1)


def _in_r(data: Path, series: dict[str, np.ndarray]) -> dict:
    if not shutil.which("Rscript"):
        sys.exit("This needs R: apt-get install r-cran-gnm r-cran-systemfit r-cran-forecast r-cran-jsonlite")
    with tempfile.NamedTemporaryFile("w") as file:
        print(json.dumps({name: values.tolist() for name, values in series.items()}), file=file, flush=True)
        command = ["Rscript", str(ROOT / "benchmarks/peers.R"), str(data), file.name]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _against_gnm(job: str, plan: Plan, peers: dict, least: float) -> Row:
    ours, peer = np.array([fit.goodness.deviance for fit in fitted(plan)]), peers[plan.model.name]
    theirs = np.array(peer["answer"], dtype=float)
    if len(theirs) == 1:
        agree(job, ours.sum(), theirs, 1e-6)
    else:  # a deviance per region; gnm can fail, or stop at a worse local maximum
        same = np.isclose(ours, theirs, rtol=1e-6)
        agree(job, ours, np.fmin(ours, theirs), 1e-6)
        job += f" (gnm reaches our optimum in {same.sum()} of {len(same)})"
    return faster(job, timed(partial(fitted, plan), rounds=21)[0], "gnm", peer["seconds"][0], least)


def _against_pystmomo(plan: Plan) -> Row:
    import pystmomo

    window = plan.window
    deaths, exposure = (window.values[name][0, 0] for name in ("deaths", "exposure"))
    peer = partial(
        pystmomo.lc().fit, deaths, exposure, ages=window.ages, years=window.years, wxt=np.ones_like(deaths)
    )
    agree("Lee-Carter", fitted(plan)[0].goodness.deviance, peer().deviance, 1e-6)
    ours, theirs = (timed(job, rounds=21)[0] for job in (partial(fitted, plan), peer))
    return faster("Lee-Carter, 101 ages x 51 years", ours, "pystmomo", theirs, 25)
