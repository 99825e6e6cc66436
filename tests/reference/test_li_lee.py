"""Li-Lee against MultiMoMo and IA|BE 2020, and the right behaviour where that package has a fault."""

import numpy as np
import pandas as pd
import pytest

import qxflow
from tests.helpers import close, grid, one, project, real, reference, rows, said, saved, term

SERIES = ["K_male", "k_male", "K_female", "k_female"]


def belgium(**keys):
    return project(real("europe_14.csv"), **{"model__targets": ["BE"], **keys})


def as_specified(given, **keys):
    deviation = {sex: given["dynamics"][f"k_{sex}"] for sex in ("male", "female")}
    years = {"data__years": given["group_years"], "model__target_years": given["target_years"]}
    return belgium(**years, dynamics__deviation=deviation, dynamics__method=given["method"], **keys)


def check_fit(result, expected, tolerance):
    for sex, own in expected.items():
        for name in "ABKabk":
            close(term(result, name, sex=sex), own[name], tolerance["parameters_abs"])
        for name in ("loglik", "deviance", "bic"):
            close(one(result, "fit", name, sex=sex), own[name], tolerance["loglik_deviance_bic_abs"])
        assert one(result, "fit", "n_parameters", sex=sex) == own["npar"]


def test_fit():
    file = reference("li_lee/be_fit")
    check_fit(belgium(), file["expected"], file["tolerance"])


@pytest.mark.parametrize("name", ["port_ar31_ar50", "port_ar11", "sur_ar11", "sur_ar10", "group_to_2016"])
def test_dynamics_rates_and_life_expectancy(name):
    file = reference(f"li_lee/be_{name}")
    given, expected, tolerance = file["input"], file["expected"], file["tolerance"]
    result = as_specified(given)
    if "fit" in expected:
        check_fit(result, expected["fit"], tolerance["fit"])
    for series in SERIES:
        close(
            rows(result, "dynamics", series=series).estimate,
            expected["coefficients"][series],
            tolerance["coefficients_abs"],
        )
        close(
            rows(result, "indexes", series=series, projected=True).value,
            expected["central_indexes"][series],
            tolerance["central_indexes_abs"],
        )
    close(
        result.table("covariance").estimate.to_numpy().reshape(4, 4),
        expected["covariance"],
        tolerance["covariance_abs"],
    )
    close(
        result.table("dynamics").loglik[0],
        expected["time_series_loglik"],
        tolerance["time_series_loglik_abs"],
    )
    for series, root in file["largest_ar_root_modulus"].items():
        close(rows(result, "dynamics", series=series).largest_root.max(), root, 1e-4)
    assert said(result, "k_male", "explosive")
    for sex, bases in expected["life_expectancy"].items():
        q = grid(result, given["q_ages"], given["q_years"], "qx", sex=sex)
        close(q, expected["central_q"][sex], relative=tolerance["central_q_rel"])
        for basis, values in bases.items():
            lives = grid(
                result,
                [0, 65],
                given["life_expectancy_years"],
                "best_estimate",
                "life_expectancy",
                sex=sex,
                basis=basis,
            )
            close(lives, [values["e0"], values["e65"]], tolerance["life_expectancy_abs"])


@pytest.mark.parametrize("name", ["port_ar31_ar50", "sur_ar11"])
def test_simulation(name):
    file = reference(f"li_lee/be_{name}_simulation")
    probabilities, count = file["input"]["probabilities"], 20_000
    keys = {
        "projection__paths": count,
        "outputs__stored_paths": count,
        "outputs__probabilities": probabilities,
    }
    result = as_specified(file["input"], **keys, outputs__rate_ages=[])

    def check(values, expected):
        allowed = (
            file["tolerance"]["standard_errors"] * np.array(expected["mc_se"]) * np.sqrt(1 + 20_000 / count)
        )
        close(values, expected["quantiles"], allowed)

    paths = result.table("paths").groupby(["series", "year"]).value
    for series, years in file["expected"]["indexes"].items():
        for year, expected in years.items():
            check(paths.get_group((series, int(year))).quantile(probabilities), expected)
    for sex, bases in file["expected"]["life_expectancy"].items():
        for basis, ages in bases.items():
            for age, years in ages.items():
                for year, expected in years.items():
                    where = {
                        "sex": sex,
                        "measure": f"{basis}_life_expectancy",
                        "age": int(age[1:]),
                        "year": int(year),
                    }
                    check(rows(result, "quantiles", **where).value, expected)


def test_short_cohorts_can_be_excluded():
    fit = rows(belgium(model__clip=4), "fit", sex="male").iloc[0]
    assert fit.n_cells == 4439
    close([fit.loglik, fit.bic], [-19599.568301, 43045.505059], 1e-3)


def test_iabe_2020():
    latest = [
        {"path": real(f"hmd/2025/BEL.{item}_1x1.txt"), "top_up": True} for item in ("Deaths", "Exposures")
    ]
    result = project(
        [real("europe_14.csv"), *latest],
        data__years=[1988, 2018],
        model__targets=["BE"],
        model__target_years=[1988, 2019],
    )
    close(rows(result, "dynamics", coefficient="drift").estimate, [-0.2285, -0.1882], 0.002)
    lives = rows(result, "life_expectancy", basis="cohort", year=2020).best_estimate
    close(lives, [89.91, 20.38, 91.54, 23.14], 0.2)
    close(lives, [89.78, 20.31, 91.47, 23.13], 0.006)


def test_ages_are_looked_up_by_label():
    """Also: the age and year keys cut the group's data."""
    result = belgium(data__ages=[40, 90], data__years=[1980, 2010])
    forces = grid(result, list(range(65, 121)), [2011], sex="male")[:, 0]
    expected = np.exp(-np.r_[0, np.cumsum(forces[:-1])]) @ (-np.expm1(-forces) / forces)
    close(
        one(result, "life_expectancy", "best_estimate", sex="male", basis="period", year=2011),
        expected,
        1e-10,
    )
    assert len(term(result, "A", sex="male")) == 51 and len(term(result, "K", sex="male")) == 31


@pytest.mark.parametrize("years", [(1970, 2016), (1988, 2018), (1988, 2015)])
def test_a_target_is_aligned_with_the_group_by_calendar_year(years):
    result, whole = belgium(model__target_years=years, projection__paths=49), belgium()
    close(term(result, "K", sex="male"), term(whole, "K", sex="male"), 1e-12)
    A, B, K, a, b, k = (term(result, name, sex="male") for name in "ABKabk")
    ahead = rows(result, "indexes", series="k_male", projected=True).value.iloc[0]
    known = years[1] < 2018
    next_common = (
        K[years[1] + 1 - 1970] if known else K[-1] + one(result, "dynamics", "estimate", series="K_male")
    )
    expected = (A + a)[:, None] + np.outer(B, [K[years[1] - 1970], next_common]) + np.outer(b, [k[-1], ahead])
    close(np.log(grid(result, list(range(91)), [years[1], years[1] + 1], sex="male")), expected, 1e-10)
    assert (
        rows(result, "rates", projected=True).year.min()
        == result.table("quantiles").year.min()
        == years[1] + 1
    )


def test_one_path_one_year_ahead_and_cohorts_need_no_longer_horizon():
    short, long = belgium(projection__horizon=1, projection__paths=1), belgium(projection__horizon=130)
    assert set(short.table("quantiles").year) == {2019} and short.table("rates").age.max() == 120
    where = {"basis": "cohort", "year": 2019}
    close(
        rows(short, "life_expectancy", **where).best_estimate,
        rows(long, "life_expectancy", **where).best_estimate,
        1e-12,
    )


@pytest.mark.parametrize(("period", "deviation"), [("AR2.1", "AR3.1"), ("RWD", "AR10.1")])
def test_long_lags_and_years_with_one_series(period, deviation):
    result = belgium(data__sexes=["female"], dynamics__period=period, dynamics__deviation=deviation)
    lags = int(deviation[2:-2])
    assert list(rows(result, "dynamics", series="k_female").coefficient) == [
        "intercept",
        *(f"ar{n + 1}" for n in range(lags)),
    ]
    assert result.status == "complete" and (result.table("dynamics").standard_error > 0).all()


def test_zero_deaths_in_the_group_are_valid(tmp_path):
    frame = pd.read_csv(real("europe_14.csv")).query("population in ('IS', 'LU') and sex == 'male'")
    frame = frame.assign(deaths=frame.deaths.where(frame.deaths > 0.01, 0))
    assert (frame.groupby(["year", "age"]).deaths.sum() == 0).any()
    result = project(saved(frame, tmp_path), model__targets=["LU"])
    assert result.status == "complete" and one(result, "fit", "n_cells") == 91 * 49


def test_stationary_keeps_the_deviation_mean_reverting():
    result = belgium(dynamics__stationary=True, dynamics__deviation={"male": "AR3.1", "female": "AR1.1"})
    assert rows(result, "dynamics", series="k_male").largest_root.max() == pytest.approx(0.98)
    assert rows(result, "dynamics", series="k_female").largest_root.max() < 0.9
    assert not said(result, "explosive")


def test_sur_refuses_unequal_lags():
    with pytest.raises(qxflow.StudyError, match="port"):
        belgium(dynamics__method="sur", dynamics__deviation="AR2.1")
