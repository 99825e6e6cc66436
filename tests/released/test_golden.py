"""A study gives the numbers that it gave in each release. Tables and columns may be added."""

import json
import tarfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qxflow
from tests.helpers import close
from tests.released import golden

ARCHIVES = sorted(Path(__file__).parent.glob("golden-*.tar.xz"))
# Rounding differs between processors. The search for an ARMA's optimum magnifies it.
TOLERANCES = dict.fromkeys(["apc", "m7", "renshaw_haberman", "auto", "common_age_effect-auto"], 1e-4)
TOLERANCES |= {"apc_improvement-direct": 1e-4, "bayesian": 5e-3}


@cache
def pinned(archive):
    with tarfile.open(archive) as packed:
        return json.load(packed.extractfile("tables.json"))


def studies(names, *marks):
    return [
        pytest.param(
            archive,
            name,
            id=f"{archive.name.split('.')[0]}-{name}",
            marks=[*marks, *[pytest.mark.slow] * (name == "bayesian")],
        )
        for archive in ARCHIVES
        for name in names
        if name in pinned(archive)
    ]


@pytest.fixture
def study(archive, name, tmp_path):
    with tarfile.open(archive) as packed:
        packed.extractall(tmp_path, filter="data")
    return tmp_path / f"{name}.toml"


def differences(released, now, tolerance, place=""):
    if isinstance(released, dict):
        return [
            line
            for key, value in released.items()
            for line in (
                differences(value, now[key], tolerance, f"{place}/{key}")
                if key in now
                else [f"{place}/{key} is gone"]
            )
        ]
    if isinstance(released, list) and len(released) == len(now):
        lines = (differences(*pair, tolerance, place) for pair in zip(released, now, strict=True))
        return next(filter(None, lines), [])
    if isinstance(released, float) and isinstance(now, float):
        same = np.isclose(now, released, rtol=tolerance, atol=tolerance / 100)
    else:
        same = released == now
    return [] if same else [f"{place} was {released!r:.60}, and is {now!r:.60}"]


def without_draws(tables):
    """On another processor a release itself samples other draws, so only their averages can be pinned."""

    def shape(table):
        keys = {name: rows for name, rows in table["rows"].items() if float not in map(type, rows)}
        return {"length": table["length"], "counts": table["counts"], "rows": keys}

    averaged = ("data", "rates", "jump_off", "life_expectancy", "annuities", "capital")
    return {name: table if name in averaged else shape(table) for name, table in tables.items()}


def check(result, archive, name):
    released, now = pinned(archive)[name], golden.extracts(result)
    if name == "bayesian":
        before, after = (pd.DataFrame(tables["posterior"]["rows"]) for tables in (released, now))
        close(after["mean"], before["mean"], 4 * np.hypot(before.mcse, after.mcse).fillna(0).to_numpy())
        released = without_draws(released)
    assert differences(released, now, TOLERANCES.get(name, 1e-6)) == []


@pytest.mark.parametrize(("archive", "name"), studies(golden.PROJECTIONS))
def test_in_memory(archive, name, study):
    check(qxflow.project(study), archive, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("archive", "name"),
    [
        *studies(["update"]),
        *studies(
            [name for name in (*golden.ANALYSES, *golden.PROJECTIONS) if name != "update"],
            pytest.mark.exhaustive,
        ),
    ],
)
def test_through_prefect(archive, name, study, cli):
    check(golden.last_run(cli, study), archive, name)


@pytest.fixture(scope="module")
def scheduler():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("archive", "name"), studies([*golden.PROJECTIONS, *golden.ANALYSES]))
def test_on_dask(archive, name, study, cli, scheduler):
    check(golden.last_run(cli, study, "--dask", scheduler), archive, name)


def test_every_study_is_pinned():
    assert {name for archive in ARCHIVES for name in pinned(archive)} == {
        *golden.PROJECTIONS,
        *golden.ANALYSES,
    }


def test_a_change_is_noticed_and_rounding_or_an_addition_is_not():
    released = {"rates": {"mx": [0.01, None], "sex": ["male"]}}
    assert (
        differences(released, {"rates": {"mx": [0.01 + 1e-12, None], "sex": ["male"], "new": []}}, 1e-6) == []
    )
    assert differences(released, {"rates": {"mx": [0.010001, None]}}, 1e-6) == [
        "/rates/mx was 0.01, and is 0.010001",
        "/rates/sex is gone",
    ]
    assert len(differences(released, {"rates": {"mx": [0.01, 0.02], "sex": []}}, 1e-6)) == 2
