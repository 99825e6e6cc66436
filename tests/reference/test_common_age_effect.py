"""The common age effect model against demofit."""

import pandas as pd
import pytest

import qxflow
from tests.helpers import close, close_grid, grid, project, real, reference, rows, said, saved, term

KEYS = {"model__name": "common_age_effect", "data__ages": [60, 89], "projection__horizon": 30}


@pytest.mark.parametrize("jump_off", ["fitted", "observed"])
@pytest.mark.parametrize(
    "name", ["example_least_squares", "be_nl_males_least_squares", "be_nl_males_poisson"]
)
def test_fit_and_forecast(name, jump_off):
    file = reference(f"common_age_effect/{name}")
    given, expected, tolerance = file["input"], file["expected"], file["tolerance"]
    keys = {
        "data__populations": given["populations"],
        "data__sexes": given.get("sex"),
        "projection__jump_off": jump_off,
    }
    keys |= {
        "model__estimator": given["estimator"].replace("poisson", "ml"),
        "dynamics__clean_outliers": True,
    }
    result = project(real(given["data"]), **KEYS, **keys, projection__smoothing="makeham")
    for population, own in expected["populations"].items():
        who, fit = {"population": population}, rows(result, "fit", population=population).iloc[0]
        close(fit.deviance, own.get("deviance", own.get("sse")), relative=tolerance["sse_or_deviance_rel"])
        for symbol, values in (("a", own["alpha"]), ("b", expected["beta"]), ("k", own["kappa"])):
            close(term(result, symbol, **who), values, tolerance["parameters_abs"])
        last = rows(result, "residuals", **who, year=given["year_range"][1])
        close(last.standardised, own["standardised_residuals_last_year"], 1e-5)
        found = rows(result, "dynamics", **who).set_index("coefficient")
        assert found.process.iloc[0].startswith("ARIMA({},{},{})".format(*own["arima"]["order"]))
        coefficients = own["arima"]["coefficients"]
        close(
            found.estimate[list(coefficients)],
            list(coefficients.values()),
            tolerance["arima_coefficients_abs"],
        )
        close(
            rows(result, "indexes", **who, projected=True).value,
            own["kappa_forecast"],
            tolerance["kappa_forecast_abs"],
        )
        close_grid(
            result, own[f"raw_jump_off_{jump_off}"], "mx_raw", relative=tolerance["raw_rates_rel"], **who
        )
        close_grid(
            result, own[f"makeham_jump_off_{jump_off}"], relative=tolerance["makeham_rates_rel"], **who
        )
    assert any("drift apart" in note for note in result.manifest["notes"])


def low_countries(tmp_path, change, **keys):
    frame = pd.read_csv(real("europe_14.csv")).query("population in ('BE', 'NL') and sex == 'male'").copy()
    return project(saved(change(frame), tmp_path), **KEYS | {"dynamics__period": "RWD"} | keys)


def raised(years):
    return lambda frame: frame.assign(
        deaths=frame.deaths * (1 + 0.2 * ((frame.population == "BE") & frame.year.isin(years)))
    )


def test_cleaning_is_off_unless_asked_for_and_then_names_its_years(tmp_path):
    plain = low_countries(tmp_path, raised([2018]), projection__jump_off="observed")
    assert not said(plain, "cleaning")
    close(grid(plain, [75], [2019], population="BE"), [[0.0387]], 0.001)
    cleaned = low_countries(
        tmp_path, raised([2018]), projection__jump_off="observed", dynamics__clean_outliers=True
    )
    assert said(cleaned, "BE", "replaced k_male in 2018", "cancel the jump-off")


def test_cleaning_two_final_shocks_warns_that_it_can_hit_the_wrong_year(tmp_path):
    assert said(
        low_countries(tmp_path, raised([2017, 2018]), dynamics__clean_outliers=True), "BE", "wrong year"
    )


def test_poisson_takes_zero_deaths(tmp_path):
    result = low_countries(
        tmp_path,
        lambda frame: frame.assign(deaths=frame.deaths.where((frame.age != 60) | (frame.year != 1990), 0)),
    )
    assert result.status == "complete" and set(result.table("fit").n_cells) == {30 * 49}


def test_a_fractional_horizon_and_unequal_years_are_refused(tmp_path):
    with pytest.raises(qxflow.StudyError, match=r"projection\.horizon"):
        low_countries(tmp_path, lambda frame: frame, projection__horizon=2.5)
    with pytest.raises(qxflow.DataError, match="NL has data for 1975-2018"):
        low_countries(
            tmp_path,
            lambda frame: frame.query("population == 'BE' or year >= 1975"),
            data__years=[1970, 2018],
        )
