"""The Dutch tables and the SOA's scales, and the example studies that follow them."""

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.data_contracts.study.portfolio import ScaleLongTermSection
from qxflow.models.portfolio.basis import Grid, converged, improved
from qxflow.models.portfolio.mortality import Mortality
from qxflow.models.projection.close_once import close_once
from qxflow.models.projection.closing import Kannisto
from qxflow.models.projection.rates import Rates
from qxflow.planning.study import changed
from tests.helpers import ROOT, close, grid, life, real, reference, saved
from tests.portfolio.standards import soa


def example(name, code, **keys):
    own = [
        {"path": real(f"hmd/2025/{code}.{item}_1x1.txt"), "top_up": code != "USA" or None}
        for item in ("Deaths", "Exposures")
    ]
    sources = own if code == "USA" else [real("europe_14.csv"), *own]
    changes = {
        "data.sources": sources,
        "data.aliases": None,
        "projection.paths": 0,
        "projection.horizon": 110,
    }
    changes |= {key.replace("__", "."): value for key, value in keys.items()}
    return qxflow.project(changed(qxflow.Study.from_toml(ROOT / f"examples/standards/{name}.toml"), changes))


def dutch(start):
    return [
        (case["input"], case["expected"], case["tolerance"])
        for case in reference("standards/dutch")
        if case["name"].startswith(start)
    ]


def closed_rates(ages, years, log_forces):
    return Rates("log", ages, np.ones(len(ages), dtype=int), years, log_forces, Kannisto(int(ages[-1])))


def test_iabe_2020():
    close(life(example("iabe_2020", "BEL"), sex="male"), 20.38, 0.1)


def test_ag2020():
    result = example("ag2020", "NLD")
    for given, expected, tolerance in dutch("AG2020"):
        sex = given["sex"]
        close(
            [life(result, age, sex=sex) for age in (0, 65)],
            [expected["cohort_e0"], expected["cohort_e65"]],
            tolerance["life_expectancy"],
        )
        close(
            grid(result, expected["ages"], expected["years"], "qx", sex=sex),
            expected["q"],
            relative=tolerance["q_relative"],
        )


def test_closing_the_parameters():
    for given, expected, tolerance in dutch("AG2024 closing"):
        level, trend = np.array(given["ln_mu_2019"]), np.array(given["B_times_drift"])
        rates = closed_rates(
            np.arange(80, 91), np.array([2019, 2020]), np.column_stack([level, level + trend])
        )
        logs = np.log(close_once(rates, -trend, "", []).forces())[np.array(expected["ages"]) - 80]
        close(logs[:, 0], expected["ln_mu_2019"], tolerance["ln_mu"])
        close(logs[:, 1] - logs[:, 0], expected["B_times_drift"], relative=tolerance["trend_relative"])
    result = example("ag2020", "NLD", projection__closing="parameters")
    for given, expected, tolerance in dutch("AG2024 old ages"):
        close(
            grid(result, expected["ages"], expected["years"], "qx", sex=given["sex"]),
            expected["q"],
            relative=tolerance["q_relative"],
        )
    close(
        [life(result, age, year=2025, sex=sex) for sex in ("male", "female") for age in (0, 65)],
        [90.05, 20.50, 92.61, 23.34],
        0.04,
    )


def test_an_excess_by_age(tmp_path):
    cases = dutch("AG2024 excess")
    rows = [
        {"sex": given["sex"], "age": age, "excess": size}
        for given, *_ in cases
        for age, size in zip(given["ages"], given["excess"], strict=True)
    ]
    excess = {
        "half_life": np.log(0.5) / np.log(0.75),
        "year": 2023,
        "size": saved(pd.DataFrame(rows), tmp_path, "excess.csv"),
    }
    without, shocked = (
        example("ag2020", "NLD", projection__closing="parameters", projection__excess=own)
        for own in (None, excess)
    )
    for given, expected, tolerance in cases:
        before, after = (
            grid(own, given["ages"], given["years"], sex=given["sex"]) for own in (without, shocked)
        )
        close(-np.expm1(-np.exp(given["ln_mu_trend"]) * after / before), expected["q"], tolerance["absolute"])


def test_the_ag2024_method_comes_near_the_table():
    result = example("ag2024_method", "NLD")
    assert result.verdict != "fail"
    close([life(result, sex=sex) for sex in ("male", "female")], [20.55, 23.43], 0.2)


def test_the_rpec_method_reaches_its_rates():
    result = example("rpec_method", "USA")
    rates = grid(result, [50, 80, 95, 115], [2045, 2046], sex="male")
    close(1 - rates[:, 1] / rates[:, 0], [0.0135, 0.011, 0.004, 0], 1e-9)
    assert result.verdict != "fail"


def as_grid(number):
    table = soa(number, "value").pivot(index="age", columns="year", values="value")
    return Grid(table.index.to_numpy(), table.columns.to_numpy(), table.to_numpy())


@pytest.mark.parametrize("number", range(5))
def test_mp_scales_from_their_last_historical_year(number):
    case = reference("standards/rpec")[number]
    given, published = case["input"], as_grid(case["input"]["scale"])
    year, rate = given["last_historical_year"], dict(zip(*given["long_term"].values(), strict=True))
    target = ScaleLongTermSection(
        year=year, rate=rate, years=given["years_by_age"], cohort_years=given["years_by_cohort"]
    ).target()
    ours = converged(
        published, year, target, given["slope_limit"], 95 if given["scale_down_above_95"] else None
    )
    for ages, tolerance in ((np.arange(20, 101), "to_age_100"), (np.arange(101, 121), "above")):
        close(
            *(own.at(ages[:, None], year + np.arange(1, 21)) for own in (ours, published)),
            case["tolerance"][tolerance],
        )


@pytest.mark.exhaustive
def test_the_history_of_mp_2014():
    case = reference("standards/rpec")[5]
    exposures = qxflow.read(real("hmd/2025/USA.Exposures_1x1.txt")).query("sex == 'male'")[
        ["age", "year", "exposure"]
    ]
    cells = soa(1501).query("15 <= age <= 97 and 1950 <= year <= 2007").merge(exposures)
    smooth = qxflow.graduate(
        cells.age,
        cells.qx,
        np.ones(len(cells)),
        3,
        (400, 100),
        years=cells.year,
        weights=cells.exposure / cells.exposure.mean(),
    )
    ours = -np.expm1(
        cells.assign(log=smooth.log_rates).pivot(index="age", columns="year", values="log").diff(axis=1)
    )
    misses = ours.loc[20:95, 1960:2000] - as_grid(3135).at(np.arange(20, 96)[:, None], np.arange(1960, 2001))
    assert np.sqrt((misses**2).to_numpy().mean()) < case["tolerance"]["root_mean_square"]


def test_pandemic_loads():
    case = reference("standards/rpec")[6]
    years, age = np.array(case["input"]["years"]), np.array([70])
    rates = improved(
        Grid(age, None, np.array([[0.02]])),
        2019,
        Grid(age, years, np.array([case["input"]["improvement"]])),
        np.r_[2019, years],
    )
    (loaded,) = (
        Mortality.of_rates(rates)
        .with_loads(dict(zip(years, case["input"]["load"], strict=True)))
        .rates.values
    )
    close(1 - loaded[1:] / loaded[:-1], case["expected"], case["tolerance"]["absolute"])
