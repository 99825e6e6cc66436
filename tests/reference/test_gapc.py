"""The age-period-cohort family against StMoMo."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import (
    close,
    close_grid,
    close_or_absent,
    grid,
    one,
    project,
    real,
    reference,
    rows,
    said,
    saved,
    term,
)

NAMES = {"lc": "lee_carter", "rh": "renshaw_haberman"}
FILES = [
    f"{model}_{link}" for model in ("lc", "cbd", "apc", "rh", "m6", "m7", "plat") for link in ("log", "logit")
]


def england(**keys):
    return project(
        real("england_wales_males.csv"), **{"data__ages": [55, 89], "data__years": [1961, 2011], **keys}
    )


@pytest.mark.parametrize("name", [*FILES, "lc_log_ages_0_100"])
def test_fit_and_forecast(name):
    file = reference(f"gapc/{name}")
    given, expected, tolerance = file["input"], file["expected"], file["tolerance"]
    keys = {"model__name": NAMES.get(given["model"], given["model"]), "model__link": given["link"]}
    keys |= {"model__clip": given["clip"], "data__ages": given["age_range"]}
    result, rate = england(**keys), "mx" if given["link"] == "log" else "qx"

    fit = result.table("fit").iloc[0]
    close(fit.deviance, expected["deviance"], relative=tolerance["deviance_rel"])
    close(fit.loglik, expected["loglik"], tolerance["loglik_abs"])
    close([fit.aic, fit.bic], [expected["aic"], expected["bic"]], tolerance["aic_bic_abs"])
    assert (fit.n_parameters, fit.n_cells, fit.converged) == (expected["npar"], expected["nobs"], True)
    if published := expected.get("published"):
        assert (round(fit.aic), round(fit.bic)) == (published["aic"], published["bic"])

    parameters = expected["parameters"]
    indexes = ["k"] if len(parameters["kt"]) == 1 else [f"k{n + 1}" for n in range(len(parameters["kt"]))]
    wanted = dict(zip(indexes, parameters["kt"], strict=True)) | {"a": parameters["ax"] or []}
    wanted["g"] = [value for value in parameters["gc"] or [] if value is not None]
    if given["model"] in NAMES:
        wanted["b"] = parameters["bx"][0]
    for symbol, values in wanted.items():
        close_or_absent(term(result, symbol), values, tolerance["parameters_abs"])
    close_grid(result, expected["fitted_rates"], rate, relative=tolerance["fitted_rates_rel"])

    forecast, within = expected["forecast"], tolerance["period_forecast_rel"]
    close(rows(result, "dynamics", role="period").estimate, forecast["period_drift"], relative=within)
    covariance = result.table("covariance").query("series != 'g_male' and other_series != 'g_male'").estimate
    close(covariance, np.ravel(forecast["period_covariance"]), relative=within)
    last, bounds = rows(result, "indexes", label=2061), forecast["kt_last_year"]
    close(
        [last.value, last.lower_95, last.upper_95],
        [bounds["mean"], bounds["lower95"], bounds["upper95"]],
        relative=within,
    )
    if arima := forecast.get("cohort_arima"):
        found = (
            rows(result, "dynamics", role="cohort").replace({"mean": "intercept"}).set_index("coefficient")
        )
        close(
            found.estimate[list(arima["coefficients"])],
            list(arima["coefficients"].values()),
            tolerance["cohort_arima_coefficients_abs"],
        )
        close(found.loglik.iloc[0], arima["loglik"], tolerance["cohort_arima_loglik_abs"])
        close(
            rows(result, "indexes", series="g_male", projected=True).value,
            forecast["gc"]["mean"],
            tolerance["gc_forecast_abs"],
        )
    close_grid(result, forecast["rates_jump_off_fitted"], rate, relative=tolerance["forecast_rates_rel"])
    observed = england(**keys, projection__jump_off="observed")
    close_grid(observed, forecast["rates_jump_off_observed"], rate, relative=tolerance["forecast_rates_rel"])


def test_renshaw_haberman_without_an_optimum_is_named_and_not_projected():
    keys = {"data__populations": ["BE", "UK"], "data__sexes": ["male"], "data__ages": [55, 89]}
    result = project(real("europe_14.csv"), **keys, model__name="renshaw_haberman")
    assert result.status == "partial" and list(result.table("fit").converged) == [False, True]
    assert said(result, "BE male", "not projected", "apc") and set(result.table("rates").population) == {"UK"}


def test_a_cohort_root_close_to_one_is_warned_about():
    assert said(england(model__name="m7", model__link="logit"), "g_male", "close to 1")


def test_a_cell_without_deaths_adds_to_the_deviance(tmp_path):
    frame = pd.read_csv(real("england_wales_males.csv"))
    frame.loc[(frame.age == 60) & (frame.year == 1990), "deaths"] = 0
    result = project(saved(frame, tmp_path), data__ages=[55, 89], data__years=[1961, 2011])
    close(one(result, "fit", "deviance"), 19052.40, 0.01)


def test_the_logit_link_leaves_central_exposure_as_it_was():
    result = england(model__link="logit")
    close(one(result, "data", "exposure", age=89, year=2011), 42639.6, 0.05)
    close(grid(result, [89], [2011], "qx"), -np.expm1(-grid(result, [89], [2011])), 1e-15)
