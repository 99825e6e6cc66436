"""Improvement-rate models against iMoMo, with its faults corrected."""

import numpy as np
import pandas as pd
import pytest

import qxflow
from tests.helpers import (
    close,
    close_grid,
    close_or_absent,
    grid,
    project,
    real,
    reference,
    rows,
    said,
    saved,
    term,
)

MODELS = {"lci": "lee_carter_improvement", "cbdi": "cbd_improvement", "apci": "apc_improvement"}
both = pytest.mark.parametrize("estimator", ["direct", "indirect"])
each = pytest.mark.parametrize("model", MODELS)


def england(model, estimator="indirect", source=None, **keys):
    defaults = {"data__ages": [55, 89], "data__years": [1961, 2011], "projection__horizon": 30}
    return project(
        source or real("england_wales_males.csv"),
        model__name=MODELS[model],
        model__estimator=estimator,
        **defaults | keys,
    )


@both
@each
def test_fit(model, estimator):
    file = reference(f"improvement/{model}_{estimator}_fit")
    expected, tolerance, result = file["expected"], file["tolerance"], england(model, estimator)
    fit, parameters = result.table("fit").iloc[0], expected["parameters"]
    close(fit.deviance, expected["deviance"], relative=tolerance["deviance_rel"])
    close(fit.loglik, expected["loglik"], tolerance["loglik_abs"])
    assert (fit.n_parameters, fit.n_cells) == (expected["npar"], expected["nobs"])
    wanted = dict(zip(["k1", "k2"] if model == "cbdi" else ["k"], parameters["kt"], strict=True))
    wanted |= {
        "a": parameters["ax"],
        "g": parameters["gc"],
        "log_rate_first_year": parameters["log_rate_first_year"],
    }
    for name, values in (wanted | {"b": parameters["bx"][0] if model == "lci" else None}).items():
        close_or_absent(term(result, name), values or [], tolerance["parameters_abs"])
    close_grid(
        result,
        expected["fitted_improvements"],
        "improvement",
        "improvements",
        tolerance["fitted_improvements_abs"],
    )
    close_grid(result, expected["fitted_rates"], relative=tolerance["fitted_rates_rel"])
    if totals := expected.get("total_fitted_deaths"):
        cells = result.table("residuals").merge(result.table("data"), on=["year", "age"])
        close((cells.fitted * cells.exposure).sum(), totals["correct"], relative=1e-8)


@both
@each
def test_forecasts(model, estimator, tmp_path):
    file = reference(f"improvement/{model}_{estimator}_forecast")
    tolerance = file["tolerance"]
    for name, case in file["input"]["cases"].items():
        expected = file["expected"]["cases"][name]
        period = (
            "VARI({},{})".format(*case["kt_order"])
            + "+const" * case["kt_constant"]
            + "+trend" * case["kt_trend"]
        )
        keys = {
            "dynamics__period": period,
            "dynamics__lookback": case["kt_lookback"],
            "projection__horizon": case["h"],
        }
        if model == "apci":
            keys["dynamics__cohort"] = (
                "ARIMA({},{},{})".format(*case["gc_order"]) + "+const" * case["gc_constant"]
            )
            keys["dynamics__cohort_lookback"] = case["gc_lookback"]
        if case["jump_rates"]:
            keys["projection__jump_off"] = saved(
                pd.DataFrame({"age": range(55, 90), "mx": case["jump_rates"]}), tmp_path, "jump.csv"
            )
        result, vari = england(model, estimator, **keys), expected["vari"]
        wanted = [
            [
                *[vari["C"][row]] * case["kt_constant"],
                *[vari["D"][row]] * case["kt_trend"],
                *(v for lag in vari["A"] for v in lag[row]),
            ]
            for row in range(len(vari["C"]))
        ]
        close_or_absent(
            rows(result, "dynamics", role="period").estimate.dropna(),
            np.ravel(wanted),
            tolerance["vari_coefficients_abs"],
        )
        covariance = (
            result.table("covariance").query("series != 'g_male' and other_series != 'g_male'").estimate
        )
        close(covariance, np.ravel(vari["Sigma"]), relative=1e-4)
        if arima := expected.get("cohort_arima"):
            found = (
                rows(result, "dynamics", role="cohort")
                .replace({"mean": "intercept"})
                .set_index("coefficient")
            )
            close(
                found.estimate[list(arima["coefficients"])],
                list(arima["coefficients"].values()),
                tolerance["cohort_arima_coefficients_abs"],
            )
            close(found.loglik.iloc[0], arima["loglik"], tolerance["cohort_arima_loglik_abs"])
        close_grid(
            result, expected["improvements"], "improvement", "improvements", tolerance["improvements_abs"]
        )
        close_grid(result, expected["rates"], relative=tolerance["rates_rel"])


def test_one_year_ahead_is_the_first_of_a_longer_forecast():
    short, long = (rows(england("apci", projection__horizon=h), "rates", year=2012).mx for h in (1, 30))
    close(short, long, relative=1e-12)


def test_ages_with_different_numbers_of_digits_keep_their_order():
    close(grid(england("cbdi", data__ages=[80, 100]), [80], [1961]), [[0.133596]], 1e-6)


@pytest.mark.parametrize("model", ["cbdi", "apci"])
def test_indirect_fits_take_clipped_cohorts(model):
    clipped, whole = england(model, model__clip=3), england(model)
    close(term(clipped, "log_rate_first_year"), term(whole, "log_rate_first_year"), 0.1)
    cells = (
        clipped.table("residuals").merge(clipped.table("rates"), on=["year", "age"]).dropna(subset="fitted")
    )
    assert len(cells) == 1773
    close(cells.mx, cells.fitted, relative=1e-10)


def test_zero_deaths_are_left_out_aloud_and_no_age_stays_at_zero(tmp_path):
    frame = pd.read_csv(real("england_wales_males.csv"))
    frame.loc[(frame.age == 60) & frame.year.isin([1990, 2011]), "deaths"] = 0
    result = england("lci", "direct", saved(frame, tmp_path))
    assert result.table("fit").n_cells[0] == 1749 and result.table("rates").mx.min() > 0
    assert said(result, "without deaths", "left out") and said(result, "age 60", "fitted")


@pytest.mark.parametrize(
    ("ages", "rate", "named"), [(range(55, 80), 0.01, "80-89"), (range(55, 90), -0.01, "55-89")]
)
def test_bad_jump_off_rates_are_refused(ages, rate, named, tmp_path):
    with pytest.raises(qxflow.DataError, match=f"age {named}"):
        england(
            "lci", projection__jump_off=saved(pd.DataFrame({"age": ages, "mx": rate}), tmp_path, "jump.csv")
        )


def test_too_short_a_lookback_is_refused_with_the_minimum():
    with pytest.raises(qxflow.StudyError, match="minimum is 5 years"):
        england("lci", dynamics__lookback=2)


def test_the_default_cohort_process_is_an_ar1_with_a_mean():
    assert set(rows(england("apci"), "dynamics", role="cohort").process) == {"ARIMA(1,0,0)+const"}
